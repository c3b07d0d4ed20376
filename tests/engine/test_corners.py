"""Kinks and narrow bands in the state are not stepped over, and a mere cap costs no stops."""

import numpy as np
import pytest
from every_solver import DETERMINISTIC, solver_for
from scipy.integrate import solve_ivp

from compartmentc import language
from compartmentc.symbolic.lowering import lower_model

everywhere = pytest.mark.parametrize("solver", DETERMINISTIC)
SIR = """
    time 0 to 365 step 365
    init S = 999990
    init I = 10
    S -> I : 0.3*S*I/1e6
    I -> R : 0.1*I
"""
# A grows by 1 a day. The bands are far apart, so that none profits from the stops of another.
BANDS = {
    "max(0, 1 - abs(A - 100))": 1,
    "max(min(A - 299, 301 - A), 0)": 1,
    "max(0, 1 - (A - 900)^2)": 4 / 3,
    "1 if (A - 2699)*(A - 2701) < 0 else 0": 2,
    "1 if away*away < 1 else 0": 2,
    "exp(-(cumulative(1) - 24000)^2)": np.sqrt(np.pi),
}


@pytest.mark.slow
@everywhere
def test_narrow_bands_of_a_growing_count(solver):
    flows = "".join(f"-> X{k} : {rate}\n" for k, rate in enumerate(BANDS))
    text = "time 0 to 30000 step 30000\ninit S = 1\nS -> A : 0\n-> A : 1\nlet away = A - 8000\n"
    run = solver_for(solver, text + flows)()
    found = [run[f"X{k}"][-1] for k in range(len(BANDS))]
    assert found == pytest.approx(list(BANDS.values()), rel=1e-5)


@pytest.mark.slow
@everywhere
@pytest.mark.parametrize("excess", ["max(0, I - 300400)", "I - min(I, 300400)"])
def test_a_brief_overflow_at_the_peak(solver, excess):
    def slopes(t, y):
        return -3e-7 * y[0] * y[1], (3e-7 * y[0] - 0.1) * y[1]

    path = solve_ivp(slopes, (0, 99), [999990, 10], "DOP853", rtol=1e-13, dense_output=True).sol
    exact = np.maximum(path(np.arange(55, 70, 1e-4))[1] - 300400, 0).sum() * 1e-4
    # The excess is 1e-4 of I, and so has four digits fewer.
    found = solver_for(solver, f"{SIR}-> X : {excess}")()["X"][-1]
    assert found == pytest.approx(exact, rel=1e-4)


@everywhere
def test_a_state_may_rest_on_a_kink(solver):
    text = """
        time 0 to 1000 step 1000
        init S = 1
        let lead = S - B
        S -> B : max(0, lead)
        B -> S : max(-lead, 0)
        -> X : abs(1 - S - B)
    """
    run = solver_for(solver, text)()
    assert (run["S"][-1], run["X"][-1]) == pytest.approx((0.5, 0), abs=1e-7)


@pytest.mark.parametrize("solver", ["compiled", "module"])
def test_strata_that_pass_a_kink_all_but_together(solver):
    text = """
        time 0 to 2 step 2
        index k = 1 to 120
        init A[k] = k*1e-11
        -> A[k] : 1
        -> X[k] : max(0, A[k] - 1)
    """
    assert solver_for(solver, text)()["X"][-1] == pytest.approx(0.5)


@pytest.mark.parametrize("rate", ["min(0.1*I, 50)", "max(0, I)", "I/max(S - R, 1)"])
def test_these_need_no_stops(rate):
    assert not lower_model(language.parse(f"{SIR}I -> R : {rate}")).stages["guards"]
