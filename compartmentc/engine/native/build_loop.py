"""Compile a loop with Numba, into machine code that does not need Numba's runtime."""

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
from compartmentc.engine.native.numba_lanes import OPTIONS, NumbersType, as_workspace
from compartmentc.engine.stepper import tsit5
from compartmentc.engine.stepper.loop import integrate


def build(entry_name: str) -> bytes:
    def entry(pointer: Any) -> None:
        integrate(as_workspace(pointer), tsit5)

    return compile_package(stepper, "lanes", entry, entry_name, ["scaled_error", "_stages"])


def compile_package(
    package: ModuleType,
    primitives: str,
    entry: Callable[[Any], None],
    entry_name: str,
    inlined: Collection[str] = (),
) -> bytes:
    """`entry` may call any function of the package. The module `primitives` is not compiled."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    for info in pkgutil.iter_modules(package.__path__):
        source = importlib.import_module(f"{package.__name__}.{info.name}")
        for _, function in inspect.getmembers(source, inspect.isfunction):
            if function.__module__ == source.__name__ and info.name != primitives:
                register_jitable(**OPTIONS, forceinline=function.__name__ in inlined)(function)

    compiled = numba.cfunc(numba.types.void(NumbersType), _nrt=False, error_model="numpy")(entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry_name
    return jit.self_contained(module, entry_name)
