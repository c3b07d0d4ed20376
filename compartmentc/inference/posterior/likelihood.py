"""The likelihood without gradients, and the distributions of the observations at any times."""

import numpy as np

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.engine.solver import Accuracy, Batch
from compartmentc.inference.data import ObservedSeries
from compartmentc.inference.noise import omits_sd, residual_sd
from compartmentc.inference.problem import Problem
from compartmentc.inference.search_solver import solvers_for
from compartmentc.standalone.likelihoods import log_densities

_ACCURACY = Accuracy(max_steps=1_000_000)
# Residuals below this share of the data are the solver's error, or the search's.
_EXACT = 1e-6


class Likelihood:
    """An omitted sd takes its best value. Up to a constant, that is also the likelihood
    integrated over the sd with the prior 1/sd.
    """

    def __init__(self, problem: Problem) -> None:
        self._given, self._slots = problem.given, problem.unknowns.slots
        solvers = solvers_for(problem.spec, tuple(self._slots.tolist()))
        self._solver = solvers.plain
        self.series = problem.dataset.series
        self.times = np.unique(np.concatenate([each.times for each in self.series]))
        self._moments = {each: np.searchsorted(self.times, each.times) for each in self.series}

        self.columns: list[int] = []
        self._kept: dict[ObservedSeries, slice] = {}
        for each in self.series:
            starts = solvers.first_columns(each.observation)
            self._kept[each] = slice(len(self.columns), len(self.columns) + len(starts))
            self.columns += [start + each.turn for start in starts]

        self.tried = self.failed = 0
        self.first_failure: Diagnostic | None = None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        batch = self.solve(points, self.times)
        self.tried += len(points)
        self.failed += len(batch.failures)
        if batch.failures and self.first_failure is None:
            self.first_failure = batch.failures[next(iter(batch.failures))]

        total = np.zeros(len(points))
        for each, arguments in self._at_rows(batch).items():
            densities = log_densities(each.observation.family, each.values, list(arguments))
            with np.errstate(all="ignore"):
                total += densities.sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def solve(self, points: np.ndarray, times: np.ndarray) -> Batch:
        return self._solver.solve(
            times, self._given, self._slots, points, accuracy=_ACCURACY, columns=self.columns
        )

    def arguments(self, batch: Batch) -> dict[ObservedSeries, np.ndarray]:
        """Those of each series' distribution, as [argument, run, time]."""
        by_column = np.moveaxis(batch.values, 2, 0)
        return {each: by_column[kept] for each, kept in self._kept.items()}

    def arguments_at_rows(self, points: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        return self._at_rows(self.solve(points, self.times))

    def omitted_sds(self, points: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        """The best value of each, as [run, 1]. An exact fit would have all the posterior."""
        sds = {}
        for each, arguments in self.arguments_at_rows(points).items():
            family = each.observation.family
            if omits_sd(family, list(arguments)):
                sds[each] = residual_sd(family, each.values, arguments[0])
                size = 1.0 if family == "lognormal" else np.abs(each.values).max()
                if (sds[each] <= _EXACT * size).any():
                    message = f"the model can fit {each.name} exactly, so its sd has no posterior"
                    hint = "Give the observation an sd: a number, or a parameter with a prior."
                    raise refuse("E481", message, each.observation.place, hint)
        return sds

    def _at_rows(self, batch: Batch) -> dict[ObservedSeries, np.ndarray]:
        return {x: y[:, :, self._moments[x]] for x, y in self.arguments(batch).items()}
