"""Compiled code in the user's cache folder. Whatever goes wrong here only costs a recompile."""

import contextlib
import hashlib
import os
from pathlib import Path

import platformdirs

from compartmentc.files import replacing
from compartmentc.version import VERSION

_MOST_ENTRIES = 2000
_DIGEST_SIZE = hashlib.sha256().digest_size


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


def _trim() -> None:
    names = [name for name in os.listdir(folder()) if len(name) == 69 and name.endswith(".code")]
    if len(names) > _MOST_ENTRIES:
        entries = sorted((folder() / name for name in names), key=lambda path: path.stat().st_mtime)
        for path in entries[: _MOST_ENTRIES // 2]:
            path.unlink(missing_ok=True)
