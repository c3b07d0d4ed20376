import pytest

import compartmentc as cc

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
    return cc.parse(DECAY, name="decay")


@pytest.fixture(scope="session")
def sir():
    return cc.load("sir")
