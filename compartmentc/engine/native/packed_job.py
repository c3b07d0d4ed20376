"""A job laid out in one block of memory, as the compiled loop reads it."""

import ctypes
import typing
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.kernels import aligned_zeros
from compartmentc.engine.stepper.job import Job


@dataclass(frozen=True)
class Field:
    kind: str
    position: int


def _lay_out() -> tuple[dict[str, Field], int]:
    kinds = {
        name: hint.__name__ if hint in (int, float) else typing.get_args(hint)[1]
        for name, hint in Job.__annotations__.items()
    }
    fields, position = {}, 0
    for name in sorted(kinds, key=lambda name: kinds[name] != "lanes"):
        fields[name] = Field(kinds[name], position)
        position += LANES if kinds[name] == "lanes" else 1
    return fields, position


FIELDS, _SIZE = _lay_out()


class PackedJob(Job):
    def __init__(self) -> None:
        reals = aligned_zeros(_SIZE)
        self._reals, self._integers = reals.data, reals.view(np.int64).data
        self.address = reals.ctypes.data

    def __setattr__(self, name: str, value: Any) -> None:
        field = FIELDS.get(name)
        if field and field.kind == "int":
            self._integers[field.position] = int(value)
            return
        if field and self.__dict__.get(name) is value:
            return
        # This also keeps each array alive while its address is in the block.
        self.__dict__[name] = value
        if field and field.kind == "float":
            self._reals[field.position] = value
        elif field:
            is_kernel = field.kind == "kernel"
            self._integers[field.position] = value.address if is_kernel else _address(value)

    def let_go_of_runs(self) -> None:
        """A spare job must not keep a caller's results alive."""
        self.__dict__.update(inputs=None, rows=None, results=None)

    def __getattr__(self, name: str) -> Any:
        """What the compiled loop may have changed. Of lanes, the first."""
        if name not in FIELDS:
            raise AttributeError(name)
        field = FIELDS[name]
        return (self._integers if field.kind == "int" else self._reals)[field.position]


def _address(array: np.ndarray) -> int:
    try:
        # Several times quicker than NumPy's own way, which a small solve would notice.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data
