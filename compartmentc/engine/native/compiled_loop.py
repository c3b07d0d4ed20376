"""A loop as machine code, compiled once for all models, and the C struct that it works on."""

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
from compartmentc.engine.stepper.workspace import OdeWorkspace

_ENTRY = "run_loop"
# The cache key covers every file whose code or constants are compiled into a loop.
_SHARED_SOURCES = (
    *("engine/stepper/*.py", "engine/native/*.py"),
    *("codegen/kernels/memory.py", "symbolic/instants.py"),
)


class CompiledLoop:
    """`builder` names the module that compiles it, which loads Numba and so is imported late.

    `sources` are patterns for the loop's own files, from the top of the package.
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
            if self._library is None and (code := jit.fetch(self._key)):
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
                    jit.store(self._key, code)
                except Exception as error:
                    self._failure = f"{type(error).__name__}: {error}".splitlines()[0]
            if self._library is None:
                self._on_failure(self._failure)
            return self._library is not None

    def run(self, address: int) -> None:
        """Call the loop on the packed workspace at this address. It releases the GIL."""
        if self._library is None:
            self.compile()
        self._function(address)

    def _load(self, code: bytes) -> None:
        library = jit.Library(code)
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.address(_ENTRY))
        self._library = library
        jit.IN_USE.add(self._key)

    def source_files(self) -> list[Path]:
        files: list[Path] = []
        for pattern in self._sources:
            # A file left out of the key would let a stale loop be loaded from the cache.
            if not (matches := sorted(Path(__file__).parents[2].glob(pattern))):
                raise FileNotFoundError(f"no source file matches {pattern}")
            files += matches
        return files

    @functools.cached_property
    def _key(self) -> str:
        return jit.key_for("".join(path.read_text("utf-8") for path in self.source_files()))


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


@dataclass(frozen=True)
class Field:
    kind: str
    position: int


def _struct_layout(like: type) -> tuple[dict[str, Field], int]:
    kinds = {
        name: hint.__name__ if hint in (int, float) else typing.get_args(hint)[1]
        for name, hint in like.__annotations__.items()
    }
    fields, position = {}, 0
    for name in sorted(kinds, key=lambda name: kinds[name] != "lanes"):
        fields[name] = Field(kinds[name], position)
        position += LANES if kinds[name] == "lanes" else 1
    return fields, position


class PackedStruct:
    """A C struct of 8-byte words, whose fields read and write as attributes.

    A subclass names, as `like`, the class whose annotations are its fields. Arrays and kernels are
    stored as pointers.
    """

    fields: ClassVar[dict[str, Field]]
    _size: ClassVar[int]

    def __init_subclass__(cls, like: type) -> None:
        cls.fields, cls._size = _struct_layout(like)
        for name, field in cls.fields.items():
            is_number = field.kind in ("int", "float", "lanes")
            setattr(cls, name, _number_property(field) if is_number else _Pointer(name, field))

    def __init__(self) -> None:
        reals = aligned_zeros(self._size)
        self._reals, self._integers = reals.data, reals.view(np.int64).data
        self.address = reals.ctypes.data

    def release(self, *names: str) -> None:
        """Drop these arrays, so that a pooled struct does not keep a caller's results alive."""
        self.__dict__.update(dict.fromkeys(names))


def _number_property(field: Field) -> property:
    """A field of lanes reads and writes as its first lane."""
    at = field.position
    if field.kind == "int":
        return property(lambda s: s._integers[at], lambda s, x: s._integers.__setitem__(at, int(x)))
    return property(lambda s: s._reals[at], lambda s, x: s._reals.__setitem__(at, x))


class _Pointer:
    """An array or a kernel. With no `__get__`, reading it gives the object in `__dict__`."""

    def __init__(self, name: str, field: Field) -> None:
        self._name, self._at, self._is_kernel = name, field.position, field.kind == "kernel"

    def __set__(self, struct: PackedStruct, value: Any) -> None:
        if struct.__dict__.get(self._name) is not value:
            # This also keeps each array alive while its address is in the struct.
            struct.__dict__[self._name] = value
            struct._integers[self._at] = value.address if self._is_kernel else _address(value)


def _address(array: np.ndarray) -> int:
    try:
        # Several times quicker than NumPy's own way, which a small solve would notice.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return array.ctypes.data


class PackedWorkspace(PackedStruct, OdeWorkspace, like=OdeWorkspace):
    pass
