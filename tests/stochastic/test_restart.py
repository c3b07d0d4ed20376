"""Runs that begin at a given time and state, against the exact laws of unbroken runs."""

import math

import numpy as np
import pytest
from chance import assert_drawn_from, assert_mean
from scipy import stats
from scipy.linalg import expm

from compartmentc import language
from compartmentc.diagnostics import ComputationError
from compartmentc.engine.batch import Restart
from compartmentc.model.expressions import Number, Ref
from compartmentc.stochastic.solver import StochasticSolver
from compartmentc.symbolic.program import Probe

both_methods = pytest.mark.parametrize("method", ["gillespie", "tau"])

DEATH = "time 0 to 10\ncompartment A\ninit A = 40\ndeath: A -> : {}\n"


class Process:
    def __init__(self, text, method="gillespie", dt=None, probes=()):
        self.solver = StochasticSolver(language.parse(text), probes, method == "tau", dt)

    def run(self, times, runs, restart=None, seed=1):
        runs = range(runs) if isinstance(runs, int) else runs
        times, overrides = np.array(times, dtype=float), self.solver.slots.overrides()
        return self.solver.solve(times, overrides, seed, runs, restart=restart, keep_final=True)

    def in_pieces(self, times, runs):
        """A restart at every time, all with one seed. By run, time and column."""
        rows, restart = [], None
        for time in times:
            batch = self.run([time], runs, restart)
            rows.append(batch.values)
            restart = batch.final
        return np.concatenate(rows, axis=1)

    def column(self, values, name):
        return values[..., self.solver.spans[name].start]


@both_methods
def test_pure_death_in_pieces_obeys_chapman_kolmogorov(method):
    survivors = Process(DEATH.format("0.3*A"), method).in_pieces([0, 1, 2, 3, 4], 20_000)[..., 0]
    for time in range(1, 5):
        assert_drawn_from(survivors[:, time], stats.binom(40, math.exp(-0.3 * time)))


@both_methods
def test_the_pieces_of_a_poisson_process_are_independent_under_one_seed(method):
    counts = Process("compartment A\n-> A : 5", method).in_pieces([1, 2, 3], 20_000)[..., 0]
    increments = np.diff(counts, prepend=0)
    assert np.abs(np.corrcoef(increments.T) - np.eye(3)).max() < 4 / math.sqrt(20_000)
    assert_drawn_from(counts[:, -1], stats.poisson(15))


@pytest.mark.parametrize(("method", "dt"), [("gillespie", None), ("tau", 0.02)])
def test_each_run_has_its_own_time_and_state(method, dt):
    """Immigration and death: the survivors are binomial, and the newcomers Poisson."""
    starts = [(0.5, 0), (2.0, 30), (2.0, 7)]
    t0, y0 = np.tile(starts, (6000, 1)).T
    process = Process(DEATH.format("0.5*A") + "-> A : 4", method, dt)
    counts = process.run([3], len(t0), Restart(t0, y0[:, None])).values[:, 0, 0]
    for group, (time, count) in enumerate(starts):
        p, k = math.exp(-0.5 * (3 - time)), np.arange(100)
        pmf = np.convolve(stats.binom.pmf(k, count, p), stats.poisson.pmf(k, 8 * (1 - p)))[:100]
        assert_drawn_from(counts[group::3], stats.rv_discrete(values=(k, pmf / pmf.sum())))


def test_an_epidemic_in_pieces_solves_the_master_equation():
    """SIS among 12, with a rate that a condition on the state halves."""
    text = "compartment S, I\ninit S = 10\ninit I = 2\nI -> S : I\n"
    text += "S -> I : (0.1 if I >= 5 else 0.2)*S*I"
    k = np.arange(13)
    generator = np.diag((np.where(k >= 5, 0.1, 0.2) * (12 - k) * k)[:-1], 1) + np.diag(k[1:], -1)
    pmf = expm(2 * (generator - np.diag(generator.sum(axis=1))))[2]
    infected = Process(text).in_pieces([0.3, 0.7, 1.5, 2], 20_000)[:, -1, 1]
    assert_drawn_from(infected, stats.rv_discrete(values=(k, pmf / pmf.sum())))


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize(
    ("rate", "more", "hazard"),
    [
        ("0.1*t*A", "", 0.05 * 4**2),
        ("(0.1 if t < 2 else 0.4)*A", "", 0.1 * 2 + 0.4 * 2),
        ("(0.1 if t < 2.5 else 0.4)*A", "", 0.1 * 2.5 + 0.4 * 1.5),
        ("0.1*floor(t)*A", "", 0.1 * (1 + 2 + 3)),
        ("x*A", "variable x\ninit x = 0.5\nx' = -0.5*x", 1 - math.exp(-2)),
        ("0.05*cumulative(2)*A", "", 0.05 * 4**2),
    ],
)
def test_rates_that_change_keep_their_cumulative_hazard(method, rate, more, hazard):
    values = Process(DEATH.format(rate) + more, method).in_pieces([1, 2, 3, 4], 4000)
    assert_drawn_from(values[:, -1, 0], stats.binom(40, math.exp(-hazard)))


def test_a_variable_goes_on_from_its_given_value():
    process = Process(DEATH.format("0") + "variable x\ninit x = 1\nx' = -x")
    values = process.run([5], 2, Restart(3.0, np.array([[1, 2.0], [1, -4.0]]))).values
    assert values[:, 0, 1] == pytest.approx(np.array([2, -4]) * math.exp(-2), rel=1e-8)


TRANSFERS = """
time 0 to 2
compartment A, B, C
at 0: -> A : 1
at 0.3: -> A : 10
at 1: -> A : 100
every 0.1 from 0: -> B : 1
-> C : {}
"""


@both_methods
@pytest.mark.parametrize("rate", ["3", "3*t"])
@pytest.mark.parametrize(
    "times",
    [
        [0, 0, 0.3, 0.3, 1, 2],
        [0.25, 3 * 0.1, 0.7, 0.1 * 7, 1 - 1e-15, 2],
        [0.3 - 1e-9, 0.3 + 1e-9, 1.05, 2],
        np.arange(21) * 0.1,
    ],
)
def test_transfers_are_neither_repeated_nor_lost(method, rate, times):
    values = Process(TRANSFERS.format(rate), method).in_pieces(times, 20)
    t = np.round(times, 12)
    assert (values[..., 0] == 1 + 10 * (t >= 0.3) + 100 * (t >= 1)).all()
    assert (values[..., 1] == 1 + np.floor(np.round(10 * t, 10))).all()


@both_methods
def test_runs_that_begin_at_different_times_get_the_transfers_after_their_own(method):
    t0 = np.tile([1.0, 0.0, 0.35, 0.35, 1.95, 0.3], 7)
    values = Process(TRANSFERS.format(3), method).run([2], 42, Restart(t0, np.zeros(3))).values
    assert values[:, 0, 0].tolist() == [0, 110, 100, 100, 0, 100] * 7
    assert values[:, 0, 1].tolist() == [10, 20, 17, 17, 1, 17] * 7


@both_methods
def test_a_transfer_takes_its_share_of_the_given_state(method):
    process = Process(DEATH.format("0") + "every 2 from 1: A -> : A/2", method)
    values = process.run([3, 4, 5, 7], 2, Restart(3.0, np.array([[64], [8]]))).values
    assert values[..., 0].tolist() == [[64, 64, 32, 16], [8, 8, 4, 2]]


@both_methods
def test_the_state_stands_still_until_the_start_of_the_model(method):
    text = "time 0 to 10 start 2\ncompartment A, B\nA -> : 0.5*A\nevery 1 from 0: -> B : 1"
    process, y0 = Process(text, method), np.array([30, 0])
    values = process.run([1, 2, 4], 5000, Restart(0.5, y0)).values
    assert (values[:, :2, 0] == 30).all()
    assert (values[..., 1] == [0, 1, 3]).all()
    assert_drawn_from(values[:, 2, 0], stats.binom(30, math.exp(-1)))
    assert (process.run([4], 3, Restart(2.0, y0)).values[..., 1] == 2).all()


@both_methods
@pytest.mark.parametrize("rate", ["0.3*A", "0.06*t*A"])
def test_counts_of_events_are_carried_over(method, rate):
    text = DEATH.format(rate) + "output new = incidence(death)\noutput dead = cumulative(death)\n"
    process = Process(text + "output late = cumulative(death if t >= 2 else 0)", method)
    values = process.in_pieces([0, 1, 2, 3, 4], 200)
    alive, new, dead, late = (process.column(values, x) for x in ("A", "new", "dead", "late"))
    assert (dead == 40 - alive).all()
    assert (new[:, 1:] == -np.diff(alive)).all()
    assert (late[:, -1] == alive[:, 2] - alive[:, -1]).all()


def test_an_integral_over_time_is_carried_over():
    process = Process(DEATH.format("0.3*A") + "output days = cumulative(A)")
    days = process.column(process.in_pieces([1, 2.5, 4], 5000), "days")
    assert_mean(days, 40 * (1 - np.exp(-0.3 * np.array([1, 2.5, 4]))) / 0.3)


@both_methods
def test_an_incidence_may_begin_at_t0_to_within_round_off(method):
    process = Process(DEATH.format("3*A") + "output new = incidence(death, 0.1)", method)
    values = process.run([0.3], 100, Restart(0.2, np.array([25]))).values[:, 0]
    assert (values[:, 1] == 25 - values[:, 0]).all()


@both_methods
def test_what_reads_an_initial_value_keeps_the_original(method):
    text = "compartment A, B\nparam n = 40\ninit A = n\ninit B = 2*A\n-> B : n\noutput x = A/n"
    values = Process(text, method).run([2], 5000, Restart(1.0, np.array([10, 0]))).values[:, 0]
    assert (values[:, 2] == 0.25).all()
    assert_drawn_from(values[:, 1], stats.poisson(40))


def test_the_dependency_graph_starts_from_the_given_state():
    text = "index stage = 1 to 1500\ncompartment A[stage]\ninit A[1] = 50\n"
    process = Process(text + "A[stage] -> A[stage+1] : 2*A[stage]\nevery 1 from 0: -> A[1500] : 1")
    y0 = np.where(np.arange(1500) == 700, 20, 0)
    values = process.run([3.5], 400, Restart(2.0, y0)).values[:, 0]
    assert process.solver._prepared[1].graph is not None
    assert not values[:, :700].any()
    assert_mean(values[:, 700:708], 20 * stats.poisson.pmf(np.arange(8), 3))
    assert (values[:, -1] == 1).all()


@both_methods
def test_a_run_is_determined_by_the_seed_and_its_number(method):
    process = Process(TRANSFERS.format("30"), method)
    t0, y0 = np.linspace(0, 1, 40), np.arange(120).reshape(40, 3)
    whole = process.run([2], 40, Restart(t0, y0)).values
    assert (
        process.run([2], range(33, 38), Restart(t0[33:38], y0[33:38])).values == whole[33:38]
    ).all()
    assert (process.run([2], 40, Restart(t0, y0), seed=2).values != whole).any()


def test_a_restart_may_go_on_until_no_event_can_happen():
    batch = Process(DEATH.format("A")).run([math.inf], 4000, Restart(3.0, np.array([1])))
    assert (batch.event_counts == 1).all()
    assert_drawn_from(batch.last_events, stats.expon(3))


@pytest.mark.parametrize(
    ("t0", "y0", "message"),
    [
        (1, [5], "y0 must have 2 columns"),
        (3, [5, 0], "no later than the first time"),
        (math.nan, [5, 0], "t0 must be finite"),
        (1, [[5, 0], [2.5, 0]], "A is 2.5 in row 1 of y0, but must be a whole number"),
        (1, [-1, 0], "A is -1 in row 0"),
        (1, [math.inf, 0], "A is inf in row 0"),
        (1, [5, math.nan], "x is nan in row 0 of y0, but must be finite"),
        (1, [[5, 0]] * 3, "broadcast"),
        (1.5, [5, 0], "the incidence in new at 2"),
    ],
)
def test_a_restart_that_cannot_be_made_is_refused(t0, y0, message):
    process = Process(DEATH.format("A") + "variable x\nx' = 1\noutput new = incidence(death)")
    with pytest.raises(ValueError, match=message):
        process.run([2], 2, Restart(t0, np.array(y0)))


@pytest.mark.parametrize("kind", ["peak", "first_time", "value_at"])
def test_probes_of_the_whole_run_are_refused_by_name(kind):
    probe = Probe("top", kind, Ref("A"), time=Number(1.0) if kind == "value_at" else None)
    with pytest.raises(ValueError, match="cannot carry over the probe top"):
        Process(DEATH.format("A"), probes=[probe]).run([2], 1, Restart(1.0, np.array([5])))


def test_too_many_past_transfers_fail_as_they_would_in_an_unbroken_run(monkeypatch):
    monkeypatch.setattr("compartmentc.stochastic.solver.MAX_STEPS", 1e4)
    with pytest.raises(ComputationError, match="E655"):
        Process(TRANSFERS.format(3)).run([1e4], 1, Restart(9999.0, np.zeros(3)))
