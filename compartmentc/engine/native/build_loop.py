"""Compile the solver's loop with Numba, into machine code that needs nothing of Numba's."""

import importlib
import inspect
import pkgutil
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
    _register_stepper()

    def entry(pointer: Any) -> None:
        work_through(as_job(pointer))

    compiled = numba.cfunc(numba.types.void(NumbersType), _nrt=False, error_model="numpy")(entry)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = entry_name
    return jit.self_contained(module, entry_name)


def _register_stepper() -> None:
    for found in pkgutil.iter_modules(stepper.__path__):
        module = importlib.import_module(f"{stepper.__name__}.{found.name}")
        for _, function in inspect.getmembers(module, inspect.isfunction):
            if function.__module__ == module.__name__ and found.name != "lanes":
                register_jitable(**OPTIONS)(function)
