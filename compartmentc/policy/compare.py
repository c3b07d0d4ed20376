"""Measure each option, take the differences from its baseline, and price its effect."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from compartmentc.diagnostics import (
    CompartmentcError,
    ComputationError,
    Diagnostic,
    listing,
    unique_by_code,
    with_context,
)
from compartmentc.engine.batch import Accuracy
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.plan import MeasureColumns
from compartmentc.policy import options as cautions
from compartmentc.policy.options import Option, Sweep

# MERGED
# Differences between runs that keep their digits.
#
# Two totals of a million that differ by one share six digits, which the subtraction loses. So the
# runs are repeated at tighter tolerances until the differences themselves stop changing.

_TOLERANCES = (1e-9, 1e-11, 1e-13)
_WANTED = 1e-6
# The round-off that a long run gathers, as a share of its result.
_ROUND_OFF = 1e-13


@dataclass(frozen=True)
class Differences:
    """Each is by option and column. A difference no larger than its error is given as 0.

    `errors` is the change that the last tightening made, so it errs on the large side.
    """

    values: np.ndarray
    differences: np.ndarray
    errors: np.ndarray
    is_lost: np.ndarray


@np.errstate(invalid="ignore")
def find_differences(
    solve: Callable[[float], np.ndarray], references: np.ndarray, ranked: Sequence[int] = ()
) -> Differences:
    """`solve` gives the values at a tolerance, and `references` each option's baseline.

    In the columns `ranked`, the options are compared with each other as well.
    """
    values = solve(_TOLERANCES[0])
    # Until a second solution says more, all that is known is the tolerance.
    changes = 10 * _TOLERANCES[0] * np.abs(values)
    for rtol in _TOLERANCES[1:]:
        try:
            finer = solve(rtol)
        except ComputationError:
            break
        if (np.isnan(finer) & ~np.isnan(values)).all(axis=1).any():
            break
        changes = np.abs(_less(finer, references) - _less(values, references))
        values = finer
        if not (changes > _WANTED * _smallest_gaps(values, references, ranked)).any():
            break

    differences = _less(values, references)
    errors = np.nan_to_num(changes + _ROUND_OFF * np.abs(values), posinf=0)
    is_lost = (np.abs(differences) <= errors) & (differences != 0)
    return Differences(values, np.where(is_lost, 0.0, differences), errors, is_lost)


def _less(values: np.ndarray, references: np.ndarray) -> np.ndarray:
    differences = values - values[references]
    return np.where(np.isinf(differences), np.nan, differences)


def _smallest_gaps(values: np.ndarray, references: np.ndarray, ranked: Sequence[int]) -> np.ndarray:
    gaps = np.abs(_less(values, references))
    for column in ranked:
        steps = np.diff(np.sort(values[:, column]))
        gaps[:, column] = np.fmin(gaps[:, column], steps[steps > 0].min(initial=np.inf))
    return gaps


# MERGED
# Incremental cost-effectiveness: which options are worth considering, and at what price.
#
# An option is dominated if another costs no more and achieves no less. It is extendedly dominated
# if
# a mixture of two others does. The rest form the frontier, along which each is priced against the
# next cheaper one.

EFFICIENT, DOMINATED, EXTENDEDLY = "efficient", "dominated", "extendedly dominated"
EQUIVALENT, UNDEFINED = "equivalent", "undefined"


@dataclass(frozen=True)
class Verdict:
    """`versus` holds what an option is priced against, dominated by or equivalent to."""

    status: str
    versus: tuple[int, ...] = ()
    icer: float = math.nan


def appraise(
    costs: np.ndarray, effects: np.ndarray, cost_errors: np.ndarray, effect_errors: np.ndarray
) -> list[Verdict]:
    """More effect is better. Numbers that differ by less than their errors count as equal."""
    known = np.flatnonzero(np.isfinite(costs) & np.isfinite(effects))
    cost_ranks, effect_ranks = _ranks(costs, cost_errors), _ranks(effects, effect_errors)
    verdicts = [Verdict(UNDEFINED)] * len(costs)

    # From the cheapest up, an option must achieve more than all before it.
    rising: list[int] = []
    for option in sorted(known.tolist(), key=lambda x: (cost_ranks[x], -effect_ranks[x])):
        if not rising or effect_ranks[option] > effect_ranks[rising[-1]]:
            rising.append(option)
            continue
        best = rising[-1]
        is_same = all(ranks[option] == ranks[best] for ranks in (cost_ranks, effect_ranks))
        verdicts[option] = Verdict(EQUIVALENT if is_same else DOMINATED, (best,))

    def icer(cheaper: int, dearer: int) -> float:
        return float((costs[dearer] - costs[cheaper]) / (effects[dearer] - effects[cheaper]))

    def is_beaten_by_mixture(cheaper: int, middle: int, dearer: int) -> bool:
        three, price = [cheaper, middle, dearer], icer(cheaper, dearer)
        excess = costs[middle] - costs[cheaper] - price * (effects[middle] - effects[cheaper])
        return bool(excess > cost_errors[three].sum() + price * effect_errors[three].sum())

    frontier: list[int] = []
    for option in rising:
        while len(frontier) > 1 and is_beaten_by_mixture(frontier[-2], frontier[-1], option):
            frontier.pop()
        frontier.append(option)

    places = {option: place for place, option in enumerate(rising)}
    for option in frontier[:1]:
        verdicts[option] = Verdict(EFFICIENT)
    for cheaper, dearer in pairwise(frontier):
        verdicts[dearer] = Verdict(EFFICIENT, (cheaper,), icer(cheaper, dearer))
        for option in rising[places[cheaper] + 1 : places[dearer]]:
            verdicts[option] = Verdict(EXTENDEDLY, (cheaper, dearer))
    return verdicts


def _ranks(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whole numbers in the order of the values, and the same for those too close to tell apart."""
    order = np.argsort(values)
    with np.errstate(invalid="ignore"):
        is_apart = ~(np.diff(values[order]) <= errors[order][1:] + errors[order][:-1])
    ranks = np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(is_apart)
    return ranks


# MERGED

# A difference whose error may be a larger share of it than this draws a warning.
_ROUGH = 1e-3


@dataclass(frozen=True)
class Pricing:
    """The columns of the cost and of the effect, of which less is better if it is averted."""

    cost: int
    effect: int
    is_averted: bool


@dataclass(frozen=True)
class Compared:
    """Arrays are by option, then column. Without a pricing, there are no verdicts."""

    options: Sequence[Option]
    columns: MeasureColumns
    sweep: Sweep | None
    pricing: Pricing | None
    found: Differences
    verdicts: Sequence[Verdict] = ()
    remarks: Sequence[Diagnostic] = ()

    @property
    def extra_costs(self) -> np.ndarray:
        assert self.pricing is not None
        return self.found.differences[:, self.pricing.cost]

    @property
    def effects(self) -> np.ndarray:
        """What each option gains or averts, compared with its baseline."""
        assert self.pricing is not None
        differences = self.found.differences[:, self.pricing.effect]
        return 0.0 - differences if self.pricing.is_averted else differences

    @property
    def effect_label(self) -> str:
        assert self.pricing is not None
        verb = "averted" if self.pricing.is_averted else "gained"
        return f"{self.columns.names[self.pricing.effect]} {verb}"

    @property
    def ratios(self) -> np.ndarray:
        """Cost per effect. Where an option does harm, a ratio would read as if it did good."""
        return self.extra_costs / np.where(self.effects > 0, self.effects, np.nan)

    @property
    def repeats_at_each_value(self) -> bool:
        return self.options[0].value is not None


def compare_options(
    measurer_of: Callable[[str | None], MeasureEvaluator],
    columns: MeasureColumns,
    options: Sequence[Option],
    sweep: Sweep | None,
    pricing: Pricing | None,
    params: Mapping[str, Any] | None,
    until: Any,
    max_step: float | None,
) -> Compared:
    measurers = {x: measurer_of(x) for x in dict.fromkeys(each.scenario for each in options)}
    first = measurers[options[0].scenario]
    given = first.slots.overrides(params)
    batches: dict[tuple[str | None, bool], list[int]] = {}
    for place, option in enumerate(options):
        batches.setdefault((option.scenario, option.value is not None), []).append(place)
    failures: list[Diagnostic] = []
    on_runs: dict[tuple[str | None, bool], tuple[Diagnostic, ...]] = {}

    def solve(rtol: float) -> np.ndarray:
        accuracy, is_first = Accuracy(rtol, max_step=max_step), not solved
        table = np.empty((len(options), len(columns.names)))
        for (scenario, is_swept), places in batches.items():
            varied: tuple[Any, ...] = ()
            if sweep and is_swept:
                varied = sweep.slots, np.repeat(sweep.values[:, None], len(sweep.slots), axis=1)
            measured = measurers[scenario].measure(given, *varied, until=until, accuracy=accuracy)
            table[places] = columns.table(measured.values)
            where = options[places[0]].name
            if len(places) > 1:
                where = f"at least one of {listing((options[x].name for x in places), 3)}"
            heard = on_runs.get((scenario, is_swept), ())
            on_runs[scenario, is_swept] = unique_by_code(
                heard, with_context(where, measured.diagnostics)
            )
            failed = [options[places[run]].name for run in measured.failures]
            if failed and (is_first or measured.failed.all()):
                error = measured.failures.error(next(iter(measured.failures)))
                if measured.failed.all():
                    raise _naming(failed[0], error)
                failures.append(_failure_warning(failed, error))
        solved.append(rtol)
        return table

    solved: list[float] = []
    references = np.array([option.reference for option in options])
    found = find_differences(solve, references, (pricing.cost, pricing.effect) if pricing else ())
    compared = Compared(options, columns, sweep, pricing, found)
    remarks = [*_value_remarks(compared, first, given), *failures, *_accuracy_remarks(compared)]
    remarks += [each for group in on_runs.values() for each in group]
    if sweep and compared.repeats_at_each_value:
        remarks += cautions.unused_values(first.slots, params, sweep.slots, "swept")
    return replace(compared, verdicts=_verdicts(compared), remarks=remarks)


def _verdicts(compared: Compared) -> list[Verdict]:
    if compared.pricing is None:
        return []
    costs, effects, errors = compared.extra_costs, compared.effects, compared.found.errors
    cost_errors, effect_errors = errors[:, [compared.pricing.cost, compared.pricing.effect]].T
    starts = sorted({option.reference for option in compared.options})
    verdicts = []
    for start, end in zip(starts, [*starts[1:], len(costs)], strict=True):
        parts = (each[start:end] for each in (costs, effects, cost_errors, effect_errors))
        for verdict in appraise(*parts):
            verdicts.append(replace(verdict, versus=tuple(start + x for x in verdict.versus)))
    return verdicts


def _value_remarks(
    compared: Compared, measurer: MeasureEvaluator, given: np.ndarray
) -> list[Diagnostic]:
    is_set, slots = ~np.isnan(given), measurer.slots
    if compared.sweep and compared.repeats_at_each_value:
        is_set[compared.sweep.slots] = True
    scenarios = [option.scenario for option in compared.options]
    background = [f"the scenario {name}" for name in scenarios[:1] if name]
    return [
        *cautions.overruled_scenarios(slots, scenarios, is_set),
        *cautions.unchanged_baseline(measurer, background + cautions.names_set(slots, is_set)),
    ]


def _accuracy_remarks(compared: Compared) -> list[Diagnostic]:
    found, remarks = compared.found, []

    def cells(mask: np.ndarray) -> str:
        names, options = compared.columns.names, compared.options
        return listing((f"{names[x]} in {options[row].name}" for row, x in np.argwhere(mask)), 4)

    if found.is_lost.any():
        message = "within the solver's error, and so given as 0, is the difference of "
        remarks.append(Diagnostic("N845", message + cells(found.is_lost)))
    is_rough = (found.errors > _ROUGH * np.abs(found.differences)) & (found.differences != 0)
    if is_rough.any():
        message = f"fewer than three digits are sure in the difference of {cells(is_rough)}"
        hint = "Compare options that are further apart, or measure the part that changes."
        remarks.append(Diagnostic("W845", message, hint=hint))
    return remarks


def _naming(option: str, error: CompartmentcError) -> CompartmentcError:
    first, *rest = error.diagnostics
    return type(error)(replace(first, message=f"{first.message} (in {option})"), *rest)


def _failure_warning(failed: Sequence[str], error: CompartmentcError) -> Diagnostic:
    first = error.diagnostics[0]
    message = f"no result for {listing(failed, 4)}. In {failed[0]}: {first.message} ({first.code})"
    return Diagnostic("W844", message, first.place)
