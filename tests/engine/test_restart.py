"""A run that is stopped and restarted agrees with the uninterrupted run."""

import math

import numpy as np
import pytest
from every_solver import loop_of
from numpy.testing import assert_allclose, assert_array_equal
from random_models import random_model

from compartmentc import language
from compartmentc.engine.batch import Restart
from compartmentc.engine.solver import Accuracy, Solver
from compartmentc.model.expressions import Number, Ref
from compartmentc.symbolic.program import Probe

LOOPS = ("compiled", "lanes", "numpy", "implicit")

EVERYTHING = """
time 0 to 3 step 0.1 start 0.2
param beta = 4
variable waning
init waning = 1
waning' = -0.1*waning
init S = 990
init I = S/99
infection: S -> I : (beta if S > 850 else beta/2)*waning*S*I/1000
I -> R : (1 if mod(t, 1) < 0.5 else 1.5)*I
S -> V : 1e-4*cumulative(infection)*S
at 1: S -> V : 0.1*S
at 0.1: -> Early : 1
every 0.1 from 0: -> Ticks : 1
every 0.7 from 0.2: R -> S : 0.5*R
output total = cumulative(infection)
output cases = incidence(infection)
"""


def solver_of(text, **options):
    solver = Solver(language.parse(text), **options)

    def solve(times, *arguments, **options):
        return solver.solve(times, solver.slots.overrides(), *arguments, **options)

    solve.columns = solver.columns
    return solve


# Before the start, at it, at 3*0.1, between transfers, at two at once, and just beside them.
@pytest.mark.slow
@pytest.mark.parametrize("t1", [0.1, 0.2, 0.3, 0.55, 1, 1 - 1e-9, 1 + 1e-9, 1 - 5e-14])
@pytest.mark.parametrize("loop", LOOPS)
def test_with_transfers_switches_and_integrals(loop, t1):
    solve = solver_of(EVERYTHING)
    runs = [0], np.linspace(3, 5, 18 if loop == "lanes" else 1)[:, None]
    times = np.arange(math.ceil(10 * t1 - 1e-9) + 1, 31) / 10
    whole = solve(times, *runs)
    with loop_of(loop):
        first = solve([t1], *runs, keep_final=True)
        second = solve(times, *runs, restart=first.final)
    second.check()
    assert_allclose(second.values, whole.values, rtol=2e-6)
    # One at each tenth from the start, and none from before it.
    assert_array_equal(second.values[0, :, solve.columns.index("Ticks")], np.round(10 * times) - 1)
    assert not second.values[..., solve.columns.index("Early")].any()


@pytest.mark.parametrize("seed", range(4))
def test_a_chain_of_restarts_in_random_models(seed):
    text = random_model(seed, switches=True)
    solve = solver_of(text, outputs=False)
    times, accuracy = np.linspace(0, language.parse(text).clock.end, 13), Accuracy(1e-11)
    whole, restart = solve(times, accuracy=accuracy), None
    for t, row in zip(times, whole.values[0], strict=True):
        leg = solve([t], restart=restart, keep_final=True, accuracy=accuracy)
        assert_allclose(leg.values[0, 0], row, rtol=1e-7, atol=1e-9)
        restart = leg.final


DECAY = "time 0 to 9\nparam g = 1\ninit I = 1\nI -> : g*I\nevery 2 from 0: -> I : 1"


@pytest.mark.parametrize("loop", ["compiled", "numpy", "implicit"])
def test_each_run_has_its_own_time_state_and_values(loop):
    t0, y0, g = np.linspace(0, 4, 5), np.arange(5.0)[:, None], np.linspace(0.1, 0.5, 5)
    with loop_of(loop):
        batch = solver_of(DECAY)([5], [0], g[:, None], restart=Restart(t0, y0), dense=True)
    doses = sum(np.where(t > t0, np.exp(-g * (5 - t)), 0) for t in (2, 4))
    assert_allclose(batch.values[:, 0, 0], y0[:, 0] * np.exp(-g * (5 - t0)) + doses, rtol=1e-6)
    assert batch.dense[2](2).tolist() == [2]
    with pytest.raises(ValueError, match="known only from 2 to 5"):
        batch.dense[2](1.9)


def test_initial_values_are_still_those_of_the_model():
    # The only way for a rate to read an initial value: a variable that keeps it.
    solve = solver_of("time 0 to 2\ninit I = 8\nvariable I0\ninit I0 = I\nI0' = 0\nI -> R : I0/4")
    second = solve([2], restart=solve([1], keep_final=True).final)
    assert_allclose(second.values[0, 0], [4, 4, 8])


def test_a_restart_in_a_deep_trough_returns_on_time():
    solve = solver_of("time 0 to 100\ninit I = 1\nI -> : 5*I\n-> I : (10*I if t > 50 else 0)")
    first = solve([45], keep_final=True)
    assert_allclose(first.final.y0, math.exp(-225), rtol=1e-5)
    assert_allclose(solve([100], restart=first.final).values, 1, rtol=1e-5)
    assert first.diagnostics == ()


def test_a_final_state_that_is_too_low_to_resolve_draws_a_warning():
    batch = solver_of("time 0 to 50\ninit I = 1\nI -> : 30*I")([50], keep_final=True)
    (warning,) = batch.diagnostics
    assert warning.code == "W627"
    assert warning.message.startswith("I ends lower")


def test_a_bad_state_fails_its_own_run():
    batch = solver_of(DECAY)([1], restart=Restart(0.5, [[1], [math.nan], [-1]]), keep_final=True)
    assert batch.values[0, 0, 0] == pytest.approx(math.exp(-0.5))
    assert [each.code for each in batch.failures.values()] == ["E608", "E606"]
    assert np.isnan(batch.final.y0[1:]).all()


@pytest.mark.parametrize(
    ("options", "restart", "words"),
    [
        ({}, Restart(0.5, [[1, 2]]), "y0 must have 1 columns"),
        ({}, Restart(3.5, [[1]]), "no later than the first time"),
        ({}, Restart(math.nan, [[1]]), "t0 must be finite"),
        ({}, Restart(1.5, [[1]]), "the incidence in cases at 3"),
        ({"varied": [0]}, Restart(0.5, [[1]]), "the sensitivity to g"),
        ({"probes": [Probe("top", "peak", Ref("I"))]}, Restart(0.5, [[1]]), "the probe top"),
        (
            {"probes": [Probe("then", "value_at", Ref("I"), time=Number(0.1))]},
            Restart(0.5, [[1]]),
            "the probe then",
        ),
    ],
)
def test_what_cannot_be_carried_over_is_refused_by_name(options, restart, words):
    solve = solver_of(DECAY + "\noutput cases = incidence(I, 2)", **options)
    with pytest.raises(ValueError, match=words):
        solve([3, 4], restart=restart)
