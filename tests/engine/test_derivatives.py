import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_models import PARAMETERS, random_model
from solving import Solved, central_differences

from compartmentc import language
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.solver import Solver
from compartmentc.engine.times import reporting_times


@pytest.mark.parametrize("seed", range(10))
def test_jacobians_of_random_models_match_finite_differences(seed):
    evaluator = Evaluator(language.parse(random_model(seed)))
    point = evaluator.at(evaluator.slots.overrides())
    state = np.random.default_rng(seed).uniform(1, 100, len(point.initial))
    shifts = 1e-4 * np.eye(len(state))
    for function, exact in ((point.dydt, point.jacobian), (point.flows, point.flow_jacobian)):
        columns = [(function(1.5, state + d) - function(1.5, state - d)) / 2e-4 for d in shifts]
        assert_allclose(exact(1.5, state).toarray(), np.transpose(columns), rtol=1e-6, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_sensitivities_of_random_models_match_finite_differences(seed):
    switches = seed >= 4
    spec = language.parse(random_model(seed, switches))
    plain, times = Solver(spec), reporting_times(spec)
    given = plain.slots.overrides()
    slots = [int(plain.slots.find(name)) for name in PARAMETERS + ("onset",) * switches]
    values = Evaluator(spec).at(given).slot_values[slots]
    given[slots] = values

    exact = Solver(spec, varied=slots).solve(times, given)
    exact.check()
    expected = central_differences(plain, times, given, slots, values)
    assert_allclose(exact.derivatives[0], expected, rtol=1e-5, atol=1e-7 * abs(expected).max())


def test_a_parameter_moves_those_that_follow_it_unless_they_are_set():
    text = "time 0 to 1\nparam a = 2\nparam b = 3*a\n-> X : b"
    follows = Solved(text, by=["a", "b"])
    assert follows.batch.derivatives[0, :, -1, 0] == pytest.approx([3, 1])
    assert Solved(text, {"b": 6}, by=["a"]).derivative("X", "a")[-1] == 0


def test_the_slope_at_a_parameter_of_zero():
    run = Solved("time 0 to 5\nparam v = 0\ninit S = 100\nS -> V : v*S\nV -> W : V", by=["v"])
    assert_allclose(run.derivative("V", "v"), 100 * (1 - np.exp(-run.t)), rtol=1e-6)


def test_kinks_and_roots_of_an_empty_compartment():
    text = """
        time 0 to 2
        param a = 0.5
        param m = 3
        init X = 1
        Z -> : Z^a + sqrt(Z)
        -> X : min(a, 2, m) + max(-a, -m) + abs(-a) + mod(7, m)
    """
    run = Solved(text, by=["a", "m"])
    assert run.derivative("X", "a")[-1] == pytest.approx(2)
    assert run.derivative("X", "m")[-1] == pytest.approx(-4)
    assert not run.derivative("Z", "a").any()
