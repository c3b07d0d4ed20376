"""Minimise or maximise a measure within bounds and budgets. The method is in `search.py`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartmentc.arguments import Names, Params, free_ranges, name_list, named_values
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
from compartmentc.diagnostics.emit import announce
from compartmentc.engine.batch import Accuracy
from compartmentc.engine.overrides import Slots, as_number
from compartmentc.engine.ranges import has_dates, parse_bounds
from compartmentc.measures.evaluate import MeasureEvaluator, MeasureValues
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Parameter
from compartmentc.policy import options
from compartmentc.policy.search import (
    LOSS_RTOL,
    SLICE_GRID,
    CachedObjective,
    SearchBox,
    global_minimum,
    slices_through,
)

_MAX_VARIABLES = 20
# The objective is quadratic near an optimum, so five digits of its location need ten of its value.
_RTOL = 1e-11
_BINDING_RTOL = 1e-6
# The optimum is not unique if a point this far away in the unit cube is as good to this tolerance.
_TIE_RTOL, _TIE_DISTANCE = 10 * LOSS_RTOL, 0.02


@dataclass(frozen=True)
class DecisionVariables:
    """An entry for each free value. Each label of a stratified parameter is one."""

    names: tuple[str, ...]
    slots: np.ndarray
    box: SearchBox
    # Those whose ranges were given as dates.
    dated: tuple[str, ...]


def _decision_variables(slots: Slots, free: Mapping[str, Any]) -> DecisionVariables:
    """`free` gives each name its range, or None for the bounds that the model declares."""
    ranges: dict[int, tuple[float, float]] = {}
    dated: set[int] = set()
    # A range for one label wins over one for the whole.
    for name in sorted(free, key=lambda name: -slots.find(name).size):
        selected, ends = slots.find(name).ravel().tolist(), free[name]
        bounds = _declared_bounds(slots, name) if ends is None else parse_bounds(slots, name, ends)
        ranges |= dict.fromkeys(selected, bounds)
        if has_dates(ends):
            dated.update(selected)
    if not ranges:
        known = listing(parameter.name for parameter in slots.spec.parameters)
        hint = f"Name what may be chosen, as in --free NAME=0:100. The parameters are {known}."
        raise refuse("E850", "nothing is free to be chosen", hint=hint)
    if len(ranges) > _MAX_VARIABLES:
        message = f"{len(ranges):,} values are to be chosen; the limit is {_MAX_VARIABLES}"
        raise refuse("E850", message, hint="Free single labels, or let strata share a parameter.")
    chosen = sorted(ranges)
    low, high = np.array([ranges[slot] for slot in chosen]).T
    names, dated_names = (tuple(map(slots.name, x)) for x in (chosen, sorted(dated)))
    return DecisionVariables(names, np.array(chosen), SearchBox(low, high), dated_names)


def _budget_limits(
    slots: Slots, columns: MeasureColumns, budget: Mapping[str, Any]
) -> dict[int, float]:
    """The upper limit of each column that has a budget."""
    limits = {}
    for name, value in budget.items():
        limit = as_number(slots.spec, value, f"the budget of {name}")
        if not math.isfinite(limit):
            raise refuse("E603", f"the budget of {name} cannot be {limit}", hint="Give a number.")
        limits[columns.scalar_column(name, "a budget")] = limit
    return limits


def _declared_bounds(slots: Slots, name: str) -> tuple[float, float]:
    owner = slots.owner(slots.find(name).flat[0])
    if isinstance(owner, Parameter) and all(map(math.isfinite, owner.bounds)):
        return parse_bounds(slots, name, owner.bounds)
    hint = f"Give it a range, as in --free {name}=0:100, or declare a parameter 'in 0 to 100'."
    raise refuse("E851", f"{name} has no bounds to search within", owner.place, hint)


@dataclass(frozen=True)
class Goal:
    """The column to minimise or maximise, and the upper limits of other columns."""

    column: int
    is_maximum: bool
    limits: Mapping[int, float]


@dataclass(frozen=True)
class OptimumData:
    """`slices` has, by (variable, grid point), the variable, the measure and the feasibility."""

    variables: DecisionVariables
    columns: MeasureColumns
    goal: Goal
    best: np.ndarray
    measures: np.ndarray
    slices: tuple[np.ndarray, np.ndarray, np.ndarray]
    runs: int
    diagnostics: Sequence[Diagnostic] = ()

    @property
    def on_bounds(self) -> dict[str, str]:
        box, names = self.variables.box, self.variables.names
        sides = np.select([self.best == box.low, self.best == box.high], ["lower", "upper"], "")
        return {name: side for name, side in zip(names, sides.tolist(), strict=True) if side}

    @property
    def binding(self) -> list[str]:
        """The budgets that are used up."""
        return [
            self.columns.names[column]
            for column, limit in self.goal.limits.items()
            if limit - self.measures[column] <= _BINDING_RTOL * (abs(limit) or 1)
        ]


def optimise(
    spec: Spec,
    evaluator_for: Callable[[tuple[str, ...], str | None], MeasureEvaluator],
    params: Params | None,
    *,
    minimize: str | None,
    maximize: str | None,
    free: Names | Mapping[str, Any] | None,
    budget: Mapping[str, Any] | None,
    scenario: str | None,
    until: Any,
    max_step: float | None,
) -> OptimumData:
    """Check the arguments of `Model.optimize`, and find the optimum."""
    names = options.named_measures(minimize=minimize, maximize=maximize)
    if len(names) != 1:
        hint = "Write --minimize NAME or --maximize NAME. Limit other measures with --budget."
        raise refuse("E857", "name one measure, to be minimised or maximised", hint=hint)
    budget = {} if budget is None else named_values("budget", budget, '{"cost": 1e6}')
    columns = MeasureColumns(spec, name_list("budget", [*names, *budget]))
    evaluator = evaluator_for(columns.measures, scenario)
    limits = _budget_limits(evaluator.slots, columns, budget)
    column = columns.scalar_column(names[0], "the measure to optimise")
    goal = Goal(column, maximize is not None, limits)
    variables = _decision_variables(evaluator.slots, free_ranges(free))
    overrides = evaluator.slots.overrides(params)
    accuracy, sign = Accuracy(_RTOL, max_step=max_step), -1.0 if goal.is_maximum else 1.0

    search_warnings: list[Diagnostic] = []

    def measured_at(points: np.ndarray) -> MeasureValues:
        values = variables.box.values(points)
        return evaluator.measure(overrides, variables.slots, values, until=until, accuracy=accuracy)

    def losses(points: np.ndarray) -> tuple[np.ndarray, CompartmentcError | None]:
        measured = measured_at(points)
        search_warnings[:] = unique_by_code(search_warnings, only_warnings(measured.diagnostics))
        results = columns.table(measured.values)[:, [goal.column, *goal.limits]]
        results[:, 0] *= sign
        # Finding out why a run failed means solving it again, so it is done once.
        run = None if objective.first_failure else next(iter(measured.failures), None)
        return results, None if run is None else measured.failures.error(run)

    objective = CachedObjective(losses, len(variables.names), np.array(list(goal.limits.values())))
    point = global_minimum(objective)
    _check_feasible(objective, point, variables, columns, goal)

    points = slices_through(point)
    results, shape = objective.at(points), points.shape[:2]
    profile = np.where(np.isfinite(results[:, 0]), sign * results[:, 0], np.nan).reshape(shape)
    steps = variables.box.values(np.tile(SLICE_GRID[:, None], len(point))).T
    slices = steps, profile, (objective.violation(results) == 0).reshape(shape)
    at_best = measured_at(point[None])
    measures = columns.table(at_best.values)[0]
    best, runs = variables.box.values(point), len(objective.results)
    data = OptimumData(variables, columns, goal, best, measures, slices, runs)

    is_set = ~np.isnan(overrides)
    is_set[variables.slots] = False
    background = [f"the scenario {scenario}"] if scenario else []
    background += options.names_set(evaluator.slots, is_set)
    in_search = with_context("some of the runs tried", search_warnings)
    diagnostics = [
        *options.unchanged_baseline(evaluator, background),
        *options.unused_values(evaluator.slots, params, variables.slots, "free"),
        *_undefined_warnings(objective),
        *unique_by_code(at_best.diagnostics, in_search),
        *_optimum_warnings(data, _farthest_tie(objective, point)),
    ]
    announce(diagnostics)
    return replace(data, diagnostics=diagnostics)


def _check_feasible(
    objective: CachedObjective,
    point: np.ndarray,
    variables: DecisionVariables,
    columns: MeasureColumns,
    goal: Goal,
) -> None:
    results = objective.at(point)
    if not np.isfinite(results).all():
        needed = " or ".join(columns.names[x] for x in dict.fromkeys([goal.column, *goal.limits]))
        hint = "A time that never comes and 0/0 are undefined. Try a longer run, or other bounds."
        undefined = fail("E853", f"{needed} is undefined at every point tried", hint=hint)
        raise objective.first_failure or undefined
    if objective.violation(results)[0] > 0:
        values = zip(variables.names, variables.box.values(point), strict=True)
        spending = [
            f"{columns.names[column]} = {spent:.7g} against a limit of {limit:.7g}"
            for (column, limit), spent in zip(goal.limits.items(), results[0, 1:], strict=True)
        ]
        where = listing(f"{name} = {value:.7g}" for name, value in values)
        message = f"the budget cannot be met: the nearest found is {listing(spending)}, at {where}"
        raise fail("E852", message, hint="Raise the budget, or widen the bounds.")


def _undefined_warnings(objective: CachedObjective) -> list[Diagnostic]:
    is_undefined = ~np.isfinite(objective.results[:, 0])
    if not is_undefined.any():
        return []
    message = f"{is_undefined.sum()} of the {len(is_undefined)} points tried gave no number"
    if objective.first_failure is None:
        hint = "The optimum is the best of the rest. A time that never comes is undefined."
        return [Diagnostic("W856", f"{message}, as a measure is undefined there", hint=hint)]
    first = objective.first_failure.diagnostics[0]
    message += f". In the first that failed, {first.message} ({first.code})"
    return [Diagnostic("W856", message, first.place, "The optimum is the best of the rest.")]


def _farthest_tie(objective: CachedObjective, point: np.ndarray) -> np.ndarray:
    """The farthest feasible point tried that is as good, or `point` if none is far from it."""
    results, loss = objective.results, objective.at(point)[0, 0]
    is_tied = (results[:, 0] <= loss + _TIE_RTOL * abs(loss)) & (objective.violation(results) == 0)
    points = objective.points[is_tied]
    tie = points[np.abs(points - point).max(axis=1).argmax()]
    return tie if np.abs(tie - point).max() > _TIE_DISTANCE else point


def _optimum_warnings(data: OptimumData, tie: np.ndarray) -> list[Diagnostic]:
    """Warn of variables that are on a bound, or that the objective does not determine."""
    measure, variables = data.columns.names[data.goal.column], data.variables
    values = zip(variables.names, data.best, variables.box.values(tie), strict=True)
    undetermined = {name: other for name, best, other in values if not math.isclose(best, other)}
    diagnostics = []
    if undetermined:
        where = listing(f"{name} = {value:.7g}" for name, value in undetermined.items())
        message = f"the optimum is not unique: {measure} is the same at {where}"
        hint = "Add a cost to the objective, so that something decides between them."
        diagnostics.append(Diagnostic("W855", message, hint=hint))
    for name, best in zip(variables.names, data.best, strict=True):
        if name in data.on_bounds and name not in undetermined:
            message = f"the best {name} is on its {data.on_bounds[name]} bound, {best:.7g}"
            hint = "The bound sets this value. Unless it is a real limit, widen the range."
            diagnostics.append(Diagnostic("W854", message, hint=hint))
    return diagnostics
