"""The solver's loop as machine code. It is compiled once, and then serves every model."""

import ctypes
import functools
import importlib
import threading
import typing
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from compartmentc.codegen.kernels.memory import LANES, aligned_zeros
from compartmentc.diagnostics import Diagnostic
from compartmentc.diagnostics.messages import NOTES, CompartmentcWarning
from compartmentc.engine.native import jit
from compartmentc.engine.native import jit as cache
from compartmentc.engine.stepper.workspace import OdeWorkspace

_ENTRY = "work_through"
_SHARED_SOURCES = (
    *("engine/stepper/*.py", "engine/native/*.py"),
    *("codegen/kernels/memory.py", "symbolic/instants.py"),
)


class CompiledLoop:
    """`builder` names the module that compiles it, which loads Numba and so waits until needed.

    `notice` is shown before it is compiled. `on_failure` gets the reason why it could not be.
    """

    def __init__(
        self, builder: str, *sources: str, notice: Diagnostic, on_failure: Callable[[str], None]
    ) -> None:
        self._builder, self._sources = builder, (*_SHARED_SOURCES, *sources)
        self._notice, self._on_failure = notice, on_failure
        self._lock = threading.RLock()
        self._library: jit.Library | None = None
        self._failure = ""

    def is_ready(self) -> bool:
        """Whether the loop can be had without compiling it."""
        with self._lock:
            if self._library is None and (code := cache.fetch(self._key)):
                self._load(code)
            return self._library is not None

    def compile(self) -> bool:
        """Compile the loop unless that is done. False if it cannot be, which is tried only once."""
        with self._lock:
            if not self._failure and not self.is_ready():
                NOTES.warning("%s", self._notice)
                try:
                    code = importlib.import_module(self._builder).build(_ENTRY)
                    self._load(code)
                    cache.store(self._key, code)
                except Exception as error:
                    self._failure = f"{type(error).__name__}: {error}".splitlines()[0]
            if self._library is None:
                self._on_failure(self._failure)
            return self._library is not None

    def run(self, address: int) -> None:
        """Work through the packed job at this address. Other threads may run meanwhile."""
        if self._library is None:
            self.compile()
        self._function(address)

    def _load(self, code: bytes) -> None:
        library = jit.Library(code)
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.address(_ENTRY))
        self._library = library
        cache.IN_USE.add(self._key)

    @functools.cached_property
    def _key(self) -> str:
        package = Path(__file__).parents[2]
        files: list[Path] = []
        for pattern in self._sources:
            # A file left out of the key would let a stale loop be loaded from the cache.
            if not (matches := sorted(package.glob(pattern))):
                raise FileNotFoundError(f"no source file matches {pattern}")
            files += matches
        return jit.key_for("".join(path.read_text("utf-8") for path in files))


@functools.cache
def _warn_of_numpy(reason: str) -> None:
    """Once for a process."""
    message = f"the solver could not be compiled ({reason}), so NumPy runs it"
    hint = "The results hold, but large jobs take hundreds of times as long."
    warnings.warn(CompartmentcWarning(Diagnostic("W616", message, hint=hint)), stacklevel=2)


compiled_loop = CompiledLoop(
    "compartmentc.engine.native.build_loop",
    notice=Diagnostic("N615", "compiling the solver; this takes some 15 seconds, and is done once"),
    on_failure=_warn_of_numpy,
)


# MERGED
# A job laid out in one block of memory, as the compiled loop reads it.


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


class PackedStruct:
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


class PackedWorkspace(PackedStruct, OdeWorkspace, like=OdeWorkspace):
    def let_go_of_runs(self) -> None:
        """A spare job must not keep a caller's results alive."""
        self.__dict__.update(inputs=None, rows=None, results=None)


def _address(array: np.ndarray) -> int:
    try:
        # Several times quicker than NumPy's own way, which a small solve would notice.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data
