"""Checks on the arguments of the threshold calls."""

import math
from typing import Any

import numpy as np

from compartmentc.analysis.stability.dials import Dial, dial_for
from compartmentc.analysis.stability.gauges import Gauge
from compartmentc.api.arguments import wrong_type
from compartmentc.api.methods.base import Params
from compartmentc.api.policy_arguments import ranges_of
from compartmentc.diagnostics import InputError, listing, refuse
from compartmentc.engine.overrides import number_of
from compartmentc.model.spec import Spec

# How many times its value an unbounded parameter is raised to. Huge rates make runs slow.
_REACH, _REACH_OF_RUNS, _REACH_OF_REGIONS = 1000, 30, 3
_LACKS_A_VALUE = ("E605", "E710")


class Question:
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
        self.gauge = Gauge(spec, measure, scenario, until, max_step)
        if target is None and measure.strip() != "R0":
            hint = "Give the value that it should reach, as in --target 1000."
            raise refuse("E820", f"{self.gauge.name} has no target", hint=hint)
        self.target = 1.0 if target is None else finite_number(spec, target, "the target")
        self.given = self.gauge.slots.given(params)
        self._ranges = ranges_of(free)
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

    def dials(self, count: int, is_searched: bool = True) -> list[Dial]:
        gauge, names = self.gauge, list(self._ranges)
        if len(names) != count:
            known = listing(parameter.name for parameter in gauge.spec.parameters)
            hint = f"Free one for a threshold, or two for a region. The parameters are {known}."
            raise refuse("E820", f"{len(names)} parameters are free, not {count}", hint=hint)
        reach = _REACH_OF_RUNS if gauge.measurer.reads_the_run else _REACH
        reach = _REACH_OF_REGIONS if count == 2 else reach
        values = self._values if is_searched else np.ones(len(self._values))
        dials = [dial_for(gauge.slots, x, self._ranges[x], values, reach) for x in names]
        if count == 2 and np.intersect1d(dials[0].slots, dials[1].slots).size:
            hint = "Free two different parameters, or two different labels of one."
            raise refuse("E820", f"{names[0]} and {names[1]} overlap", hint=hint)
        return dials


def finite_number(spec: Spec, value: Any, name: str) -> float:
    number = number_of(spec, value, name)
    if not math.isfinite(number):
        raise refuse("E603", f"{name} cannot be {number}", hint="Give a finite number.")
    return number
