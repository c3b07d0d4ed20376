"""Compile the package `ssa` with Numba. This is imported only when the cache lacks the loop."""

from typing import Any

from compartmentc.engine.native.build_loop import compile_package
from compartmentc.stochastic import ssa
from compartmentc.stochastic.ssa.loop import simulate_runs
from compartmentc.stochastic.ssa.primitives import as_workspace

# These are called many times for each event.
_INLINED = ("_evaluate_node", "_queue_dependents", "_log", "draw_next_events")


def build(entry_name: str) -> bytes:
    def entry(pointer: Any) -> None:
        simulate_runs(as_workspace(pointer))

    return compile_package(ssa, "primitives", entry, entry_name, _INLINED)
