"""Gillespie's method against distributions that are known in closed form."""

import math
import subprocess
import sys

import numpy as np
import pytest
from chance import Sampled, assert_drawn_from, assert_mean
from scipy import stats
from scipy.linalg import expm

SIR = """
time 0 to 60
init S = 199
init I = 1
infection: S -> I : 0.5*S*I/200
recovery: I -> R : 0.2*I
"""


def test_waiting_times_are_exponential_far_into_the_tail():
    waits = Sampled("init I = 1\nI -> R : 0.5*I", 400_000, times=[math.inf]).outcomes.ends
    assert_drawn_from(waits, stats.expon(scale=2))
    assert_mean(waits > 16, math.exp(-8))


def test_competing_exits_are_multinomial():
    runs = Sampled("init I = 100\nI -> R : 0.2*I\nI -> D : 0.1*I", 20_000, times=[2, 10])
    assert_drawn_from(runs["I"][:, 0], stats.binom(100, math.exp(-0.6)))
    assert_drawn_from(runs["D"][:, 1], stats.binom(100, (1 - math.exp(-3)) / 3))


def test_an_event_that_moves_several_follows_the_master_equation():
    runs = Sampled("init A = 7\n2 A -> B : 0.1*A*(A - 1)", 20_000, times=[0.5])
    rates = 0.1 * np.array([42, 20, 6, 0])
    shares = expm(0.5 * (np.diag(rates[:-1], 1) - np.diag(rates)))[0]
    assert_mean(runs["B"] == np.arange(4), shares)
    assert (runs["A"] + 2 * runs["B"] == 7).all()


def test_a_run_rests_on_its_seed_and_number_alone():
    many = Sampled(SIR, 100)
    few = Sampled(SIR, range(37, 40), times=[13, 60])
    assert (few["I"] == many["I"][37:40, [13, 60]]).all()
    assert (few.outcomes.ends == many.outcomes.ends[37:40]).all()
    other = Sampled(SIR, 100, seed=2**64 - 1)
    assert not np.isin(other.outcomes.ends, many.outcomes.ends).any()


def test_neighbouring_runs_and_seeds_are_unrelated():
    text = "init I = 1\nI -> R : I"
    first, second = (Sampled(text, 50_000, times=[math.inf], seed=s).outcomes.ends for s in (0, 1))
    assert_mean((first[1:] - 1) * (first[:-1] - 1), 0)
    assert_mean((first - 1) * (second - 1), 0)


def test_a_short_pulse_is_not_stepped_over():
    text = "init S = 1000\nS -> V : (0.5 if 200 <= t < 201 else 0)*S"
    assert_drawn_from(
        Sampled(text, 2000, times=[365])["V"][:, 0], stats.binom(1000, 1 - math.exp(-0.5))
    )


@pytest.mark.parametrize(
    "rate, end, integral",
    [
        ("2*(1 + sin(t))", 10, 2 * (10 + 1 - math.cos(10))),
        ("t", 4, 8),
        ("20*exp(-(t - 50)^2)", 100, 20 * math.sqrt(math.pi)),
        ("3 if sin(t) > 0.5 else 0", 6, 2 * math.pi),
        ("mod(t, 2)", 7, 6.5),
    ],
)
def test_arrivals_at_a_changing_rate_are_poisson(rate, end, integral):
    runs = Sampled(f"-> A : {rate}", 3000, times=[end])
    assert_drawn_from(runs["A"][:, 0], stats.poisson(integral))


def test_an_event_falls_where_the_integral_of_its_rate_says():
    """With the same random numbers, a rate of 2t turns a waiting time x into its root."""
    steady = Sampled("init I = 1\nI -> R : I", 200, times=[50]).outcomes.ends
    rising = Sampled("init I = 1\nI -> R : 2*t*I", 200, times=[50]).outcomes.ends
    waving = Sampled("init I = 1\nI -> R : (1 + cos(t))*I", 200, times=[50]).outcomes.ends
    np.testing.assert_allclose(rising, np.sqrt(steady), rtol=1e-8)
    np.testing.assert_allclose(waving + np.sin(waving), steady, atol=1e-7)


def test_a_series_drives_a_rate(tmp_path):
    (tmp_path / "m.csv").write_text("t,level\n0,0\n2,4\n5,1\n")
    text = 'input m = series("m.csv", "level", linear)\n-> A : m'
    assert_drawn_from(
        Sampled(text, 3000, times=[5], folder=tmp_path)["A"][:, 0], stats.poisson(11.5)
    )


def test_a_variable_moves_between_events_and_feels_them():
    text = """
    variable W
    W' = I - W
    init I = 1
    I -> R : I
    -> A : 3*W
    measure over = first_time(I == 0)
    measure highest = peak(W)
    """
    runs = Sampled(text, 2000, times=[30])
    np.testing.assert_allclose(runs["highest"], 1 - np.exp(-runs["over"]), rtol=1e-7)
    assert_mean(runs["A"][:, 0], 3)


def test_a_condition_on_a_count_acts_the_moment_it_is_met():
    runs = Sampled("init S = 250\nS -> V : 100 if S > 0 else 0", 100, times=[math.inf])
    assert (runs["V"] == 250).all()
    assert_mean(runs.outcomes.ends, 2.5)


def test_transfers_come_on_time_and_keep_their_mean():
    text = """
    init S = 101
    S -> D : 0*S
    at 0: S -> V : 10
    at 2: S -> V : 0.5*S
    at 2: S -> W : 0.5*S
    every 1 from 3: -> X : 0.25
    """
    runs = Sampled(text, 4000, times=[0, 1.999, 2, 6])
    assert (runs["S"] == [91, 91, 0, 0]).all()
    assert set(runs["W"][:, 2]) == {45, 46}
    assert_mean(runs["W"][:, 2], 45.5)
    assert_drawn_from(runs["X"][:, 3], stats.binom(4, 0.25))


def test_a_late_start_holds_the_initial_state_until_then():
    text = "time 0 to 10 start t0\nparam t0 = 4\ninit I = 50\nI -> R : 0.3*I"
    runs = Sampled(text, 2000)
    assert (runs["I"][:, :5] == 50).all()
    assert_mean(runs["I"][:, 10], 50 * math.exp(-1.8))


def test_an_endless_run_waits_for_a_late_import():
    text = "at 5000: -> I : 3\nI -> R : I"
    assert (Sampled(text, 20, times=[math.inf])["R"] == 3).all()


@pytest.mark.slow
def test_a_warm_run_loads_no_numba():
    script = """
import sys
import compartmentc as cc
for method in ("gillespie", "tau"):
    cc.load("sir").simulate(method=method, seed=1)
print("numba" in sys.modules)
"""
    Sampled("compartment A\n-> A : 1", 1, times=[1])
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.split() == ["False"]
