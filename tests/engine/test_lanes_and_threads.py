"""A run gives the same bits however it is solved."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from random_models import random_model

from compartmentc import language
from compartmentc.engine.dispatch import Dispatcher
from compartmentc.engine.solver import Solver
from compartmentc.engine.times import reporting_times
from compartmentc.model.expressions import Label, Ref
from compartmentc.symbolic.program import Probe


def numbers(batch, runs):
    parts = [batch.values, batch.derivatives, batch.steps, *batch.summaries.values()]
    return np.concatenate([part[runs].ravel() for part in parts if part is not None])


@pytest.mark.parametrize("seed", range(8))
def test_alone_in_lanes_and_in_numpy(seed, monkeypatch):
    spec = language.parse(random_model(seed, switches=True))
    first = Ref("B", tuple(Label(0) for _ in spec.dimensions))
    solver = Solver(spec, probes=[Probe("top'", "peak", first)], varied=[0] * (seed % 2))
    slots = [int(solver.slots.find(name)) for name in ("a", "b", "onset")]
    draws = np.random.default_rng(seed).uniform([0.2, 0.2, 1], [0.9, 0.9, 4], (37, 3))
    given, times = solver.slots.overrides(), reporting_times(spec)

    together = solver.solve(times, given, slots, draws)
    together.check()
    shuffled = solver.solve(times, given, slots, draws[::-1])
    assert_array_equal(numbers(shuffled, slice(None, None, -1)), numbers(together, slice(None)))
    assert_array_equal(
        numbers(solver.solve(times, given, slots, draws[36:]), 0), numbers(together, 36)
    )

    monkeypatch.setattr(Dispatcher, "kernels_for", lambda *_: None)
    monkeypatch.setattr(Dispatcher, "numpy_seconds", -1e9)
    assert_array_equal(
        numbers(solver.solve(times, given, slots, draws[5:6]), 0), numbers(together, 5)
    )


def test_the_number_of_threads_changes_nothing():
    solver = Solver(language.load("sir"))
    draws = np.random.default_rng(1).uniform(0.05, 0.2, (3001, 1))
    arguments = np.arange(50.0), solver.slots.overrides(), [int(solver.slots.find("beta"))], draws
    one, three = (solver.solve(*arguments, threads=count).values for count in (1, 3))
    assert_array_equal(one, three)
    assert len(np.unique(one[:, -1, 0])) == 3001


def test_memory_is_the_output_plus_a_constant():
    solver = Solver(language.load("sir"))
    given, slots = solver.slots.overrides(), [int(solver.slots.find("beta"))]

    def overhead(runs):
        draws = np.full((runs, 1), 0.1)
        tracemalloc.start()
        batch = solver.solve(np.arange(161.0), given, slots, draws, columns=[1], threads=1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak - batch.values.nbytes

    overhead(100)
    assert overhead(30_000) - overhead(3_000) < 50 * 27_000
