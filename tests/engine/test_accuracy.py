import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.stats import poisson
from solving import Solved

from compartmentc.model.expressions import Compare as Comparison
from compartmentc.model.expressions import Index, Loop, Number, Ref
from compartmentc.symbolic.program import Probe

PEAK_OF_I = Probe("peak'I", "peak", Ref("I"))

LOGISTIC = "time 0 to 8\ninit S = 0.9\ninit I = 0.1\nS -> I : S*I"

ROBERTSON = """
    time 0 to 1e5 step 1e4
    param k = 0.04
    init A = 1
    made: A -> B : k*A
    B -> C : 3e7*B^2
    B -> A : 1e4*B*C
    output new = incidence(made, 10)
"""


def logistic(t):
    return 1 / (1 + 9 * np.exp(-t))


def test_steps_and_interpolant_converge_at_fifth_order():
    """With a loose tolerance every step is max_step long."""
    times = np.linspace(0, 8, 1001)
    errors = []
    for step in (0.1, 0.05, 0.025):
        run = Solved(LOGISTIC, times=times, rtol=0.1, max_step=step)
        errors.append(abs(run["I"] - logistic(times)).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_the_error_follows_the_tolerance(rtol):
    run = Solved(LOGISTIC, rtol=rtol)
    assert_allclose(run["I"], logistic(run.t), rtol=5 * rtol)


@pytest.mark.parametrize("people", [1e-5, 1, 1e4])
def test_a_count_that_falls_to_a_trillionth_comes_back_on_time(people):
    """Plavinsky's open SIR, in any unit of people."""
    text = f"""
        time 0 to 10000
        init S = {100000 * people}
        init I = {people}
        S -> I : 0.1*S*I/N
        I -> R : I/50
        R -> S : R/18250
        let later = I if t > 5000 else 0
    """
    run = Solved(text, times=[4222.558, 10000], probes=[Probe("second'", "peak", Ref("later"))])
    assert run["I"][0] / people == pytest.approx(9.76753e-13, rel=1e-5)
    assert run.batch.summaries["second'"][0] / people == pytest.approx(4515.093, rel=1e-5)
    assert run.batch.peak_times["second'"][0] == pytest.approx(8541.029, rel=1e-6)


def test_a_long_chain_of_empty_stages_fills_as_poisson():
    text = "time 0 to 30\nindex k = 0 to 60\ninit E[0] = 1e6\nE[k] -> E[k+1] : E[k]"
    run = Solved(text)
    expected = 1e6 * poisson.pmf(np.arange(60), run.t[:, None])
    assert_allclose(run.values[:, :60], expected, rtol=1e-5, atol=1e-12)


def test_the_peak_does_not_depend_on_the_reporting_times():
    text = "time 0 to 100\ninit S = 10000\ninit I = 1\nS -> I : 0.5*S*I/N\nI -> R : I/10"
    batch = Solved(text, times=[100], probes=[PEAK_OF_I]).batch
    threshold = 10001 / 5
    height = 10001 - threshold + threshold * math.log(threshold / 10000)
    assert batch.summaries["peak'I"][0] == pytest.approx(height, rel=1e-7)
    assert batch.peak_times["peak'I"][0] == pytest.approx(26.92376, rel=1e-6)


@pytest.mark.parametrize(
    ("lines", "time", "height"),
    [
        ("I -> : I", 0, 1),
        ("-> I : 1", 10, 11),
        ("-> I : 1\nat 4.5: I -> : I - 0.0 if I > 0 else 0\nI -> : 0.5 if t > 5 else 0", 4.5, 5.5),
        ("I -> : I\nat 10: -> I : 3", 10, 3 + math.exp(-10)),
    ],
)
def test_peaks_at_the_ends_and_at_jumps(lines, time, height):
    batch = Solved(f"time 0 to 10\ninit I = 1\n{lines}", probes=[PEAK_OF_I]).batch
    found = batch.peak_times["peak'I"][0], batch.summaries["peak'I"][0]
    assert found == pytest.approx((time, height))


def test_probes_by_stratum():
    text = """
        time 0 to 10
        index k = 1 to 3
        init E[k] = 1
        E[k] -> I[k] : k*E[k]
        I[k] -> : k*I[k]
    """
    loops, each = (Loop("k", "k"),), (Index("k"),)
    is_low = Comparison((Ref("E", each), Number(1e-9)), ("<",))
    probes = [
        Probe("peak'", "peak", Ref("I", each), loops),
        Probe("low'", "first_time", is_low, loops),
        Probe("then'", "value_at", Ref("E", each), loops, Number(0.25)),
    ]
    batch, k = Solved(text, probes=probes).batch, np.arange(1, 4)
    assert_allclose(batch.summaries["peak'"][0], 1 / math.e, rtol=1e-7)
    assert_allclose(batch.peak_times["peak'"][0], 1 / k, rtol=1e-6)
    assert_allclose(batch.summaries["low'"][0], [np.nan, np.nan, math.log(1e9) / 3], rtol=1e-7)
    assert_allclose(batch.summaries["then'"][0], np.exp(-0.25 * k), rtol=1e-7)


def robertson(times, k=0.04):
    def slopes(_, y):
        a, b, c, _ = y
        return [1e4 * b * c - k * a, k * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2, k * a]

    options = {"method": "LSODA", "rtol": 1e-12, "atol": 1e-22, "t_eval": times}
    return solve_ivp(slopes, (0, times[-1]), [1, 0, 0, 0], **options).y.T


@pytest.mark.slow
def test_a_stiff_model_goes_to_the_implicit_solver():
    run = Solved(ROBERTSON, times=[40, 1e3, 1e5], by=["k"])
    assert run.batch.stiff[0] and run.batch.steps[0] < 5000
    assert_allclose(run.values[:, :3], robertson(run.t)[:, :3], rtol=1e-6)
    assert_allclose(run["new"], (robertson(run.t) - robertson(run.t - 10))[:, 3], rtol=1e-6)
    difference = (robertson(run.t, 0.040004) - robertson(run.t, 0.039996)) / 8e-6
    assert_allclose(run.batch.derivatives[0, 0, :, :3], difference[:, :3], rtol=1e-5)


def test_a_large_stiff_model_keeps_its_switches_and_transfers():
    text = """
        time 0 to 100 step 50
        index k = 1 to 110
        init A[k] = k
        A[k] -> B[k] : 1e6*A[k]
        B[k] -> A[k] : 1e6*B[k]
        A[k] -> : A[k] if 60 <= t < 61 else 0
        at 70: -> A[k] : k
    """
    run = Solved(text)
    assert run.batch.stiff[0]
    assert_allclose(run.values[-1, :110], np.arange(1, 111) * (math.exp(-0.5) + 1) / 2, rtol=1e-6)
