"""The likelihood of the data as a function of the unknowns, solved many points at a time."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from compartmentc.diagnostics import CompartmentcError, Diagnostic, fail
from compartmentc.engine.batch import Batch
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.engine.solver import Accuracy, Solver
from compartmentc.inference.data import Dataset, ObservedSeries
from compartmentc.inference.parameters import Unknowns
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Observation
from compartmentc.standalone.likelihoods import (
    Score,
    total_score,
)
from compartmentc.symbolic.program import Probe

# MERGED
# The solvers that give the arguments of a model's observations.


class ObservationSolvers:
    """All have the same columns. Each is built when it is first needed."""

    def __init__(self, spec: Spec, varied: tuple[int, ...]) -> None:
        self._spec, self._varied = spec, varied
        self._probes = [
            Probe(_probe_name(observation, position), "series", argument, observation.loops)
            for observation in spec.observations
            for position, argument in enumerate(observation.arguments)
        ]

    @cached_property
    def patient(self) -> Solver:
        return Solver(self._spec, outputs=False, probes=self._probes, varied=self._varied)

    @cached_property
    def explicit(self) -> Solver:
        """For searches, which try absurd values: a stiff run fails at once."""
        return Solver(self._spec, False, self._probes, self._varied, allow_stiff=False)

    @cached_property
    def plain(self) -> Solver:
        """Without derivatives."""
        return Solver(self._spec, outputs=False, probes=self._probes)

    def first_columns(self, observation: Observation) -> list[int]:
        """Where each argument's columns begin."""
        positions = range(len(observation.arguments))
        return [self.patient.spans[_probe_name(observation, each)].start for each in positions]


@lru_cache(maxsize=8)
def solvers_for(spec: Spec, varied: tuple[int, ...]) -> ObservationSolvers:
    """Deriving them takes longer than a small fit, and one model is often fitted many times."""
    return ObservationSolvers(spec, varied)


def _probe_name(observation: Observation, position: int) -> str:
    return f"{observation.name}'argument{position}"


# MERGED

# Tight enough that the solver's error does not show in six digits of an estimate.
_RTOL = 1e-9
_PATIENT = Accuracy(rtol=_RTOL, max_steps=1_000_000)
# Enough to rank points that are far apart.
_ROUGH_RTOL = 1e-4
# The search tries absurd values, and must not spend minutes on one of them.
_BASIC_STEPS = 3000
_STEPS_FOR_EACH_REPORT = 20
_MOST_NUMBERS_AT_ONCE = 20_000_000


class Objective:
    # On the run that `arguments` made last.
    remarks: tuple[Diagnostic, ...] = ()

    def __init__(self, spec: Spec, data: Dataset, unknowns: Unknowns, given: np.ndarray) -> None:
        self._given = given
        self._slots = unknowns.slots.tolist()
        self.times = np.unique(np.concatenate([series.times for series in data.series]))
        self._solvers = solvers_for(spec, tuple(self._slots))

        self._columns: list[int] = []
        self._kept: dict[ObservedSeries, range] = {}
        for series in data.series:
            starts = self._solvers.first_columns(series.observation)
            self._kept[series] = range(len(self._columns), len(self._columns) + len(starts))
            self._columns += [start + series.turn for start in starts]
        self._moments = {each: np.searchsorted(self.times, each.times) for each in data.series}

        reports = (self.times[-1] - spec.clock.begin) / spec.clock.step + len(self.times)
        steps = _BASIC_STEPS + _STEPS_FOR_EACH_REPORT * min(reports, 1e6)
        self._hurried = Accuracy(rtol=_RTOL, max_steps=int(steps))
        self._rough = Accuracy(rtol=_ROUGH_RTOL, max_steps=int(steps))
        # Until it is set, a run that is stiff or long counts as failed.
        self.is_patient = False
        # None is every core.
        self.threads: int | None = None

    def __call__(self, points: np.ndarray, rows: np.ndarray | None = None) -> Score:
        return self.against([series.values for series in self._kept], points)

    def against(self, observed: Sequence[np.ndarray], points: np.ndarray) -> Score:
        """The score of other data: for each series [row], or [point, row] if each has its own."""
        parts = []
        for part in self._parts(len(points)):
            batch = self._solve(points[part], self.times, self.is_patient)
            parts.append(self._score(batch, [y if y.ndim == 1 else y[part] for y in observed]))
        return _joined(parts)

    def roughly(self, points: np.ndarray, rows: np.ndarray | None = None) -> Score:
        """Several times as quick, and good to three or four digits of the curves."""
        if self.is_patient:
            return self(points)
        observed = [series.values for series in self._kept]
        batches = (
            self._run(self._solvers.explicit, self._rough, points[part], self.times)
            for part in self._parts(len(points))
        )
        return _joined([self._score(batch, observed) for batch in batches])

    def prepare(self) -> None:
        """Compile before threads start. It also keeps runs from NumPy, which rounds otherwise."""
        _ = self._solvers.explicit
        compiled_loop.compile()

    def curves(self, points: np.ndarray, times: np.ndarray) -> list[np.ndarray]:
        """What is expected of each series, as [point, time]. NaN if the run failed."""
        by_column = np.moveaxis(
            self._run(self._solvers.plain, _PATIENT, points, times).values, 2, 0
        )
        return [series.family.curve(by_column[kept]) for series, kept in self._kept.items()]

    def arguments_at_rows(self, points: np.ndarray) -> list[np.ndarray]:
        """For each series [argument, point, row], without derivatives. NaN if the run failed."""
        batch = self._run(self._solvers.plain, _PATIENT, points, self.times)
        by_column = np.moveaxis(batch.values, 2, 0)
        return [by_column[kept][:, :, self._moments[each]] for each, kept in self._kept.items()]

    def arguments(self, point: np.ndarray, times: np.ndarray) -> dict[ObservedSeries, np.ndarray]:
        """The arguments of each series' distribution at one point, as [argument, time]."""
        batch = self._solve(point[None], times, is_patient=True)
        batch.check()
        self.remarks = batch.diagnostics
        return {series: batch.values[0].T[kept] for series, kept in self._kept.items()}

    def why_impossible(self, point: np.ndarray) -> CompartmentcError:
        """Explain a point with no likelihood. If its run fails, that failure is raised."""
        opening = "no values were found under which the data are possible"
        for series, arguments in self.arguments(point, self.times).items():
            family, arguments = series.family, arguments[:, self._moments[series]]
            for at, value in enumerate(series.values):
                here = arguments[:, at : at + 1]
                if not np.isfinite(family.log_density(np.array([value]), here)).all():
                    law = f"{family.name}({', '.join(f'{x:.6g}' for x in here[:, 0])})"
                    message = f"{opening}: {series.name} is {value:.10g} where the model has {law}"
                    hint = "Check the initial values, the start of the run and the bounds."
                    return fail("E445", message, series.place(at), hint)
        hint = "The derivatives are not finite. Look for a root or a power of zero."
        return fail("E445", opening, hint=hint)

    def _parts(self, count: int) -> Iterator[slice]:
        per_run = (1 + len(self._slots)) * len(self.times) * len(self._columns)
        most = max(1, _MOST_NUMBERS_AT_ONCE // per_run)
        return (slice(first, first + most) for first in range(0, count, most))

    def _solve(self, points: np.ndarray, times: np.ndarray, is_patient: bool) -> Batch:
        if is_patient:
            return self._run(self._solvers.patient, _PATIENT, points, times)
        return self._run(self._solvers.explicit, self._hurried, points, times)

    def _run(
        self, solver: Solver, accuracy: Accuracy, points: np.ndarray, times: np.ndarray
    ) -> Batch:
        return solver.solve(
            times,
            self._given,
            self._slots,
            points,
            accuracy=accuracy,
            columns=self._columns,
            threads=self.threads,
        )

    def _score(self, batch: Batch, observed: Sequence[np.ndarray]) -> Score:
        assert batch.derivatives is not None
        scores = []
        for (series, kept), values in zip(self._kept.items(), observed, strict=True):
            moments = self._moments[series]
            arguments = [batch.values[:, moments, column] for column in kept]
            derivatives = [batch.derivatives[:, :, moments, column] for column in kept]
            scores.append(series.family.score(values, arguments, derivatives))
        return scores[0] if len(scores) == 1 else total_score(scores)


def _joined(parts: Sequence[Score]) -> Score:
    return parts[0] if len(parts) == 1 else Score(*map(np.concatenate, zip(*parts, strict=True)))
