"""Compile a loop with Numba, into machine code that needs nothing of Numba's."""

import importlib
import inspect
import pkgutil
from collections.abc import Callable, Collection
from types import ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.extending import register_jitable

from compartmentc.engine import stepper
from compartmentc.engine.native import jit
from compartmentc.engine.native.numba_lanes import NumbersType
from compartmentc.engine.native.numba_operations import OPTIONS, as_job
from compartmentc.engine.stepper.loop import work_through


def build(entry_name: str) -> bytes:
    def entry(pointer: Any) -> None:
        work_through(as_job(pointer))

    return compile_package(stepper, "lanes", entry, entry_name)


def compile_package(
    package: ModuleType,
    primitives: str,
    entry: Callable[[Any], None],
    entry_name: str,
    inlined: Collection[str] = (),
) -> bytes:
    """`entry` may call any function of the package. Those in `primitives` are defined already."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    for found in pkgutil.iter_modules(package.__path__):
        source = importlib.import_module(f"{package.__name__}.{found.name}")
        for _, function in inspect.getmembers(source, inspect.isfunction):
            if function.__module__ == source.__name__ and found.name != primitives:
                register_jitable(**OPTIONS, forceinline=function.__name__ in inlined)(function)

    compiled = numba.cfunc(numba.types.void(NumbersType), _nrt=False, error_model="numpy")(entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry_name
    return jit.self_contained(module, entry_name)
