"""What only a real process shows: imports, signals, pipes and encodings."""

import contextlib
import errno
import io
import os
import signal
import subprocess
import sys
import time

import pytest

import compartmentc as cc
from compartmentc.cli.main import main

COMMAND = [sys.executable, "-m", "compartmentc"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
CYRILLIC = "init Я = 1\nЯ -> : Я"

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        ("--help", "numba statsmodels matplotlib numpy sympy pandas"),
        ("equations zbb --latex", "numba statsmodels matplotlib pandas"),
        ("simulate sir", "statsmodels matplotlib pandas scipy sympy"),
    ],
)
def test_a_command_loads_only_what_it_needs(arguments, unwanted):
    code = (
        "import sys; from compartmentc.cli.main import main\n"
        "status = main(); print(*sys.modules, file=sys.stderr); sys.exit(status)"
    )
    # The engine's steppers are compiled once for each machine, which does load more.
    cc.load("sir").simulate()
    done = subprocess.run([sys.executable, "-c", code, *arguments.split()], text=True, **PIPES)
    assert done.returncode == 0
    assert "typer" in done.stderr.split()
    assert set(unwanted.split()) & set(done.stderr.split()) == set()


def test_a_closed_pipe_is_no_error():
    with subprocess.Popen([*COMMAND, "simulate", "sir", "--until", "20000"], **PIPES) as process:
        assert process.stdout.readline().strip() == b"t,S,I,R"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0


@posix_only
def test_ctrl_c_stops_quietly():
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [*COMMAND, "simulate", "sir", "--until", "200000"]
    with subprocess.Popen(command, preexec_fn=as_in_a_terminal, **PIPES) as process:
        # The rest does not fit in the pipe, so the command is still at work.
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.communicate()[1] == b""
    assert process.returncode == 130


@pytest.mark.slow
@posix_only
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_to_end_leaves_no_scratch_file(name, tmp_path):
    number = getattr(signal, name)
    command = [*COMMAND, "simulate", "sir", "--until", "2000000", "-o", tmp_path / "run.csv"]
    with subprocess.Popen(
        command, preexec_fn=lambda: signal.signal(number, signal.SIG_DFL), **PIPES
    ) as process:
        while process.poll() is None and not any(x.stat().st_size for x in tmp_path.iterdir()):
            time.sleep(0.01)
        process.send_signal(number)
        assert process.communicate()[1] == b""
    assert process.returncode == 130
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("arguments", ["models", "simulate sir", "--help", "simulate --help"])
def test_a_closed_pipe_as_windows_reports_it(arguments, monkeypatch, capsys):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    assert main(arguments.split()) == 0
    assert capsys.readouterr().err == ""


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("argument", ["models", "--help"])
def test_a_full_disk_is_one_message(argument):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, argument], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.startswith("error E503")
    assert done.stderr.count("\n") == 1


def test_piped_output_is_utf8_whatever_the_locale(save):
    command = [*COMMAND, "simulate", save(CYRILLIC), "--times", "0"]
    done = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, **PIPES)
    assert done.stdout.decode().split() == ["t,Я", "0,1"]


@posix_only
def test_a_terminal_without_a_letter_gets_an_escape(save):
    ours, theirs = os.openpty()
    command = [*COMMAND, "simulate", save(CYRILLIC), "--times", "0"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert subprocess.run(command, stdout=theirs, env=environment).returncode == 0
    os.close(theirs)
    shown = b""
    with contextlib.suppress(OSError):
        while piece := os.read(ours, 1000):
            shown += piece
    os.close(ours)
    assert rb"\u042f" in shown
    assert rb"\u2500" not in shown


@pytest.mark.parametrize(("fault", "code"), [(KeyError("x"), "E509"), (MemoryError(), "E508")])
def test_an_unforeseen_fault_is_a_message(monkeypatch, capsys, fault, code):
    def break_down(model):
        raise fault

    monkeypatch.setattr(cc, "load", break_down)
    monkeypatch.delenv("COMPARTMENTC_TRACEBACK", raising=False)
    assert main(["check", "sir"]) == 1
    assert capsys.readouterr().err.startswith(f"error {code}")
