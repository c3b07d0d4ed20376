import math

import numpy as np
import pytest
from chance import Sampled, assert_drawn_from, assert_mean
from scipy import stats
from scipy.integrate import solve_ivp


@pytest.mark.parametrize("dt", [1, 0.1, None])
@pytest.mark.parametrize("order", [1, -1])
def test_competing_exits_depend_on_neither_step_nor_line_order(dt, order):
    text = "\n".join(["init I = 1000", *["I -> R : 0.2*I", "I -> D : 0.1*I"][::order]])
    runs = Sampled(text, 3000, "tau", times=[10], dt=dt)
    left = 1 - math.exp(-3)
    for name, share in (("I", 1 - left), ("R", 2 * left / 3), ("D", left / 3)):
        assert_mean(runs[name][:, 0], 1000 * share)
        assert_drawn_from(runs[name][:, 0], stats.binom(1000, share))


@pytest.mark.parametrize("people, rate", [(5, 0.7), (60, 0.5), (40, 3), (1e4, 1e-3), (1e14, 0.2)])
def test_binomial_draws(people, rate):
    runs = Sampled(f"init I = {people}\nI -> R : {rate}*I", 50_000, "tau", times=[1], dt=1)
    assert_drawn_from(runs["R"][:, 0], stats.binom(int(people), -math.expm1(-rate)))


@pytest.mark.parametrize("mean", [0.3, 19, 21, 300, 1e9])
def test_poisson_draws(mean):
    runs = Sampled(f"-> A : {mean}", 50_000, "tau", times=[1], dt=1)
    assert_drawn_from(runs["A"][:, 0], stats.poisson(mean))


SEIR = """
init S = 1e13
init I = 1e9
S -> E : 0.6*{}*S*I/1e13
E -> I : E/3
I -> R : I/5
"""


def seir_error(dt, forcing="1", force=lambda t: 1):
    def slopes(t, y):
        infection, onset = 0.6 * force(t) * y[0] * y[2] / 1e13, y[1] / 3
        return -infection, infection - onset, onset - y[2] / 5

    times = np.arange(10.0, 101, 10)
    exact = solve_ivp(slopes, (0, 100), [1e13, 0, 1e9], t_eval=times, rtol=1e-10).y[2]
    found = Sampled(SEIR.format(forcing), 20, "tau", times=times, dt=dt)["I"].mean(axis=0)
    return np.abs(found - exact).max() / exact.max()


def test_the_error_falls_with_the_square_of_the_step():
    assert seir_error(1) / seir_error(0.5) == pytest.approx(4, rel=0.15)


def test_fitted_steps_follow_the_equations_in_a_huge_population():
    assert seir_error(None) < 0.002
    assert seir_error(None, "(1 + 0.5*sin(t/3))", lambda t: 1 + 0.5 * math.sin(t / 3)) < 0.002


def test_fitted_steps_serve_a_single_first_case():
    text = "init I = 1\nI -> 2 I : 0.6*I\nI -> : I"
    runs = Sampled(text, 40_000, "tau", times=[2])
    decay = math.exp(-0.8)
    assert_mean(runs["I"][:, 0] == 0, (1 - decay) / (1 - 0.6 * decay))
    assert_mean(runs["I"][:, 0], decay)


def test_counts_stay_whole_and_never_negative_whatever_the_step():
    text = """
    init A = 31
    init B = 12
    2 A + B -> C : 5*A*(A - 1)*B
    A -> D : 9*A
    B -> D : 4*B
    2 A -> 2 D : A*(A - 1)
    """
    runs = Sampled(text, 2000, "tau", times=[1, 5], dt=1)
    values = runs.outcomes.values
    assert (values >= 0).all() and (values % 1 == 0).all()
    assert (runs["A"] + runs["B"] + 3 * runs["C"] + runs["D"] == 43).all()


def test_leaps_halt_at_switches_and_transfers():
    text = "init S = 1000\nS -> V : (0.5 if 200 <= t < 201 else 0)*S\nat 300.5: V -> W : V"
    runs = Sampled(text, 2000, "tau", times=[365], dt=7)
    assert_drawn_from(runs["W"][:, 0], stats.binom(1000, 1 - math.exp(-0.5)))


def test_a_variable_is_integrated_along_with_the_leaps():
    text = "variable W\nW' = I - W\ninit I = 1e12\nI -> R : 0.5*I\noutput days = cumulative(I)"
    runs = Sampled(text, 3, "tau", times=[4])
    np.testing.assert_allclose(runs["W"], 2e12 * (math.exp(-2) - math.exp(-4)), rtol=1e-3)
    np.testing.assert_allclose(runs["days"], 2e12 * (1 - math.exp(-2)), rtol=1e-3)


def test_an_endless_run_ends_when_nothing_can_happen():
    assert (Sampled("init I = 1e6\nI -> R : I", 5, "tau", times=[math.inf])["R"] == 1e6).all()


IMPORTED = "-> I{0} : 0.01{1}\n-> I{0} : 0.18*I{0}\nI{0} -> R : 0.2*I{0}\n"
BUSY = "init A = 1e6\n-> A : 100\nA -> : 1e-4*A\n"
TOWNS = "index town = 1 to 40\ncompartment A, R, I[town]\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    "text, towns, swing, runs",
    [
        (IMPORTED.format("", ""), 1, 0, 20_000),
        (BUSY + IMPORTED.format("", ""), 1, 0, 4000),
        (IMPORTED.format("", "*(1 + cos(t/58))"), 1, 1, 2000),
        (BUSY + TOWNS + IMPORTED.format("[town]", ""), 40, 0, 150),
    ],
    ids=["alone", "beside a busy flow", "seasonal", "in many towns"],
)
def test_rare_importations_with_one_distant_reporting_time(text, towns, swing, runs):
    def slopes(t, y):
        return 0.01 * (1 + swing * math.cos(t / 58)) - 0.02 * y[0], 0.2 * y[0]

    mean = solve_ivp(slopes, (0, 365), [0, 0], rtol=1e-9).y[1, -1]
    assert_mean(Sampled(text, runs, "tau", times=[365])["R"][:, 0], towns * mean)


def test_a_rare_departure_switches_a_rate_on_at_its_own_time():
    text = BUSY + "init G = 1\nG -> : 0.01*G\n-> X : 50*(1 - G)"
    found = Sampled(text, 20_000, "tau", times=[20])["X"][:, 0]
    assert_mean(found, 50 * (20 + 100 * math.expm1(-0.2)))
