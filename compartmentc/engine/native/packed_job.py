"""A job laid out in one block of memory, as the compiled loop reads it."""

import ctypes
import typing
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.engine.kernels import aligned_zeros
from compartmentc.engine.stepper.job import Job


@dataclass(frozen=True)
class Field:
    kind: str
    position: int


def _lay_out(job: type) -> tuple[dict[str, Field], int]:
    kinds = {
        name: hint.__name__ if hint in (int, float) else typing.get_args(hint)[1]
        for name, hint in job.__annotations__.items()
    }
    fields, position = {}, 0
    for name in sorted(kinds, key=lambda name: kinds[name] != "lanes"):
        fields[name] = Field(kinds[name], position)
        position += LANES if kinds[name] == "lanes" else 1
    return fields, position


class Packed:
    """A subclass names, as `like`, the class whose annotations are its fields."""

    fields: ClassVar[dict[str, Field]]
    _size: ClassVar[int]

    def __init_subclass__(cls, like: type) -> None:
        cls.fields, cls._size = _lay_out(like)

    def __init__(self) -> None:
        reals = aligned_zeros(self._size)
        self._reals, self._integers = reals.data, reals.view(np.int64).data
        self.address = reals.ctypes.data

    def __setattr__(self, name: str, value: Any) -> None:
        field = self.fields.get(name)
        if field and field.kind == "int":
            self._integers[field.position] = int(value)
            return
        if field and field.kind == "float":
            self._reals[field.position] = value
            return
        if field and self.__dict__.get(name) is value:
            return
        # This also keeps each array alive while its address is in the block.
        self.__dict__[name] = value
        if field:
            is_kernel = field.kind == "kernel"
            self._integers[field.position] = value.address if is_kernel else _address(value)

    def __getattr__(self, name: str) -> Any:
        """What the compiled loop may have changed. Of lanes, the first."""
        if name not in self.fields:
            raise AttributeError(name)
        field = self.fields[name]
        return (self._integers if field.kind == "int" else self._reals)[field.position]


class PackedJob(Packed, Job, like=Job):
    def let_go_of_runs(self) -> None:
        """A spare job must not keep a caller's results alive."""
        self.__dict__.update(inputs=None, rows=None, results=None)


def _address(array: np.ndarray) -> int:
    try:
        # Several times quicker than NumPy's own way, which a small solve would notice.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data
