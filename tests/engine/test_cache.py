import os
import subprocess
import sys

import pytest

from compartmentc.engine.native import cache

SCRIPT = """
import sys
import compartmentc as cc
run = cc.parse("time 0 to 1\\nparam g = 1\\ninit I = 1\\nI -> R : g*I").simulate({"g": 2})
print(f"{run['I'][-1]:.6f}", "numba" in sys.modules)
"""


def start(folder):
    environment = {**os.environ, "COMPARTMENTC_CACHE": str(folder), "PATH": ""}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    """exp(-2), and no wait for Numba."""
    assert process.communicate()[0].split() == ["0.135335", "False"]


def test_processes_share_a_cache_and_survive_a_corrupt_entry(tmp_path):
    folder = tmp_path / "кэш кода"
    for process in [start(folder) for _ in range(3)]:
        finish(process)
    (entry,) = folder.iterdir()
    sound, written = entry.read_bytes(), entry.stat().st_mtime_ns

    finish(start(folder))
    assert entry.stat().st_mtime_ns == written

    entry.write_bytes(sound[:-200] + bytes(200))
    finish(start(folder))
    assert entry.read_bytes() == sound


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").write_text("")
    finish(start(tmp_path / "file" / "cache"))


@pytest.mark.parametrize("change", ["content", "version"])
def test_the_key_follows(change, monkeypatch):
    before = cache.key_for("a")
    if change == "version":
        monkeypatch.setattr(cache, "VERSION", "99")
    assert cache.key_for("b" if change == "content" else "a") != before
