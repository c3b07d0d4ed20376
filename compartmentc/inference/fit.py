"""Maximum likelihood, stage by stage: match the data, search, then judge what was found."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.overrides import Slots
from compartmentc.inference.cautions import estimate_warnings, is_profiled, residual_warnings
from compartmentc.inference.data import Dataset, ObservedSeries, match_data
from compartmentc.inference.data_checks import check_data
from compartmentc.inference.objective import Objective
from compartmentc.inference.result import FitResult, FittedSeries
from compartmentc.inference.search import find_optima
from compartmentc.inference.unknowns import Unknowns, choose_unknowns
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter
from compartmentc.standalone.likelihoods import expected_values
from compartmentc.standalone.uncertainty import standard_errors, wald_intervals
from compartmentc.tables import ReadOptions, read_table

if TYPE_CHECKING:
    import pandas

_DETECT_ALL = ReadOptions()
_CURVE_POINTS = 400


def fit(
    spec: Spec,
    data: "str | os.PathLike[str] | pandas.DataFrame",
    *,
    params: Mapping[str, Any] | None = None,
    free: str | Iterable[str] | None = None,
    columns: Mapping[str, str] | None = None,
    time_column: str | None = None,
    where: Mapping[str, Any] | None = None,
    read: ReadOptions = _DETECT_ALL,
) -> FitResult:
    """Estimate `free`, or else what the model's `fit` line names.

    `params` fixes other values, and gives first guesses for the free ones. `columns` maps an
    observation or a dimension to its column. `where` keeps the rows that hold the given values.
    """
    _check_request(spec, columns=columns, where=where)
    given = Slots(spec).given(params)
    unknowns = choose_unknowns(spec, given, free)
    dataset = match_data(spec, read_table(data, read), columns or {}, time_column, where or {})
    found = [*dataset.diagnostics, *check_data(spec, dataset), *_guess_notes(unknowns, given)]
    count = len(unknowns.names)
    if dataset.points < count:
        message = f"{count} values cannot be estimated from {dataset.points} in the data"
        raise refuse("E432", message, hint="Estimate fewer parameters, or add data.")

    objective = Objective(spec, dataset, unknowns, given)
    optima, unknowns = find_optima(objective, unknowns, spec.clock.begin)
    best, loglik = optima.points[0], float(optima.score.loglik[0])

    profiled = sum(map(is_profiled, dataset.series))
    points = dataset.points if profiled else None
    errors = standard_errors(optima.score.information[0], points)
    ends = wald_intervals(best, errors, unknowns.low, unknowns.high, points, unknowns.is_spread)
    series, arguments = _fitted_series(objective, best)

    if objective.is_patient:
        message = "the model is stiff or slow to solve, so the search began at the guess alone"
        found.append(Diagnostic("W449", message, hint="Try other first guesses, with --set."))
    found += estimate_warnings(unknowns, optima, errors, ends)
    found += residual_warnings(arguments, count)
    found += _rows_before_start(spec, dataset, given, unknowns, best)
    return FitResult(
        estimates=dict(zip(unknowns.names, best.tolist(), strict=True)),
        standard_errors=dict(zip(unknowns.names, errors.tolist(), strict=True)),
        intervals=dict(zip(unknowns.names, map(tuple, ends.tolist()), strict=True)),
        loglik=loglik,
        sse=float(sum(np.sum((each.observed - each.fitted) ** 2) for each in series)),
        aic=2 * (count + profiled) - 2 * loglik,
        bic=math.log(dataset.points) * (count + profiled) - 2 * loglik,
        converged=bool(optima.converged[0]),
        warnings=tuple(each for each in found if each.severity == "warning"),
        notes=tuple(each for each in found if each.severity == "note"),
        series=series,
        clock=spec.clock,
        _remarks=dict(_remarks(spec, unknowns, best)),
    )


def _check_request(spec: Spec, **mappings: object) -> None:
    if not spec.observations:
        example = spec.state_names[0] if spec.state_names else "I"
        hint = f"Add a line such as 'observe cases ~ normal({example})', naming the data column."
        raise refuse("E430", "the model does not say what the data measure", hint=hint)
    for name, value in mappings.items():
        if value is not None and not isinstance(value, Mapping):
            message = f"{name} cannot be a {type(value).__name__}"
            raise refuse("E433", message, hint="Give a dictionary.")


def _guess_notes(unknowns: Unknowns, given: np.ndarray) -> Iterator[Diagnostic]:
    if len(names := np.array(unknowns.names)[~np.isnan(given[unknowns.slots])]):
        message = f"what was set for {listing(names)} is only a first guess"
        yield Diagnostic("N434", message, hint="To hold a value fixed, leave it out of --free.")


def _fitted_series(
    objective: Objective, best: np.ndarray
) -> tuple[tuple[FittedSeries, ...], dict[ObservedSeries, np.ndarray]]:
    """Each series with its curve; and the arguments of its distribution at its own times."""
    span = np.linspace(objective.times[0], objective.times[-1], _CURVE_POINTS)
    grid = np.union1d(span, objective.times)
    fitted, at_rows = [], {}
    for series, arguments in objective.arguments(best, grid).items():
        curve = expected_values(series.observation.family, list(arguments))
        moments = np.searchsorted(grid, series.times)
        at_rows[series] = arguments[:, moments]
        fitted.append(
            FittedSeries(series.name, series.times, series.values, curve[moments], grid, curve)
        )
    return tuple(fitted), at_rows


def _rows_before_start(
    spec: Spec, data: Dataset, given: np.ndarray, unknowns: Unknowns, best: np.ndarray
) -> Iterator[Diagnostic]:
    if spec.clock.start is None:
        return
    values = given.copy()
    values[unknowns.slots] = best
    start = Evaluator(spec).at(values, check=False).start
    earliest = min(data.series, key=lambda series: series.times[0])
    if earliest.times[0] < start:
        message = f"the data begin before the model starts, at {spec.clock.describe(start)}"
        hint = "Rows before the start were compared with the initial values."
        yield Diagnostic("W448", message, earliest.place(0), hint)


def _remarks(spec: Spec, unknowns: Unknowns, best: np.ndarray) -> Iterator[tuple[str, str]]:
    for k, (name, owner) in enumerate(zip(unknowns.names, unknowns.owners, strict=True)):
        if unknowns.is_time[k] and spec.clock.origin is not None:
            yield name, spec.clock.describe(best[k])
        elif isinstance(owner, Parameter):
            yield name, owner.unit
