"""Solve the text of a model with the engine alone."""

import numpy as np

from compartmentc import language
from compartmentc.engine.solver import Accuracy, Solver
from compartmentc.engine.times import reporting_times


class Solved:
    def __init__(self, text, params=None, times=None, by=(), probes=(), folder=None, **accuracy):
        spec = language.parse(text, folder=folder)
        slots = Solver(spec).slots
        self.by = list(by)
        self.solver = Solver(spec, probes=probes, varied=[slots.find(name) for name in by])
        self.t = reporting_times(spec, times=times)
        self.batch = self.solver.solve(
            self.t, slots.overrides(params), accuracy=Accuracy(**accuracy)
        )
        self.batch.check()
        self.values = self.batch.values[0]

    def __getitem__(self, name):
        return self.values[:, self.solver.columns.index(name)]

    def derivative(self, name, by):
        return self.batch.derivatives[0, self.by.index(by), :, self.solver.columns.index(name)]


def central_differences(solver, times, given, slots, values, step=1e-5):
    """The derivative of every column by each slot, from runs on either side of `values`."""
    shifts = np.diag(step * np.abs(values))
    batch = solver.solve(
        times, given, slots, np.vstack([values + shifts, values - shifts]), accuracy=Accuracy(1e-12)
    )
    batch.check()
    above, below = np.split(batch.values, 2)
    return (above - below) / (2 * np.diag(shifts))[:, None, None]
