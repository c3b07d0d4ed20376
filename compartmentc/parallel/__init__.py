"""Work in chunks, on this machine's cores or on a Dask cluster, with the same results."""

from compartmentc.engine.threads import stop_if_cancelled
from compartmentc.parallel.chunks import run_chunks, spans

__all__ = ["run_chunks", "spans", "stop_if_cancelled"]
