"""Compiled code in the user's cache folder. Whatever goes wrong here only costs a recompile."""

import contextlib
import hashlib
import os
import time
from pathlib import Path

import platformdirs

from compartmentc.files import replacing
from compartmentc.version import VERSION

_MOST_ENTRIES = 2000
_DIGEST_SIZE = hashlib.sha256().digest_size

# The keys of entries that this process fetched once and goes on using.
IN_USE: set[str] = set()


def folder() -> Path:
    chosen = os.environ.get("COMPARTMENTC_CACHE")
    return Path(chosen) if chosen else platformdirs.user_cache_path("compartmentc")


def key_for(*contents: str) -> str:
    return hashlib.sha256("\0".join((VERSION, *contents)).encode()).hexdigest()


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
        _trim()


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


def _trim() -> None:
    """The least recently used entries go first."""
    names = [name for name in os.listdir(folder()) if len(name) == 69 and name.endswith(".code")]
    if len(names) > _MOST_ENTRIES:
        for key in tuple(IN_USE):
            _mark_used(key)
        entries = sorted((folder() / name for name in names), key=_last_used)
        for path in entries[: _MOST_ENTRIES // 2]:
            path.unlink(missing_ok=True)
