"""Compile the walker."""

from typing import Any

from compartmentc.engine.native.build_loop import compile_package
from compartmentc.stochastic import ssa
from compartmentc.stochastic.ssa.loop import work_through
from compartmentc.stochastic.ssa.primitives import as_job

# These are called many times for each event.
_INLINED = ("_value", "_queue_readers", "_logarithm", "draw_next_events")


def build(entry_name: str) -> bytes:
    def entry(pointer: Any) -> None:
        work_through(as_job(pointer))

    return compile_package(ssa, "primitives", entry, entry_name, _INLINED)
