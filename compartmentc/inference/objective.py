"""The likelihood of the data as a function of the unknowns, solved many points at a time."""

import numpy as np

from compartmentc.diagnostics import CompartmentcError, fail
from compartmentc.engine.batch import Batch
from compartmentc.engine.solver import Accuracy, Solver
from compartmentc.inference.data import Dataset, ObservedSeries
from compartmentc.inference.search_solver import ExplicitSolver
from compartmentc.inference.unknowns import Unknowns
from compartmentc.model.spec import Spec
from compartmentc.standalone.likelihoods import Score, log_densities, score_series, total_score
from compartmentc.symbolic.program import Probe

# Tight enough that the solver's error does not show in six digits of an estimate.
_RTOL = 1e-9
_PATIENT = Accuracy(rtol=_RTOL, max_steps=1_000_000)
# The search tries absurd values, and must not spend minutes on one of them.
_BASIC_STEPS = 3000
_STEPS_FOR_EACH_REPORT = 20
_MOST_NUMBERS_AT_ONCE = 20_000_000


class Objective:
    def __init__(self, spec: Spec, data: Dataset, unknowns: Unknowns, given: np.ndarray) -> None:
        self._given = given
        self._slots = unknowns.slots.tolist()
        self.times = np.unique(np.concatenate([series.times for series in data.series]))

        probes = [
            Probe(_probe_name(observation.name, position), "series", argument, observation.loops)
            for observation in spec.observations
            for position, argument in enumerate(observation.arguments)
        ]
        self._solver = Solver(spec, outputs=False, probes=probes, varied=self._slots)
        self._explicit = ExplicitSolver(spec, probes, self._slots)

        self._columns: list[int] = []
        self._kept: dict[ObservedSeries, range] = {}
        for series in data.series:
            name, count = series.observation.name, len(series.observation.arguments)
            self._kept[series] = range(len(self._columns), len(self._columns) + count)
            spans = (self._solver.spans[_probe_name(name, position)] for position in range(count))
            self._columns += [span.start + series.turn for span in spans]
        self._moments = {each: np.searchsorted(self.times, each.times) for each in data.series}

        reports = (self.times[-1] - spec.clock.begin) / spec.clock.step + len(self.times)
        steps = _BASIC_STEPS + _STEPS_FOR_EACH_REPORT * min(reports, 1e6)
        self._hurried = Accuracy(rtol=_RTOL, max_steps=int(steps))
        # Until it is set, a run that is stiff or long counts as failed.
        self.is_patient = False

    def __call__(self, points: np.ndarray, rows: np.ndarray | None = None) -> Score:
        per_run = (1 + len(self._slots)) * len(self.times) * len(self._columns)
        most = max(1, _MOST_NUMBERS_AT_ONCE // per_run)
        parts = [self._score(points[first : first + most]) for first in range(0, len(points), most)]
        return Score(*map(np.concatenate, zip(*parts, strict=True)))

    def arguments(self, point: np.ndarray, times: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        """The arguments of each series' distribution at one point, as [argument, time]."""
        batch = self._solve(point[None], times, is_patient=True)
        batch.check()
        return {series: batch.values[0].T[kept] for series, kept in self._kept.items()}

    def why_impossible(self, point: np.ndarray) -> CompartmentcError:
        """Explain a point with no likelihood. If its run fails, that failure is raised."""
        opening = "no values were found under which the data are possible"
        for series, arguments in self.arguments(point, self.times).items():
            family, arguments = series.observation.family, arguments[:, self._moments[series]]
            for at, value in enumerate(series.values):
                here = arguments[:, at : at + 1]
                if not np.isfinite(log_densities(family, np.array([value]), list(here))).all():
                    law = f"{family}({', '.join(f'{x:.6g}' for x in here[:, 0])})"
                    message = f"{opening}: {series.name} is {value:.10g} where the model has {law}"
                    hint = "Check the initial values, the start of the run and the bounds."
                    return fail("E445", message, series.place(at), hint)
        hint = "The derivatives are not finite. Look for a root or a power of zero."
        return fail("E445", opening, hint=hint)

    def _solve(self, points: np.ndarray, times: np.ndarray, is_patient: bool) -> Batch:
        solver, accuracy = (
            (self._solver, _PATIENT) if is_patient else (self._explicit, self._hurried)
        )
        return solver.solve(
            times, self._given, self._slots, points, accuracy=accuracy, columns=self._columns
        )

    def _score(self, points: np.ndarray) -> Score:
        batch = self._solve(points, self.times, self.is_patient)
        assert batch.derivatives is not None
        scores = []
        for series, kept in self._kept.items():
            moments = self._moments[series]
            arguments = [batch.values[:, moments, column] for column in kept]
            derivatives = [batch.derivatives[:, :, moments, column] for column in kept]
            family = series.observation.family
            scores.append(score_series(family, series.values, arguments, derivatives))
        return total_score(scores)


def _probe_name(observation: str, position: int) -> str:
    return f"{observation}'argument{position}"
