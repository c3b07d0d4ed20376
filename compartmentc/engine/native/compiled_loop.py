"""The solver's loop as machine code. It is compiled once, and then serves every model."""

import ctypes
import importlib
import threading
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from compartmentc.engine.native import cache, jit

_ENTRY = "work_through"
_SHARED_SOURCES = (
    *("engine/stepper/*.py", "engine/native/*.py"),
    *("codegen/kernels/memory.py", "symbolic/instants.py"),
)


class CompiledLoop:
    """`builder` names the module that compiles it, which loads Numba and so waits until needed."""

    def __init__(self, builder: str, *sources: str) -> None:
        self._builder, self._sources = builder, (*_SHARED_SOURCES, *sources)
        self._lock = threading.RLock()
        self._library: jit.Library | None = None

    def is_ready(self) -> bool:
        """Whether the loop can be had without compiling it."""
        with self._lock:
            if self._library is None and (code := cache.fetch(self._key)):
                self._library = jit.Library(code)
            return self._library is not None

    def __call__(self) -> Callable[[int], None]:
        """The loop takes the address of a packed job, and lets other threads run meanwhile."""
        return self._function

    @cached_property
    def _function(self) -> Callable[[int], None]:
        with self._lock:
            if not self.is_ready():
                code = importlib.import_module(self._builder).build(_ENTRY)
                cache.store(self._key, code)
                self._library = jit.Library(code)
            assert self._library is not None
            return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self._library.address(_ENTRY))

    @cached_property
    def _key(self) -> str:
        package = Path(__file__).parents[2]
        files = (path for pattern in self._sources for path in sorted(package.glob(pattern)))
        return jit.key_for("".join(path.read_text("utf-8") for path in files))


compiled_loop = CompiledLoop("compartmentc.engine.native.build_loop")
