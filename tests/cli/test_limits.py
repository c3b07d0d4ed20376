"""Input past a limit is refused before it costs much memory or time."""

import json
import os
import subprocess
import sys

import pytest

WIDE = "index a = 1 to 5000\ncompartment S\n"
CASES = {
    "characters": ("check", "-> S : 1\n" * 250_000, "E110"),
    "brackets": ("check", "-> S : " + "(" * 900_000 + "1" + ")" * 900_000, "E110"),
    "signs": ("check", "-> S : " + "-" * 1_900_000 + "1", "E110"),
    "labels": ("check", "index a = 1 to 1e15\n-> S : 1", "E110"),
    "states": ("check", "index a = 1 to 4000\ncompartment S[a, a]", "E110"),
    "flows": ("check", WIDE + "-> S : 1 for i in a for j in a for k in a", "E110"),
    "values": ("check", WIDE + "".join(f"param p{n}[a, a] = 1\n" for n in range(99)), "E110"),
    "repeats": ("check", "time 0 to 10\nevery 1e-9 from 0: -> S : 1", "E110"),
    "tower": ("check", "-> S : 9^9^9^9", "E111"),
    "factorial": ("check", "-> S : factorial(10^9)", "E111"),
    "times": ("simulate", "time 0 to 1e12\n-> S : 1", "E613"),
    "result": ("simulate", "time 0 to 1e6\nindex a = 1 to 50000\n-> S[a] : 1", "E613"),
    "lines": ("data", "n\n" + "1\n" * 5_000_001, "E403"),
    "cells": ("data", ",".join(f"c{n}" for n in range(4000)) + "\n1,2" * 8000, "E403"),
    # These are within the limits, and would each take hours by a careless method.
    "accents": ("check", "-> S" + "\u0301\u0316" * 400_000 + " : 1", ""),
    "choices": ("equations", "S -> : " + "(S if 0 < " * 25 + "S" + " else 0)" * 25, ""),
}

# The caps are far above the need: they only turn a hang into a failure.
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from commandline import run_command
print(json.dumps({file: run_command(command, file).err for file, command in json.load(sys.stdin)}))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_refusals_under_a_cap_on_memory_and_time(tmp_path):
    for name, (_, text, _) in CASES.items():
        (tmp_path / name).write_text(text, "utf-8")
    tests = os.path.dirname(os.path.dirname(__file__))
    printed = subprocess.check_output(
        [sys.executable, "-c", f"import sys; sys.path.append({tests!r})\n{CAPPED}"],
        input=json.dumps([(name, command) for name, (command, *_) in CASES.items()]),
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        text=True,
    )
    codes = {name: said.partition("error ")[2][:4] for name, said in json.loads(printed).items()}
    assert codes == {name: code for name, (*_, code) in CASES.items()}
