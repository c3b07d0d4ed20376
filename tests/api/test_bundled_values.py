"""The bundled models against values integrated independently at a relative tolerance of 1e-11.

The models are those of Plavinsky (2009), Gavrilina (2019) and Borysenko (2016).
"""

from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import compartmentc as cc

load = cache(cc.load)


def close(expected):
    return pytest.approx(expected, rel=1e-5, abs=0)


def triple(beta, gamma, first, **others):
    return {"beta": beta, "gamma": gamma, "I0": first, **others}


HIV = triple(0.47, 0.39, 0.003052)

STATES = [
    ("sir", {}, 50, {"S": 105.7602}),
    ("sir", {}, 85, {"I": 27.60484}),
    ("sir", {}, 2000, {"S": 69.77128}),
    ("sir", {"beta": 0.165}, 2000, {"S": 3322.686}),
    ("hiv_russia", HIV, 2017, {"I": 0.005979616}),
    ("hiv_russia", HIV, 3008, {"S": 0.6690591}),
    ("sir_births", {}, 50, {"S": 0.7348564, "I": 0.02023014, "R": 0.2089135}),
    ("sir_isolation", {}, 50, {"S": 0.8472481, "I": 0.02087079, "Q": 0.005634356, "R": 0.1262468}),
    ("sir_births_isolation", {}, 50, {"S": 0.8602452, "I": 0.01197238, "Q": 0.003150549}),
]

ZBB = """
1  12255.59 7426.290 1113.854 2237.149 1302.289 210.5621 969465.4 4578.397 702.4878 1891.968
5  10792.33 6597.225 1355.946 2202.360 1253.400 294.2404 967058.4 4864.519 1061.256 9359.491
10 9916.771 5725.948 1224.567 2223.575 1224.272 302.1524 963777.2 4948.138 1162.569 18014.36
20 9671.059 4653.610 979.1623 2375.073 1103.986 270.9408 957134.1 4551.951 1103.719 33346.30
"""

# The height of I, and the time since the start.
PEAKS = [
    ("sir", {}, 4781.802, 26.92376),
    ("sir", {"beta": 0.165}, 905.0887, 129.8175),
    ("hiv_russia", HIV, 0.01792251, 36.35797),
    ("hiv_russia", triple(0.4737, 0.3871, 0.003052), 0.02033179, 35.52336),
    ("hiv_russia", triple(0.16, 0.05, 0.003052), 0.3249706, 60.54978),
    ("hiv_russia", triple(1.07, 0.98, 0.003752), 0.007083875, 13.57066),
    ("sir_births", {}, 0.02248932, 41.22430),
    ("sir_births", triple(0.17, 0.05, 0.003152, phi=0.92), 0.2583398, 59.95156),
    ("sir_births", triple(0.27, 0.17, 0.0039, phi=0.92), 0.05462988, 47.55123),
    ("sir_isolation", {}, 0.02149965, 56.79060),
    ("sir_births_isolation", {}, 0.01198271, 51.35681),
    ("sir_births_isolation", {"omega": 0}, 0.05848920, 47.02346),
    ("sir_births_isolation", triple(0.17, 0.05, 0.003152, omega=0.03), 0.1261844, 68.96395),
]

R0 = {
    "sir": 5,
    "hiv_russia": 0.47 / 0.39,
    "sir_births": 1.264883,
    "sir_isolation": 0.27 / (0.17 + 0.05),
    "zbb": 1.514441,
}


@pytest.mark.parametrize(("name", "params", "time", "expected"), STATES)
def test_states(name, params, time, expected):
    run = load(name).simulate(params, times=[time])
    assert {state: run[state][0] for state in expected} == close(expected)


def test_zbb_states_and_infections():
    table = np.array(ZBB.split(), dtype=float).reshape(4, -1)
    run = load("zbb").simulate(times=table[:, 0])
    assert run["X"].reshape(4, 9) == close(table[:, 1:-1])
    assert run["infections"] == close(table[:, -1])


@pytest.mark.parametrize(("name", "params", "height", "time"), PEAKS)
def test_peaks(name, params, height, time):
    run = load(name).simulate(params)
    peak = run.peak("I")
    assert (peak.height, peak.time - run.t[0]) == close((height, time))


def test_the_peak_of_an_output():
    model = cc.parse(load("sir_births_isolation").text + "output infected = I + Q")
    assert model.simulate().peak("infected").height == close(0.01516301)


def test_sensitivities():
    run = load("hiv_russia").simulate(HIV, times=[2017], sensitivities=["beta", "gamma"])
    expected = {
        "dS/dbeta": -0.1274217,
        "dS/dgamma": 0.09008882,
        "dI/dbeta": 0.05209895,
        "dI/dgamma": -0.05313174,
    }
    assert {name: run[name][0] for name in expected} == close(expected)


@pytest.mark.parametrize(("name", "value"), R0.items())
def test_r0(name, value):
    assert load(name).r0().value == close(value)


def test_seir_by_age_against_equations_written_by_hand(tmp_path):
    _, table = cc.copy_bundled("seir_age", tmp_path)
    contacts = cc.read_data(table).iloc[:, 1:].to_numpy()
    people, seeds = np.array([2e5, 6e5, 2e5]), np.array([0, 10, 0])

    def slopes(t, y):
        S, E, I, _ = y.reshape(4, 3)
        infection = 0.035 * (contacts @ (I / people)) * S
        return np.concatenate([-infection, infection - E / 3, E / 3 - I / 5, I / 5])

    start = np.concatenate([people - seeds, 0 * seeds, seeds, 0 * seeds])
    times = [10, 60, 120, 240]
    exact = solve_ivp(slopes, (0, 240), start, "DOP853", times, rtol=1e-11, atol=1e-12).y.T
    run = load("seir_age").simulate(times=times)
    assert np.hstack([run[name] for name in "SEIR"]) == close(exact)
