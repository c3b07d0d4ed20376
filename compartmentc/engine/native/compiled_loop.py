"""The solver's loop as machine code. It is compiled once, and then serves every model."""

import ctypes
import functools
import threading
from collections.abc import Callable
from pathlib import Path

from compartmentc.engine.native import cache, jit

_ENTRY = "work_through"
_SOURCES = (
    *("engine/stepper/*.py", "engine/native/*.py"),
    *("codegen/kernels/memory.py", "symbolic/instants.py"),
)

_lock = threading.Lock()
_libraries: list[jit.Library] = []


@functools.cache
def _key() -> str:
    package = Path(__file__).parents[2]
    files = (path for pattern in _SOURCES for path in sorted(package.glob(pattern)))
    return jit.key_for("".join(path.read_text("utf-8") for path in files))


def is_ready() -> bool:
    """Whether the loop can be had without compiling it."""
    with _lock:
        if not _libraries and (code := cache.fetch(_key())):
            _libraries.append(jit.Library(code))
        return bool(_libraries)


@functools.cache
def compiled_loop() -> Callable[[int], None]:
    """It takes the address of a packed job, and lets other threads run meanwhile."""
    is_ready()
    with _lock:
        if not _libraries:
            from compartmentc.engine.native.build_loop import build

            code = build(_ENTRY)
            cache.store(_key(), code)
            _libraries.append(jit.Library(code))
        return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(_libraries[0].address(_ENTRY))
