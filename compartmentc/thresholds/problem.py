"""The parameters that a threshold is sought in, and the values at which to try them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.arguments import Params, free_ranges, wrong_type
from compartmentc.diagnostics import (
    CompartmentcError,
    Diagnostic,
    InputError,
    listing,
    only_warnings,
    refuse,
    unique_by_code,
    with_context,
)
from compartmentc.engine.overrides import Slots, as_number
from compartmentc.engine.ranges import parse_bounds
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Parameter
from compartmentc.r0.batch import evaluator_for
from compartmentc.r0.generic_values import filled_in, lacking_values

EVEN_STEPS = 32
_STEPS_A_DECADE = 3


@dataclass(frozen=True)
class ParameterRange:
    """A parameter or an initial value. All its `slots` are set to the same number."""

    name: str
    slots: np.ndarray
    low: float
    high: float
    # NaN if it has no value, or if its labels have different ones.
    current: float
    unit: str

    def set_in(self, given: np.ndarray, value: float) -> np.ndarray:
        changed = given.copy()
        changed[self.slots] = value
        return changed

    def grid(self) -> np.ndarray:
        """Evenly spaced, and also by ratios, since a rate's range often spans many decades."""
        parts = [np.linspace(self.low, self.high, EVEN_STEPS + 1), np.array([self.current])]
        largest = max(abs(self.low), abs(self.high))
        least = min(1e-4 * largest, 1e-2 * abs(np.nan_to_num(self.current) or 1e-4 * largest))
        count = min(math.ceil(_STEPS_A_DECADE * math.log10(largest / least)), 60)
        parts += [sign * np.geomspace(least, largest, count)[:-1] for sign in (1, -1)]
        values = np.unique(np.concatenate(parts))
        return values[(values >= self.low) & (values <= self.high)]

    def window(self, crossings: list[float]) -> tuple[float, float]:
        """The part of the range that holds these values and the present one."""
        largest = max(map(abs, [*crossings, np.nan_to_num(self.current)]))
        if not (crossings and 0 < 4 * largest < self.high - self.low):
            return self.low, self.high
        reach = 2.0 ** math.ceil(math.log2(1.25 * largest))
        return max(self.low, -reach), min(self.high, reach)


def dial_for(
    slots: Slots, name: str, ends: Any, values: np.ndarray, reach: float
) -> ParameterRange:
    """Without `ends` or declared bounds, it runs from 0 to `reach` times its value in `values`."""
    chosen = slots.find(name).ravel()
    owner, now = slots.owner(chosen[0]), values[chosen]
    if ends is not None:
        low, high = parse_bounds(slots, name, ends)
    else:
        low, high = owner.bounds if isinstance(owner, Parameter) else (-math.inf, math.inf)
        size = float(np.nan_to_num(abs(now)).max())
        if math.isinf(low):
            is_signed = not isinstance(owner, Compartment) and (high <= 0 or (now < 0).any())
            low = -reach * size if is_signed else 0.0
        high = high if math.isfinite(high) else reach * size
        if low >= high:
            hint = f"Give it one, as in --free {name}=0:100, or declare bounds with 'in 0 to 100'."
            raise refuse("E821", f"{name} has no range to search", owner.place, hint)
    current = float(now[0]) if (now == now[0]).all() else math.nan
    return ParameterRange(name, chosen, low, high, current, getattr(owner, "unit", ""))


# MERGED
# The number that has to reach a target, as a function of the overrides.

# A crossing is only as accurate as the runs on either side of it.
_RTOL = 1e-10


class TargetFunction:
    """R0, or one element of a measure. It is NaN where that is undefined or the run fails."""

    def __init__(
        self, spec: Spec, name: str, scenario: str | None, until: Any, max_step: float | None
    ) -> None:
        self._columns = MeasureColumns(spec, [name])
        self.name = self._columns.names[self._columns.scalar_column(name, "the measure")]
        self.measure = self._columns.measures[0]
        self.is_r0 = self.measure not in (each.name for each in spec.measures)
        self.measurer = measurer = MeasureEvaluator(spec, self._columns.measures, scenario)
        self.spec, self.slots, self._until = measurer.spec, measurer.slots, until
        self._accuracy = measurer.accuracy(min(_RTOL, measurer.accuracy().rtol), None, max_step)
        self.evaluator = evaluator_for(self.spec)
        self.first_failure: CompartmentcError | None = None
        self._warnings: tuple[Diagnostic, ...] = ()

    def __call__(self, given: np.ndarray) -> float:
        measured = self.measurer.measure(given, until=self._until, accuracy=self._accuracy)
        self._warnings = unique_by_code(self._warnings, only_warnings(measured.diagnostics))
        if measured.failed[0]:
            self.first_failure = self.first_failure or measured.failures.error(0)
            return math.nan
        return float(self._columns.table(measured.values)[0, 0])

    def remarks_at(self, given: np.ndarray) -> tuple[Diagnostic, ...]:
        """Those on the number with these overrides, and the warnings met anywhere else so far."""
        measured = self.measurer.measure(given, until=self._until, accuracy=self._accuracy)
        return unique_by_code(
            measured.diagnostics, with_context("some of the runs tried", self._warnings)
        )

    def current_values(self, given: np.ndarray) -> np.ndarray:
        """The value in each slot, or NaN if it hangs on one that is missing."""
        first, second = (
            self.evaluator.at(filled_in(self.evaluator, given, seed), check=False).slot_values
            for seed in (0, 1)
        )
        return np.where((first == second) & ~lacking_values(self.evaluator, given), first, np.nan)


# MERGED
# Checks on the arguments of the threshold calls.

# How many times its value an unbounded parameter is raised to. Huge rates make runs slow.
_REACH, _REACH_OF_RUNS, _REACH_OF_REGIONS = 1000, 30, 3
_LACKS_A_VALUE = ("E605", "E710")


class ThresholdProblem:
    def __init__(
        self,
        spec: Spec,
        params: Params | None,
        free: Any,
        measure: str,
        target: Any,
        scenario: str | None,
        until: Any,
        max_step: float | None,
    ) -> None:
        if not isinstance(measure, str):
            raise wrong_type("measure", measure, "the name of a measure")
        self.gauge = TargetFunction(spec, measure, scenario, until, max_step)
        if target is None and measure.strip() != "R0":
            hint = "Give the value that it should reach, as in --target 1000."
            raise refuse("E820", f"{self.gauge.name} has no target", hint=hint)
        self.target = 1.0 if target is None else finite_number(spec, target, "the target")
        self.given = self.gauge.slots.overrides(params)
        self._ranges = free_ranges(free)
        self._values = self.gauge.current_values(self.given)

    def lack(self) -> InputError | None:
        """The refusal, if the measure needs a value that neither the model nor `free` gives."""
        given = self.given.copy()
        for name in self._ranges:
            slots = self.gauge.slots.find(name)
            given[slots] = np.where(np.isnan(self._values[slots]), 0.3, given[slots])
        self.gauge(given)
        failure, self.gauge.first_failure = self.gauge.first_failure, None
        is_lack = isinstance(failure, InputError) and failure.code in _LACKS_A_VALUE
        return failure if isinstance(failure, InputError) and is_lack else None

    def dials(self, count: int, is_searched: bool = True) -> list[ParameterRange]:
        gauge, names = self.gauge, list(self._ranges)
        if len(names) != count:
            known = listing(parameter.name for parameter in gauge.spec.parameters)
            hint = f"Free one for a threshold, or two for a region. The parameters are {known}."
            raise refuse("E820", f"{len(names)} parameters are free, not {count}", hint=hint)
        reach = _REACH_OF_RUNS if gauge.measurer.needs_solution else _REACH
        reach = _REACH_OF_REGIONS if count == 2 else reach
        values = self._values if is_searched else np.ones(len(self._values))
        dials = [dial_for(gauge.slots, x, self._ranges[x], values, reach) for x in names]
        if count == 2 and np.intersect1d(dials[0].slots, dials[1].slots).size:
            hint = "Free two different parameters, or two different labels of one."
            raise refuse("E820", f"{names[0]} and {names[1]} overlap", hint=hint)
        return dials


def finite_number(spec: Spec, value: Any, name: str) -> float:
    number = as_number(spec, value, name)
    if not math.isfinite(number):
        raise refuse("E603", f"{name} cannot be {number}", hint="Give a finite number.")
    return number
