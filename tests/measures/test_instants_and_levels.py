"""first_time of an equality, and peak_time of a curve that levels off."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import compartmentc as cc

CASES = Path(__file__).parents[1] / "cases" / "solver"
# X = 100 exp(-t/10), and x = sin(t).
KNOWN = """
time 0 to 50
variable x
x' = cos(t)
init X = 100
X -> Y : 0.1*X
let half = X == 50
"""
SIS = "param beta = 0.5\ninit S = 9990, I = 10\nI -> S : 0.1*I\nmeasure when = peak_time(I)\n"


def test_equalities_of_the_state_and_of_time():
    def slopes(_, y):
        return [-0.5 * y[0] * y[1] / 1e4, 0.5 * y[0] * y[1] / 1e4 - 0.1 * y[1]]

    solved = solve_ivp(slopes, (0, 20), [9990, 10], events=lambda _, y: y[1] - 1000, rtol=1e-11)
    found = cc.load(CASES / "equality.cm").measure()
    assert [found["a"], found["c"]] == pytest.approx([solved.t_events[0][0]] * 2, rel=1e-6)
    assert found["b"] == 30


def test_equalities_in_other_spellings():
    expected = {
        "X == 50": 10 * math.log(2),
        "X - Y == 0": 10 * math.log(2),
        "half": 10 * math.log(2),
        "X == 100": 0,
        "X == 200": math.nan,
        "X == 0": math.nan,
        "t/7 == 3.3": 23.1,
        "t == 50": 50,
        "t == -1": math.nan,
        "t^2 == 2": math.sqrt(2),
        "mod(t, 7) == 3 and t > 4": 10,
        "mod(t, 7) == 0 and t > 4": 7,
        "floor(t) == 3": 3,
        "floor(t) == 2.5": math.nan,
        "x == 0.5 and t > 1": 5 * math.pi / 6,
        "x == 0 and X < 60": 2 * math.pi,
        "x == 0.5 and 1 < t < 2": math.nan,
        "X == 50 or t == 3": 3,
        "4 < t == 5": 5,
        "t + 10*(t > 1) == 5": math.nan,
    }
    lines = (f"measure m{n} = first_time({each})\n" for n, each in enumerate(expected))
    found = dict(zip(expected, cc.parse(KNOWN + "".join(lines)).measure().values(), strict=True))
    assert found == pytest.approx(expected, rel=1e-6, nan_ok=True)


def test_an_equality_for_each_run_and_stratum_but_not_across_a_transfer():
    model = cc.parse("""
        time 0 to 10
        index g = a, b
        param rate[g] = [1, 2], level = 1
        -> X[g] : rate[g]
        at 3: -> X[g] : 1
        measure when[g] = first_time(X[g] == level)
    """)
    found = model.measure(draws={"level": [1, 3.5, 6.5, 8]})["when"]
    np.testing.assert_allclose(found, [[1, 0.5], [np.nan, 1.75], [5.5, np.nan], [7, 3.5]])


def test_equalities_in_stochastic_runs():
    model = cc.parse("""
        time 0 to 100
        -> 2 X : 1
        measure day = first_time(t == 30)
        measure odd = first_time(X == 5)
        measure even = first_time(X == 6)
        measure above = first_time(X > 5)
    """)
    runs = model.simulate(method="gillespie", runs=20, seed=1, measures=list(model.measures))
    found = runs.measures()
    assert (found["day"] == 30).all()
    assert found["odd"].isna().all()
    assert (found["even"] == found["above"]).all()


@pytest.mark.parametrize("rtol", [None, 1e-5, 1e-11])
def test_a_curve_that_only_rises_peaks_at_the_end(rtol):
    model = cc.load(CASES / "no_peak.cm")
    betas = np.random.default_rng(1).uniform(0.15, 30, 200)
    assert (model.measure(draws={"beta": betas}, rtol=rtol)["pt"] == 365).all()
    assert model.measure(rtol=rtol)["pt"] == model.simulate(rtol=rtol).peak("I").time == 365


def test_a_rise_to_zero_peaks_at_the_end():
    model = cc.parse("time 0 to 5000\ninit S = 100\nS -> : S\nmeasure when = peak_time(-S)")
    assert model.measure()["when"] == 5000


@pytest.mark.parametrize(
    ("rate", "when"),
    [
        ("10*X", 500),
        ("10*X*(t < 200)", 200),
        ("3*(t > 7)", 8),
        ("1e5 - (t - 300.3)^2", 301),
        ("X*exp(-((t - 80.6)/30)^2)", 81),
        ("5", 1),
        ("1000 + exp(-((t - 200.4)/50)^2)", 201),
        ("1e6 + exp(-((t - 200.4)/50)^2)", 201),
        # The rate is greatest at log(1e6) = 13.8.
        ("10*X*exp(-1e-6*t)", 14),
    ],
)
def test_the_period_with_the_most(rate, when):
    model = cc.parse(f"""
        time 0 to 500
        -> X : 10
        X -> : X
        counted: -> Y : {rate}
        output new = incidence(counted)
        measure when = peak_time(new)
    """)
    assert model.measure()["when"] == model.simulate().peak("new").time == when


def test_a_total_peaks_at_the_end():
    assert cc.load("sir").simulate(until=2000).peak("R").time == 2000


@pytest.mark.parametrize(
    ("lines", "when"),
    [
        ("time 0 to 365\nS -> I : beta*S*I/N*(t < 200)", 200),
        ("time 0 to 365\nS -> I : beta*S*I/N\nat 350: I -> S : I/2", 350),
        ("time 0 to 1e6\nS -> I : beta*S*I/N", 1e6),
        ("time 0 to inf\nS -> I : beta*S*I/N", math.nan),
        ("time 0 to 365\nS -> I : 0.01*beta*S*I/N", 0),
    ],
)
def test_a_level_ends_where_the_curve_turns_down(lines, when):
    assert cc.parse(SIS + lines).measure()["when"] == pytest.approx(when, nan_ok=True)


@pytest.mark.parametrize(
    ("curve", "when"),
    [
        ("min(t, 4)", 4),
        ("sin(pi*t/4)*(t < 9)", 2),
        ("1e9 - t", 0),
        ("1e4 - (t - 5)^2 + 0*floor(100*t)", 5),
        ("-(t - 9.99)^2", 9.99),
    ],
)
def test_a_true_peak_keeps_its_time(curve, when):
    model = cc.parse(f"time 0 to 10\n-> X : 1\nmeasure when = peak_time({curve})")
    assert model.measure()["when"] == pytest.approx(when, abs=1e-5)
