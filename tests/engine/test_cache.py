import ast
import gc
import importlib
import math
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from sample_sizes import sample_size

import compartmentc
from compartmentc.engine.native import jit
from compartmentc.engine.native.compiled_loop import CompiledLoop, compiled_loop
from compartmentc.stochastic.solver import compiled_ssa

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


@pytest.mark.slow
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
    before = jit.key_for("a")
    if change == "version":
        monkeypatch.setattr(jit, "VERSION", "99")
    assert jit.key_for("b" if change == "content" else "a") != before


@pytest.mark.parametrize("use", ["is_ready", "compile"])
def test_a_source_pattern_that_matches_nothing_is_an_error(use):
    loop = CompiledLoop("unused", "engine/moved/*.py", notice=None, on_failure=print)
    with pytest.raises(FileNotFoundError, match="engine/moved"):
        getattr(loop, use)()


def imports_of(path):
    """The file and the name of all that a file imports from the package."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("compartmentc"):
            for alias in node.names:
                module = importlib.import_module(node.module)
                value = getattr(module, alias.name, None)
                if value is None or isinstance(value, type(module)):
                    module = importlib.import_module(f"{node.module}.{alias.name}")
                yield Path(module.__file__), alias.name


@pytest.mark.parametrize(
    ("loop", "package"), [(compiled_loop, "engine/stepper"), (compiled_ssa, "stochastic/ssa")]
)
def test_the_key_covers_every_file_that_is_compiled_into_a_loop(loop, package):
    root = Path(compartmentc.__file__).parent
    compiled = {*root.glob(f"{package}/*.py"), *root.glob("engine/native/numba_*.py")}
    compiled.add(Path(importlib.import_module(loop._builder).__file__))
    needed = set(compiled)
    for source, name in (pair for path in compiled for pair in imports_of(path)):
        # The name may itself have been imported there.
        needed |= {source, *(path for path, other in imports_of(source) if other == name)}
    assert needed - set(loop.source_files()) == set()


@pytest.mark.parametrize("use", ["fetched", "held"])
def test_the_least_recently_used_entries_go_first(use, tmp_path, monkeypatch):
    monkeypatch.setenv("COMPARTMENTC_CACHE", str(tmp_path))
    monkeypatch.setattr(jit, "_MAX_ENTRIES", 6)
    keys = [jit.key_for(str(number)) for number in range(7)]
    for age, key in enumerate(keys[:6]):
        jit.store(key, b"code")
        os.utime(tmp_path / f"{key}.code", (1e9 + age, 1e9 + age))
    if use == "fetched":
        jit.fetch(keys[0])
    else:
        monkeypatch.setattr(jit, "IN_USE", {keys[0]})
    jit.store(keys[6], b"code")
    assert {path.stem for path in tmp_path.iterdir()} == {keys[0], *keys[4:]}


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="needs /proc")
def test_compiling_leaks_no_memory():
    def bytes_after(numbers):
        for number in numbers:
            jit.Library(jit.machine_code(f"define double @f() {{ ret double {number}.0 }}"))
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    count = sample_size(300, 5000)
    before = bytes_after(range(20))
    assert bytes_after(range(count)) - before < 5000 * count


def without_numba(folder, *arguments):
    environment = {**os.environ, "COMPARTMENTC_CACHE": str(folder), "NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_numpy_takes_over_when_the_loop_cannot_be_compiled(tmp_path):
    script = """
import compartmentc as cc
model = cc.parse("time 0 to 1\\nparam g = 1\\ninit I = 1\\nI -> R : g*I")
for _ in range(2):
    runs = model.ensemble({"g": [k / 10 for k in range(20)]})
print(*runs["I"][:, -1])
"""
    done = without_numba(tmp_path, "-W", "always", "-c", script)
    expected = [math.exp(-k / 10) for k in range(20)]
    assert list(map(float, done.stdout.split())) == pytest.approx(expected, rel=1e-6)
    assert done.stderr.startswith("note N615: compiling the solver")
    assert done.stderr.count("N615") == done.stderr.count("warning W616") == 1
    assert "NUMBA_DISABLE_JIT" in done.stderr


@pytest.mark.slow
def test_stochastic_runs_say_why_they_cannot_be_compiled(tmp_path):
    done = without_numba(tmp_path, "-m", "compartmentc", "simulate", "sir", "--method", "gillespie")
    assert done.returncode == 1
    assert "error E617" in done.stderr
    assert "NUMBA_DISABLE_JIT" in done.stderr


@pytest.mark.parametrize(
    ("system", "machine", "is_held_back"),
    [("darwin", "x86_64", True), ("darwin", "arm64", False), ("linux", "x86_64", False)],
)
def test_intel_macs_get_the_last_releases_with_wheels(system, machine, is_held_back):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
    where = {"sys_platform": system, "platform_machine": machine}
    needs = map(Requirement, project["project"]["dependencies"])
    needs = [each for each in needs if not each.marker or each.marker.evaluate(where)]
    for name, last, later in (("numba", "0.62.1", "0.63.0"), ("llvmlite", "0.45.1", "0.46.0")):
        bounds = [each.specifier for each in needs if each.name == name]
        assert all(last in each for each in bounds)
        assert all(later in each for each in bounds) != is_held_back
