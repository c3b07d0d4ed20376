"""The solver's loop as machine code. It is compiled once, and then serves every model."""

import ctypes
import functools
import importlib
import threading
import warnings
from collections.abc import Callable
from pathlib import Path

from compartmentc.diagnostics import Diagnostic
from compartmentc.diagnostics.messages import NOTES, CompartmentcWarning
from compartmentc.engine.native import cache, jit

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

    def __call__(self) -> bool:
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
            self()
        self._function(address)

    def _load(self, code: bytes) -> None:
        library = jit.Library(code)
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(library.address(_ENTRY))
        self._library = library
        cache.IN_USE.add(self._key)

    @functools.cached_property
    def _key(self) -> str:
        package = Path(__file__).parents[2]
        files = (path for pattern in self._sources for path in sorted(package.glob(pattern)))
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
