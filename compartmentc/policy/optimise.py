"""The values, within bounds and budgets, that make a measure least or greatest."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmentc.diagnostics import (
    CompartmentcError,
    Diagnostic,
    fail,
    listing,
    only_warnings,
    refuse,
    unique_by_code,
    with_context,
)
from compartmentc.engine.batch import Accuracy
from compartmentc.engine.overrides import Slots, as_number
from compartmentc.engine.ranges import has_dates, parse_bounds
from compartmentc.measures.evaluate import MeasureEvaluator, MeasureValues
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model.statements import Parameter
from compartmentc.policy import options
from compartmentc.policy.search import NOISE, SLICE, Box, Landscape, search, slices_through

# MERGED
# What an optimisation may choose, and what it may spend.

MOST_CHOICES = 20


@dataclass(frozen=True)
class Choices:
    """An entry for each free value. Each label of a stratified parameter is one."""

    names: tuple[str, ...]
    slots: np.ndarray
    box: Box
    # Those whose ranges were given as dates.
    dated: tuple[str, ...]


def choose(slots: Slots, free: Mapping[str, Any]) -> Choices:
    """`free` gives each name its range, or None for the bounds that the model declares."""
    ranges: dict[int, tuple[float, float]] = {}
    dated: set[int] = set()
    # A range for one label wins over one for the whole.
    for name in sorted(free, key=lambda name: -slots.find(name).size):
        ends = (
            _declared(slots, name) if free[name] is None else parse_bounds(slots, name, free[name])
        )
        ranges |= dict.fromkeys(slots.find(name).ravel().tolist(), ends)
        if has_dates(free[name]):
            dated.update(slots.find(name).ravel().tolist())
    if not ranges:
        known = listing(parameter.name for parameter in slots.spec.parameters)
        hint = f"Name what may be chosen, as in --free NAME=0:100. The parameters are {known}."
        raise refuse("E850", "nothing is free to be chosen", hint=hint)
    if len(ranges) > MOST_CHOICES:
        message = f"{len(ranges):,} values are to be chosen; the limit is {MOST_CHOICES}"
        raise refuse("E850", message, hint="Free single labels, or let strata share a parameter.")
    chosen = sorted(ranges)
    low, high = np.array([ranges[slot] for slot in chosen]).T
    names, dated_names = (tuple(map(slots.name, each)) for each in (chosen, sorted(dated)))
    return Choices(names, np.array(chosen), Box(low, high), dated_names)


def budget_limits(
    slots: Slots, columns: MeasureColumns, budget: Mapping[str, Any]
) -> dict[int, float]:
    """The most that each column may be."""
    limits = {}
    for name, given in budget.items():
        limit = as_number(slots.spec, given, f"the budget of {name}")
        if not math.isfinite(limit):
            raise refuse("E603", f"the budget of {name} cannot be {limit}", hint="Give a number.")
        limits[columns.scalar_column(name, "a budget")] = limit
    return limits


def _declared(slots: Slots, name: str) -> tuple[float, float]:
    owner = slots.owner(slots.find(name).flat[0])
    if isinstance(owner, Parameter) and all(map(math.isfinite, owner.bounds)):
        return parse_bounds(slots, name, owner.bounds)
    hint = f"Give it a range, as in --free {name}=0:100, or declare a parameter 'in 0 to 100'."
    raise refuse("E851", f"{name} has no bounds to search within", owner.place, hint)


# MERGED

# Near an optimum the aim is flat, so finding where it is to five digits takes ten of the aim.
_RTOL = 1e-11
_SPENT = 1e-6
# A point that is as good to this share of the aim, yet this share of a range away, is a rival.
_AS_GOOD, _APART = 10 * NOISE, 0.02


@dataclass(frozen=True)
class Aim:
    """The column to make least or greatest, and the most that other columns may be."""

    column: int
    is_maximum: bool
    limits: Mapping[int, float]


@dataclass(frozen=True)
class Optimised:
    """`slices` are by free value and step: that value, the aim there, and if it is in budget."""

    choices: Choices
    columns: MeasureColumns
    aim: Aim
    best: np.ndarray
    measures: np.ndarray
    slices: tuple[np.ndarray, np.ndarray, np.ndarray]
    runs: int
    remarks: Sequence[Diagnostic] = ()

    @property
    def on_bounds(self) -> dict[str, str]:
        box, names = self.choices.box, self.choices.names
        sides = np.where(
            self.best == box.low, "lower", np.where(self.best == box.high, "upper", "")
        )
        return {name: side for name, side in zip(names, sides.tolist(), strict=True) if side}

    @property
    def binding(self) -> list[str]:
        """The budgets that are used up."""
        return [
            self.columns.names[column]
            for column, limit in self.aim.limits.items()
            if limit - self.measures[column] <= _SPENT * (abs(limit) or 1)
        ]


def optimise(
    measurer: MeasureEvaluator,
    columns: MeasureColumns,
    choices: Choices,
    aim: Aim,
    params: Mapping[str, Any] | None,
    scenario: str | None,
    until: Any,
    max_step: float | None,
) -> Optimised:
    given = measurer.slots.overrides(params)
    accuracy, sign = Accuracy(_RTOL, max_step=max_step), -1.0 if aim.is_maximum else 1.0

    on_the_way: list[Diagnostic] = []

    def measured_at(points: np.ndarray) -> MeasureValues:
        values = choices.box.values(points)
        return measurer.measure(given, choices.slots, values, until=until, accuracy=accuracy)

    def losses(points: np.ndarray) -> tuple[np.ndarray, CompartmentcError | None]:
        measured = measured_at(points)
        on_the_way[:] = unique_by_code(on_the_way, only_warnings(measured.diagnostics))
        results = columns.table(measured.values)[:, [aim.column, *aim.limits]]
        results[:, 0] *= sign
        # Finding out why a run failed means solving it again, so it is done once.
        run = None if landscape.first_failure else next(iter(measured.failures), None)
        return results, None if run is None else measured.failures.error(run)

    landscape = Landscape(losses, len(choices.names), np.array(list(aim.limits.values())))
    point = search(landscape)
    _require_an_answer(landscape, point, choices, columns, aim)

    points = slices_through(point)
    along, shape = landscape.at(points), points.shape[:2]
    heights = np.where(np.isfinite(along[:, 0]), sign * along[:, 0], np.nan).reshape(shape)
    steps = choices.box.values(np.tile(SLICE[:, None], len(point))).T
    slices = steps, heights, (landscape.overspent(along) == 0).reshape(shape)
    at_best = measured_at(point[None])
    measures = columns.table(at_best.values)[0]
    best, runs = choices.box.values(point), len(landscape.results)
    found = Optimised(choices, columns, aim, best, measures, slices, runs)

    is_set = ~np.isnan(given)
    is_set[choices.slots] = False
    background = [f"the scenario {scenario}"] if scenario else []
    background += options.names_set(measurer.slots, is_set)
    remarks = [
        *options.unchanged_baseline(measurer, background),
        *options.unused_values(measurer.slots, params, choices.slots, "free"),
        *_gaps(landscape),
        *unique_by_code(at_best.diagnostics, with_context("some of the runs tried", on_the_way)),
        *_doubts(found, _rival(landscape, point)),
    ]
    return replace(found, remarks=remarks)


def _require_an_answer(
    landscape: Landscape, point: np.ndarray, choices: Choices, columns: MeasureColumns, aim: Aim
) -> None:
    results = landscape.at(point)
    if not np.isfinite(results).all():
        needed = " or ".join(columns.names[x] for x in dict.fromkeys([aim.column, *aim.limits]))
        hint = "A time that never comes and 0/0 are undefined. Try a longer run, or other bounds."
        undefined = fail("E853", f"{needed} is undefined at every point tried", hint=hint)
        raise landscape.first_failure or undefined
    if landscape.overspent(results)[0] > 0:
        values = zip(choices.names, choices.box.values(point), strict=True)
        spending = [
            f"{columns.names[column]} = {spent:.7g} against a limit of {limit:.7g}"
            for (column, limit), spent in zip(aim.limits.items(), results[0, 1:], strict=True)
        ]
        where = listing(f"{name} = {value:.7g}" for name, value in values)
        message = f"the budget cannot be met: the nearest found is {listing(spending)}, at {where}"
        raise fail("E852", message, hint="Raise the budget, or widen the bounds.")


def _gaps(landscape: Landscape) -> list[Diagnostic]:
    is_undefined = ~np.isfinite(landscape.results[:, 0])
    if not is_undefined.any():
        return []
    message = f"{is_undefined.sum()} of the {len(is_undefined)} points tried gave no number"
    if landscape.first_failure is None:
        hint = "The optimum is the best of the rest. A time that never comes is undefined."
        return [Diagnostic("W856", f"{message}, as a measure is undefined there", hint=hint)]
    first = landscape.first_failure.diagnostics[0]
    message += f". In the first that failed, {first.message} ({first.code})"
    return [Diagnostic("W856", message, first.place, "The optimum is the best of the rest.")]


def _rival(landscape: Landscape, point: np.ndarray) -> np.ndarray:
    """Of the points tried that are within the budgets and as good, the one furthest away."""
    results, loss = landscape.results, landscape.at(point)[0, 0]
    is_as_good = (results[:, 0] <= loss + _AS_GOOD * abs(loss)) & (
        landscape.overspent(results) == 0
    )
    points = landscape.points[is_as_good]
    rival = points[np.abs(points - point).max(axis=1).argmax()]
    return rival if np.abs(rival - point).max() > _APART else point


def _doubts(found: Optimised, rival: np.ndarray) -> list[Diagnostic]:
    """Say which values are set by a bound, and which are not set by anything."""
    aim, choices = found.columns.names[found.aim.column], found.choices
    values = zip(choices.names, found.best, choices.box.values(rival), strict=True)
    loose = {name: other for name, best, other in values if not math.isclose(best, other)}
    remarks = []
    if loose:
        where = listing(f"{name} = {value:.7g}" for name, value in loose.items())
        message = f"the optimum is not unique: {aim} is the same at {where}"
        hint = "Add a cost to the aim, so that something decides between them."
        remarks.append(Diagnostic("W855", message, hint=hint))
    for name, best in zip(choices.names, found.best, strict=True):
        if name in found.on_bounds and name not in loose:
            message = f"the best {name} is on its {found.on_bounds[name]} bound, {best:.7g}"
            hint = "The bound sets this value. Unless it is a real limit, widen the range."
            remarks.append(Diagnostic("W854", message, hint=hint))
    return remarks
