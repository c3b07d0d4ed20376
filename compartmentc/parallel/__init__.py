"""Work in chunks, on this machine's cores or on a Dask cluster, with the same results."""

from compartmentc.engine.threads import stop_if_cancelled
from compartmentc.parallel.chunks import chunk_ranges, run_chunks, runs_per_chunk

__all__ = ["chunk_ranges", "run_chunks", "runs_per_chunk", "stop_if_cancelled"]
