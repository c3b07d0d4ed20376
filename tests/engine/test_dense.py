"""A stored dense solution gives the state at any time after the run."""

import math

import numpy as np
import pytest
from every_solver import loop_of
from numpy.testing import assert_allclose, assert_array_equal
from random_models import random_model

from compartmentc import language
from compartmentc.engine.solver import Solver

LOOPS = ("compiled", "lanes", "numpy", "implicit")

EVENTS = """
time 0 to 3 start 0.5
param g = 1
init I = 1
I -> R : (g if I > 0.5 else 2*g)*I
every 0.5 from 2.5: -> I : 0.125
output total = cumulative(I)
"""


def exact(t, g):
    elapsed = np.maximum(t - 0.5, 0)
    first = np.where(g * elapsed < math.log(2), np.exp(-g * elapsed), 2 * np.exp(-2 * g * elapsed))
    return first + sum(np.where(t >= x, 0.125 * np.exp(-2 * g * (t - x)), 0) for x in (2.5, 3))


def solve(loop, text, times, values=((),), slots=(), varied=(), **options):
    solver = Solver(language.parse(text), varied=varied)
    with loop_of(loop):
        return solver.solve(times, solver.slots.overrides(), slots, values, **options)


@pytest.mark.parametrize("varied", [[], [0, 1]])
@pytest.mark.parametrize("loop", LOOPS)
def test_against_a_closed_form_with_a_late_start_a_crossing_and_transfers(loop, varied):
    rates = np.linspace(0.8, 2, 19 if loop == "lanes" else 1)
    batch = solve(loop, EVENTS, [3], rates[:, None], [0], varied, dense=True)
    assert batch.stiff.all() == (loop == "implicit")
    t = np.r_[np.random.default_rng(0).uniform(0, 3, 300), 0, 0.5, 2.5 - 1e-9, 2.5, 3 - 1e-9, 3]
    for g, solution in zip(rates, batch.dense, strict=True):
        assert_allclose(solution(t)[:, 0], exact(t, g), rtol=2e-6)
        # The last column is the cumulative.
        assert solution(0.75)[2] == pytest.approx((1 - math.exp(-g / 4)) / g, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loop", LOOPS)
def test_it_equals_the_rows_at_output_times_and_changes_nothing(loop, seed):
    text = random_model(seed, switches=True)
    spec = language.parse(text)
    times = np.linspace(0, spec.clock.end, 81)
    values = np.linspace(0.2, 0.9, 21 if loop == "lanes" else 1)[:, None]
    plain = solve(loop, text, times, values, [0])
    dense = solve(loop, text, times, values, [0], dense=True)
    assert plain.dense is None
    assert_array_equal(dense.values, plain.values)
    states = len(spec.state_names)
    for rows, solution in zip(plain.values, dense.dense, strict=True):
        assert_array_equal(solution(times)[:, :states], rows[:, :states])


@pytest.mark.parametrize("runs", [1, 5])
def test_a_long_run_and_one_that_is_solved_again_for_its_trough(runs):
    text = "time 0 to 100\nparam g = 5\ninit I = 1\nI -> : g*I\n-> I : (2*g*I if t > 50 else 0)"
    rates = np.linspace(5, 0.1, runs)
    batch = solve("compiled", text, [100], rates[:, None], [0], dense=True)
    t = np.linspace(0, 100, 777)
    for g, solution in zip(rates, batch.dense, strict=True):
        assert_allclose(solution(t)[:, 0], np.exp(g * (np.abs(t - 50) - 50)), rtol=1e-5)


def test_stiff_failed_and_plain_runs_share_a_batch():
    text = "time 0 to 10\nparam k = 1\ninit A = 1\nA -> B : k*A\nB -> A : sqrt(k*k*k/abs(k))*B"
    batch = solve("compiled", text, [10], [[1], [1e7], [-1], [2]], [0], dense=True)
    assert batch.stiff.tolist() == [False, True, False, False]
    assert batch.dense[2] is None
    t = np.geomspace(1e-9, 10, 200)
    for run, k in ((0, 1), (1, 1e7), (3, 2)):
        assert_allclose(batch.dense[run](t)[:, 0], (1 + np.exp(-2 * k * t)) / 2, rtol=1e-6)


def test_a_run_that_ends_before_its_start_stays_as_it_is():
    (solution,) = solve("compiled", EVENTS, [0.25], dense=True).dense
    assert solution([0, 0.25]).tolist() == [[1, 0, 0]] * 2


@pytest.mark.parametrize("t", [3.001, math.nan, -math.inf])
def test_it_does_not_extrapolate(t):
    (solution,) = solve("compiled", EVENTS, [3], dense=True).dense
    with pytest.raises(ValueError, match="known only"):
        solution([1, t])
