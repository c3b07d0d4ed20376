"""Compile LLVM IR for this processor, cache the object code on disk, and load it.

A cache entry is a SHA-256 digest and the code. Any failure of the cache only costs a recompile.
"""

import contextlib
import functools
import hashlib
import os
import threading
import time
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import platformdirs
from llvmlite.binding.newpassmanagers import NewPassManager

from compartmentc.files import replacing
from compartmentc.model.functions import LIBM_SYMBOLS
from compartmentc.version import VERSION

# In characters of LLVM text. Past it, optimising takes longer than it saves.
_MAX_OPTIMISED_SIZE = 1_000_000

# Every process has these.
_C_LIBRARY = ("ceil", "expm1", "floor", "log1p", "sqrt", *LIBM_SYMBOLS)

# LLVM's global context is not safe to share between threads.
_LOCK = threading.RLock()

_MAX_ENTRIES = 2000
_DIGEST_SIZE = hashlib.sha256().digest_size

# The keys of entries that this process fetched once and goes on using.
IN_USE: set[str] = set()


def key_for(content: str) -> str:
    parts = VERSION, llvmlite.__version__, llvm.get_process_triple(), *_processor(), content
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


def folder() -> Path:
    chosen = os.environ.get("COMPARTMENTC_CACHE")
    return Path(chosen) if chosen else platformdirs.user_cache_path("compartmentc")


def fetch(key: str) -> bytes | None:
    try:
        entry = (folder() / f"{key}.code").read_bytes()
    except (OSError, RuntimeError):
        return None
    _mark_used(key)
    digest, code = entry[:_DIGEST_SIZE], entry[_DIGEST_SIZE:]
    return code if digest == _digest(key, code) else None


def store(key: str, code: bytes) -> None:
    # A home folder that cannot be found is a RuntimeError.
    with contextlib.suppress(OSError, RuntimeError):
        folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        with replacing(folder() / f"{key}.code") as scratch:
            scratch.write_bytes(_digest(key, code) + code)
        _evict()


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _mark_used(key: str) -> None:
    """Many file systems do not set the time of access themselves."""
    with contextlib.suppress(OSError):
        path = folder() / f"{key}.code"
        os.utime(path, ns=(time.time_ns(), path.stat().st_mtime_ns))


def _last_used(path: Path) -> int:
    status = path.stat()
    return max(status.st_atime_ns, status.st_mtime_ns)


def _evict() -> None:
    """The least recently used entries go first."""
    names = [name for name in os.listdir(folder()) if len(name) == 69 and name.endswith(".code")]
    if len(names) > _MAX_ENTRIES:
        for key in tuple(IN_USE):
            _mark_used(key)
        entries = sorted((folder() / name for name in names), key=_last_used)
        for path in entries[: _MAX_ENTRIES // 2]:
            path.unlink(missing_ok=True)


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def _target_machine(opt_level: int = 2) -> llvm.TargetMachine:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        name, features, opt_level, relocation, "jitdefault", jit=True
    )


def machine_code(text: str) -> bytes:
    with _LOCK:
        is_huge = len(text) > _MAX_OPTIMISED_SIZE
        machine = _target_machine(0 if is_huge else 2)
        # A context keeps every constant that it has seen, so each model has its own.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            if not is_huge:
                _optimise(module, machine)
            return machine.emit_object(module)


def self_contained(module: llvm.ModuleRef, entry: str) -> bytes:
    """The machine code of one function and what it calls, which must be there or in libm."""
    with _LOCK:
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name != entry:
                value.linkage = llvm.Linkage.internal
        machine = _target_machine()
        _optimise(module, machine)
        external = [
            x.name for x in (*module.functions, *module.global_variables) if x.is_declaration
        ]
        if needed := [x for x in external if not x.startswith("llvm.") and x not in _C_LIBRARY]:
            raise RuntimeError(f"the compiled solver would need {needed} at run time")
        return machine.emit_object(module)


def _optimise(module: llvm.ModuleRef, machine: llvm.TargetMachine) -> None:
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = True
    options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, options)
    passes = builder.getModulePassManager()
    passes.run(module, builder)
    # llvmlite's own close() finds the empty _dispose of another base class first, and leaks 70 kB.
    if dispose := getattr(NewPassManager, "_dispose", None):
        dispose(passes)
        passes.detach()


class Library:
    """Loaded code. Its addresses are valid for as long as it lives."""

    def __init__(self, code: bytes) -> None:
        with _LOCK:
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _LOCK:
            return self._engine.get_function_address(name)


@functools.lru_cache(maxsize=64)
def library_of(text: str) -> Library:
    key = key_for(text)
    code = fetch(key)
    if code is None:
        code = machine_code(text)
        store(key, code)
    return Library(code)
