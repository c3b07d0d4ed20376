"""The loop takes any method with the `Method` interface."""

import ast
import math
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from compartmentc import language
from compartmentc.engine import stepper
from compartmentc.engine.solver import Accuracy, Solver
from compartmentc.engine.stepper import tsit5
from compartmentc.engine.stepper.basics import evaluate
from compartmentc.engine.stepper.method import scaled_error


class BogackiShampine:
    """The pair 3(2) of Bogacki and Shampine (1989), with the cubic Hermite interpolant."""

    ORDER, CONTROLS_STEP = 3, False

    def attempt(self, ws):
        def f(c, y):
            dydt = np.zeros_like(y)
            evaluate(ws, ws.rates, ws.t + c * ws.h, y, dydt)
            return dydt

        h, y, k1 = ws.h, ws.y, ws.f
        k2 = f(1 / 2, y + h / 2 * k1)
        k3 = f(3 / 4, y + 3 / 4 * h * k2)
        increment = h * (2 / 9 * k1 + 1 / 3 * k2 + 4 / 9 * k3)
        ws.y_new[:] = y + increment
        ws.f_new[:] = k4 = f(1, ws.y_new)
        ws.c1[:], ws.c4[:] = h * k1, 0
        ws.c2[:] = 3 * increment - h * (2 * k1 + k4)
        ws.c3[:] = h * (k1 + k4) - 2 * increment
        error = h * (-5 / 72 * k1 + 1 / 12 * k2 + 1 / 9 * k3 - 1 / 8 * k4)
        return max(scaled_error(ws, i, error[i]).max() for i in range(ws.vectors))

    def stiffness(self, ws):
        return np.float64(0)


# A crossing at t = log(2)/g, where the rate doubles, and a transfer at t = 2.
EVENTS = """
time 0 to 3
param g = 1
init I = 1
I -> R : (g if I > 0.5 else 2*g)*I
at 2: -> I : 0.25
"""
TIMES = np.linspace(0, 3, 500)


def exact(t):
    """I, and its derivative by g."""
    first = np.where(t < math.log(2), np.exp(-t), 2 * np.exp(-2 * t))
    second = np.where(t >= 2, 0.25 * np.exp(-2 * (t - 2)), 0)
    return first + second, -np.where(t < math.log(2), t, 2 * t) * first - 2 * (t - 2) * second


def solve(method, varied=(), text=EVENTS, **accuracy):
    solver = Solver(language.parse(text), varied=varied, method=method)
    return solver.solve(TIMES, solver.slots.overrides(), accuracy=Accuracy(**accuracy))


@pytest.mark.parametrize(("method", "order"), [(BogackiShampine(), 3), (tsit5, 5)])
def test_a_method_shows_its_order_across_events(method, order):
    # So loose a tolerance leaves the step size to max_step.
    steps = [1 / 20, 1 / 40, 1 / 80, 1 / 160]
    values = [solve(method, rtol=0.1, max_step=h).values[0, :, 0] for h in steps]
    errors = np.abs(values - exact(TIMES)[0]).max(axis=1)
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.3)


def test_another_method_gets_step_control_events_and_sensitivities():
    batch = solve(BogackiShampine(), varied=[0], rtol=1e-7)
    value, derivative = exact(TIMES)
    assert_allclose(batch.values[0, :, 0], value, rtol=2e-6)
    assert_allclose(batch.derivatives[0, 0, :, 0], derivative, rtol=2e-6)
    # The estimate is O(h^3), so a thousand times the tolerance takes a tenth of the steps.
    loose = solve(BogackiShampine(), varied=[0], rtol=1e-4)
    assert batch.steps[0] / loose.steps[0] == pytest.approx(10, rel=0.25)


def test_another_method_has_its_failures_explained():
    batch = solve(BogackiShampine(), text="time 0 to 3\ninit S = 2\nS -> V : 1")
    assert batch.failures[0].message == "S is driven below zero at t = 2 by 'S -> V'"


def test_only_tsit5_knows_of_tsit5():
    for path in Path(stepper.__file__).parent.glob("*.py"):
        if path.stem != "tsit5":
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            names = [
                getattr(x, key, None) for x in nodes for key in ("id", "attr", "name", "module")
            ]
            assert not [x for x in names if x and re.search(r"tsit5|^k\d$", x)], path.name


@pytest.mark.parametrize("allow_stiff", [True, False])
def test_stiff_runs_can_be_left_to_fail(allow_stiff):
    spec = language.parse("time 0 to 10\ninit A = 1\nA -> B : 1e7*A\nB -> A : 3e7*B")
    solver = Solver(spec, allow_stiff=allow_stiff)
    batch = solver.solve([0, 10], solver.slots.overrides())
    assert batch.stiff[0]
    if allow_stiff:
        assert_allclose(batch.values[0, -1], [0.75, 0.25])
    else:
        assert "stiff" in batch.failures[0].message
