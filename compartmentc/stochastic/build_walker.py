"""Compile the walker."""

from typing import Any

from compartmentc.engine.native.build_loop import compile_package
from compartmentc.stochastic import walker
from compartmentc.stochastic.walker.loop import work_through
from compartmentc.stochastic.walker.primitives import as_job


def build(entry_name: str) -> bytes:
    def entry(pointer: Any) -> None:
        work_through(as_job(pointer))

    return compile_package(walker, "primitives", entry, entry_name)
