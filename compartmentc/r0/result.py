"""R0 and R(t), as the user gets them."""

from dataclasses import astuple, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, only_warnings
from compartmentc.diagnostics.emit import announce
from compartmentc.model.dependencies import rates_read_integrals
from compartmentc.model.spec import Spec
from compartmentc.r0.driver import R0Result, matrix_of, reproduction_number
from compartmentc.r0.effective import effective_numbers, with_running_totals
from compartmentc.r0.linearisation import LabelledMatrix, linearise
from compartmentc.r0.text import elasticity_lines, matrix_lines
from compartmentc.results.base import ShownInFull
from compartmentc.results.table import Column, OutputTable, dates_of
from compartmentc.simulation.runner import Runner, RunRequest

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True)
class Reproduction(ShownInFull, R0Result):
    """R0 and what follows from it. The matrix and the elasticities are worked out on first use."""

    _spec: Spec = field(repr=False, compare=False)
    _given: np.ndarray = field(repr=False, compare=False)

    @property
    def matrix(self) -> "pandas.DataFrame":
        """The next-generation matrix: the new cases in each row that one in a column causes."""
        import pandas

        labels = self._matrix.labels
        return pandas.DataFrame(self._matrix.entries, index=labels, columns=labels, copy=True)

    @property
    def matrix_formulas(self) -> "pandas.DataFrame | None":
        """The same in the language's syntax, if it is small and has a tidy closed form."""
        import pandas

        labels, formulas = self._matrix.labels, self._matrix.formulas
        return pandas.DataFrame(formulas, index=labels, columns=labels) if formulas else None

    @property
    def elasticities(self) -> dict[str, float]:
        """The % change in R0 for a 1% change in each parameter, and in each of its elements."""
        return dict(self._elasticities)

    def summary(
        self, *, matrix: bool = False, elasticities: bool = False, warnings: bool = True
    ) -> str:
        parts = [super().summary()]
        if matrix:
            parts.append("\n".join(matrix_lines(self._matrix)))
        if elasticities:
            parts.append("\n".join(elasticity_lines(self._elasticities)))
        return "\n\n".join([*parts, *map(str, self.warnings if warnings else ())])

    def to_dict(self, *, matrix: bool = False, elasticities: bool = False) -> dict[str, Any]:
        found = super().to_dict()
        if matrix:
            labels, entries, formulas = astuple(self._matrix)
            found["matrix"] = {"labels": labels, "rows": entries.tolist(), "formulas": formulas}
        if elasticities:
            found["elasticities"] = self.elasticities
        return found

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the elasticities as bars."""
        from compartmentc.r0.plots import plot_elasticities

        return plot_elasticities(self._elasticities, self._spec.title or self._spec.name, ax)

    @cached_property
    def _matrix(self) -> LabelledMatrix:
        return matrix_of(self._spec, self._given)

    @cached_property
    def _elasticities(self) -> dict[str, float]:
        from compartmentc.r0.elasticities import elasticities_of

        found = elasticities_of(linearise(self._spec, self._given))
        announce(found.notes)
        return found.values


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectiveReproduction(ShownInFull):
    """R(t) at the times `t`, with NaN where it is undefined.

    If infection spreads in separate chains, such as strains, `chains` has the R(t) of each under
    the name of its first infected state, and `values` is the largest.
    """

    t: np.ndarray
    values: np.ndarray
    chains: dict[str, np.ndarray]
    _spec: Spec = field(repr=False)
    warnings: tuple[Diagnostic, ...] = ()

    def summary(self, *, warnings: bool = True) -> str:
        clock, known = self._spec.clock, np.flatnonzero(~np.isnan(self.values))
        t, values = self.t[known], self.values[known]
        ends = (f"{values[end]:.4g} at {clock.describe(t[end])}" for end in (0, -1))
        text = f"R(t) goes from {' to '.join(ends)}."
        if (falls := np.flatnonzero((values[:-1] >= 1) & (values[1:] < 1))).size:
            before, after = map(clock.describe, t[falls[0] : falls[0] + 2])
            text += f" It first falls below 1 between {before} and {after}."
        return "\n\n".join([text, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, list[Any]]:
        return course_sheet(self).to_dict()

    def to_frame(self) -> "pandas.DataFrame":
        return course_sheet(self).to_frame()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw R(t), or that of each chain, against the threshold of 1."""
        from compartmentc.r0.plots import plot_course

        spec, lines = self._spec, self.chains or {"R(t)": self.values}
        return plot_course(spec.clock, self.t, lines, spec.title or spec.name, ax)

    def __repr__(self) -> str:
        return f"<{self.summary()}>"


def reproduction_of(spec: Spec, given: np.ndarray) -> Reproduction:
    result = reproduction_number(spec, given)
    announce(result.notes)
    return Reproduction(**vars(result), _spec=spec, _given=given)


def course_of(job: RunRequest) -> EffectiveReproduction:
    spec = job.runner.spec
    if rates_read_integrals(spec):
        runner = Runner(with_running_totals(spec))
        totals = np.full(len(runner.spec.state_names) - len(spec.state_names), np.nan)
        job, spec = replace(job, runner=runner, overrides=np.r_[job.overrides, totals]), runner.spec
    batch, trajectories = job.solve()
    batch.check()
    announce(batch.diagnostics)
    times, states = trajectories.times, trajectories.values[0, :, : len(spec.state_names)]
    course = effective_numbers(spec, job.overrides, times, states)
    announce(course.notes)
    names = [spec.state_names[chain[0]] for chain in course.chains]
    chains = dict(zip(names, course.by_chain, strict=True)) if len(names) > 1 else {}
    warnings = only_warnings([*batch.diagnostics, *course.notes])
    return EffectiveReproduction(
        t=times, values=course.values, chains=chains, _spec=spec, warnings=warnings
    )


def course_sheet(course: EffectiveReproduction) -> OutputTable:
    keys: dict[str, Column] = {"t": course.t}
    if course._spec.clock.origin is not None:
        keys["date"] = dates_of(course._spec.clock, course.t)
    numbers = {"Rt": course.values} | {f"Rt({name})": x for name, x in course.chains.items()}
    return OutputTable([*keys, *numbers], [*keys.values(), *numbers.values()], keys=len(keys))


def matrix_sheet(result: Reproduction) -> OutputTable:
    labels, entries = result._matrix.labels, result._matrix.entries
    return OutputTable(["new cases in", *labels], [labels, *entries.T])


def elasticity_sheet(result: Reproduction) -> OutputTable:
    found = result.elasticities
    return OutputTable(["parameter", "elasticity"], [list(found), np.array(list(found.values()))])
