"""Outputs and measures of stochastic runs, held against the paths that they come from."""

import math

import numpy as np
import pytest
from chance import Sampled, assert_mean

SIR = """
time 0 to 150
param beta = 0.5
init S = 195
init I = 5
infection: S -> I : beta*S*I/200
recovery: I -> R : 0.2*I
"""
BOTH = pytest.mark.parametrize("method", ["gillespie", "tau"])


@BOTH
@pytest.mark.parametrize("forcing", ["", "*(1 + 0.3*sin(t))"])
def test_cumulative_and_incidence_count_events(method, forcing):
    text = SIR.replace("*I/200", f"*I/200{forcing}") + (
        "let net = infection - recovery\n"
        "output cases = cumulative(infection)\n"
        "output daily = incidence(infection)\n"
        "output weekly = incidence(recovery, 7)\n"
        "output weighed = cumulative(2.5*net + 1)"
    )
    runs = Sampled(text, 40, method)
    assert (runs["cases"] == 195 - runs["S"]).all()
    assert (runs["daily"][:, 1:] == -np.diff(runs["S"])).all()
    assert (runs["weekly"][:, 7:] == runs["R"][:, 7:] - runs["R"][:, :-7]).all()
    np.testing.assert_allclose(runs["weighed"], 2.5 * (runs["I"] - 5) + runs.t, atol=1e-8)


def test_an_event_is_weighed_as_things_stand_just_before_it():
    text = """
    init I = 10
    out: I -> R : I
    output ranks = cumulative(I*out)
    output late = cumulative(out if t >= 1 else 0)
    """
    runs = Sampled(text, 50, times=[1, 100])
    assert (runs["ranks"][:, 1] == 55).all()
    assert (runs["late"][:, 1] == runs["I"][:, 0]).all()


def test_discounted_events_and_person_time():
    text = """
    init I = 1
    out: I -> R : I
    measure cost = final(cumulative(exp(-0.1*t)*out))
    measure days = final(cumulative(I))
    """
    runs = Sampled(text, 100, times=[60])
    np.testing.assert_allclose(runs["cost"], np.exp(-0.1 * runs.outcomes.ends), rtol=1e-12)
    np.testing.assert_allclose(runs["days"], runs.outcomes.ends, rtol=1e-9)


def test_person_time_is_reported_between_events():
    runs = Sampled(
        "init I = 1\nI -> R : I\noutput days = cumulative(I)", 100, times=[0.5, 1, math.inf]
    )
    np.testing.assert_allclose(runs["days"], np.minimum(runs.outcomes.ends[:, None], runs.t))


@BOTH
@pytest.mark.parametrize("forcing", ["", "*(1 + 0.3*sin(t))"])
def test_a_measure_may_rest_on_an_earlier_one(method, forcing):
    text = SIR.replace("*I/200", f"*I/200{forcing}") + (
        "measure most = peak(I)\nmeasure then = value_at(I, peak_time(I))"
    )
    runs = Sampled(text, 200, method)
    assert (runs["then"] == runs["most"]).all()
    assert (runs["most"] >= runs["I"].max(axis=1)).all()


def test_measures_do_not_disturb_the_path():
    measures = """
    measure over = first_time(I == 0)
    measure tenth = first_time(cumulative(infection) >= 10)
    measure midway = value_at(S, 20.5)
    measure busiest = peak(incidence(infection))
    """
    plain, measured = (
        Sampled(SIR, 200, times=np.arange(0, 150.5, 0.5)),
        Sampled(SIR + measures, 200),
    )
    assert (measured["S"] == plain["S"][:, ::2]).all()
    assert (measured["midway"] == plain["S"][:, 41]).all()
    assert (measured["over"] == plain.outcomes.ends).all()
    assert (measured["busiest"] == -np.diff(measured["S"]).min(axis=1)).all()
    assert ((measured["tenth"][:, None] <= plain.t) == (plain["S"] <= 185)).all()

    endless = Sampled(SIR + measures, 200, times=[math.inf])
    assert (endless["busiest"] == measured["busiest"]).all()


def test_a_baseline_is_the_same_run_without_the_change():
    text = SIR + "measure size = final(R)\nmeasure saved = baseline(size) - size\nmeasure r = R0"
    usual, changed = Sampled(text, 50), Sampled(text, 50, params={"beta": 0.3})
    assert (usual["saved"] == 0).all()
    assert (changed["saved"] == usual["size"] - changed["size"]).all()
    np.testing.assert_allclose(changed["r"], 1.5)


def test_an_undefined_output_stays_undefined():
    runs = Sampled(
        "init I = 3\nI -> : I\noutput share = I/I\nmeasure top = peak(I/I)", 5, times=[0, 99]
    )
    assert (runs["share"][:, 0] == 1).all() and np.isnan(runs["share"][:, 1]).all()
    assert np.isnan(runs["top"]).all()


def test_strata_are_counted_apart():
    text = """
    index age = child, adult
    compartment I[age], R[age]
    param g[age] = [0.1, 0.4]
    init I[age] = 30
    out: I[age] -> R[age] : g[age]*I[age]
    measure ended[age] = final(cumulative(out[age]))
    """
    assert_mean(Sampled(text, 3000, times=[2])["ended"], 30 * (1 - np.exp([-0.2, -0.8])))
