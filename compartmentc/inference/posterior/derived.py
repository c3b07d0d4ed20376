"""R0 and the measures at each draw."""

from collections.abc import Sequence
from contextlib import closing
from functools import partial

import numpy as np

from compartmentc.analysis.measures import Measurer
from compartmentc.analysis.measures.columns import MeasureColumns
from compartmentc.diagnostics import CompartmentcError, Diagnostic, found_in, listing, one_of_each
from compartmentc.inference.problem import Problem
from compartmentc.parallel.progress import Progress

_FIRST_TRIED, _AT_ONCE = 16, 256


class Derived:
    """Names are checked at once, before any sampling. With none, all that the model has."""

    def __init__(self, problem: Problem, wanted: Sequence[str] | None) -> None:
        self._problem, self._is_asked = problem, wanted is not None
        own = [each.name for each in problem.written.measures]
        self._has_own_r0 = "R0" in own
        wanted = list(dict.fromkeys(["R0", *own])) if wanted is None else wanted
        # R0 goes alone, so that a draw without one keeps its other measures.
        groups = [x for x in wanted if x == "R0"], [x for x in wanted if x != "R0"]
        self._groups = [MeasureColumns(problem.written, group) for group in groups if group]

    def at(self, points: np.ndarray) -> tuple[dict[str, np.ndarray], list[Diagnostic]]:
        values: dict[str, np.ndarray] = {}
        remarks: list[Diagnostic] = []
        for columns in self._groups:
            # Not every model has an R0, and its lack is no news unless it was asked for.
            is_optional = columns.names == ("R0",) and not (self._is_asked or self._has_own_r0)
            try:
                values |= self._measure(columns, points, remarks)
            except CompartmentcError as error:
                if not is_optional:
                    cause = error.diagnostics[0]
                    message = f"no values for {listing(columns.names)}: {cause.message}"
                    remarks.append(Diagnostic("W488", message, cause.place, cause.hint))
        return values, remarks

    def _measure(
        self, columns: MeasureColumns, points: np.ndarray, remarks: list[Diagnostic]
    ) -> dict[str, np.ndarray]:
        problem = self._problem
        measurer = Measurer(problem.written, columns.measures, problem.scenario, is_paired=True)
        measure = partial(
            measurer.measure, problem.given, problem.unknowns.slots, accuracy=measurer.accuracy()
        )
        # A failure takes long to word, so a model with no R0 is found out on a few draws.
        if (first := measure(points[:_FIRST_TRIED])).failed.all():
            first.check()

        parts = []
        heard: tuple[Diagnostic, ...] = ()
        with closing(Progress("Measures", len(points))) as progress:
            for part in np.split(points, range(_AT_ONCE, len(points), _AT_ONCE)):
                measured = measure(part)
                parts.append(columns.table(measured.values))
                heard = one_of_each(heard, measured.remarks)
                progress.advance(len(part))
        remarks += found_in("at least one run", heard)
        names = [f"{x} (derived)" if x in problem.unknowns.names else x for x in columns.names]
        values = dict(zip(names, np.vstack(parts).T, strict=True))

        counts = {name: np.count_nonzero(~np.isfinite(x)) for name, x in values.items()}
        if lost := [f"{name} in {count:,}" for name, count in counts.items() if count]:
            message = f"of {len(points):,} draws, there is no value for {listing(lost)}"
            hint = "The run failed, or the measure is undefined. Summaries are of the other draws."
            remarks.append(Diagnostic("W488", message, hint=hint))
        return values
