import logging
import os
import shutil
from pathlib import Path

import pytest

# Each test process has a core of its own, so more threads for linear algebra would only collide.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"


def pytest_runtest_setup(item):
    for mark in item.iter_markers("external"):
        if missing := [program for program in mark.args if not shutil.which(program)]:
            pytest.skip(f"{missing[0]} is not installed")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of third-party data, which is no part of the project."""
    folder = os.environ.get("COMPARTMENTC_OUTSIDE_DATA")
    if not folder:
        pytest.skip("COMPARTMENTC_OUTSIDE_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def no_notes_of_compiling():
    """Which test meets them depends on the state of the cache."""
    notes = logging.getLogger("compartmentc")
    notes.addFilter(lambda record: not record.getMessage().startswith(("note N615", "note N678")))


# Each stratum decays at its own rate, so every number has a closed form.
DECAY = """
title "Decay, at $5 a case_ $"
time 2020-03-01 to 2020-03-11 unit day
index age = child, adult
index place = north, "south, east"
compartment I[age, place] "ill", R
param gamma[age] = [0.1, 0.2] in 0 to 5
param size = 100
init I[age, place] = size
recovery: I[age, place] -> R : gamma[age]*I[age, place]
output ill = sum(I)
scenario large: size = 1000
"""


@pytest.fixture(scope="session")
def decay():
    from compartmentc import parse

    return parse(DECAY, name="decay")


@pytest.fixture(scope="session")
def sir():
    from compartmentc import load

    return load("sir")
