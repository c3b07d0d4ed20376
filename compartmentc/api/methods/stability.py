"""Equilibria, thresholds, and the closed forms of SIR."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names
from compartmentc.api.methods.base import ModelBase, Params
from compartmentc.api.remarks import announce
from compartmentc.engine.overrides import Slots

if TYPE_CHECKING:
    from compartmentc.api.equilibria import Equilibria
    from compartmentc.api.outbreak import Outbreak
    from compartmentc.api.thresholds import GroupThresholds, Threshold, ThresholdRegion

Free = Names | Mapping[str, Any]


class StabilityMethods(ModelBase):
    def equilibria(
        self, params: Params | None = None, *, scenario: str | None = None, at: Any = None
    ) -> "Equilibria":
        """The states at rest, with closed forms, eigenvalues, stability and period.

        Rates that change with time are held as they are `at` a time or date, or else at the start.
        """
        from compartmentc.analysis.stability.equilibria import find_equilibria
        from compartmentc.api.equilibria import Equilibria
        from compartmentc.api.threshold_arguments import finite_number

        spec = self._under(scenario)
        time = None if at is None else finite_number(spec, at, "at")
        found = find_equilibria(spec, Slots(spec).given(params), time)
        announce(found.remarks)
        return Equilibria(found)

    def threshold(
        self,
        params: Params | None = None,
        *,
        free: Free,
        measure: str = "R0",
        target: Any = None,
        scenario: str | None = None,
        until: Any = None,
        max_step: float | None = None,
    ) -> "Threshold":
        """The value of the `free` parameter at which R0 is 1, or a `measure` is at its `target`.

        `free` is a name, or a name with a range, as in {"M": (0, 180)}.
        """
        from compartmentc.analysis.stability.thresholds import find_threshold, formula_alone
        from compartmentc.api.threshold_arguments import Question
        from compartmentc.api.thresholds import Threshold

        spec = self._under(scenario)
        asked = Question(self._spec, params, free, measure, target, scenario, until, max_step)
        if lack := asked.lack():
            [dial] = asked.dials(1, is_searched=False)
            found = formula_alone(asked.gauge, asked.given, dial, asked.target, lack)
        else:
            [dial] = asked.dials(1)
            found = find_threshold(asked.gauge, asked.given, dial, asked.target)
        announce(found.remarks)
        return Threshold(found, spec.title or spec.name)

    def threshold_region(
        self,
        params: Params | None = None,
        *,
        free: Free,
        measure: str = "R0",
        target: Any = None,
        scenario: str | None = None,
        until: Any = None,
        max_step: float | None = None,
    ) -> "ThresholdRegion":
        """For two `free` parameters, where R0 is below 1, or a `measure` below its `target`."""
        from compartmentc.analysis.stability.region import find_region
        from compartmentc.api.threshold_arguments import Question
        from compartmentc.api.thresholds import ThresholdRegion

        spec = self._under(scenario)
        asked = Question(self._spec, params, free, measure, target, scenario, until, max_step)
        if lack := asked.lack():
            raise lack
        first, second = asked.dials(2)
        found = find_region(asked.gauge, asked.given, first, second, asked.target)
        announce(found.remarks)
        return ThresholdRegion(found, spec.title or spec.name)

    def group_thresholds(
        self,
        params: Params | None = None,
        *,
        free: Free | None = None,
        target: Any = None,
        scenario: str | None = None,
    ) -> "GroupThresholds":
        """The column sums of the next-generation matrix. If all are below 1, so is R0.

        With a `free` parameter, also the value at which each group's sum is 1.
        """
        from compartmentc.analysis.stability.groups import group_conditions
        from compartmentc.api.threshold_arguments import Question
        from compartmentc.api.thresholds import GroupThresholds

        spec = self._under(scenario)
        asked = Question(self._spec, params, free, "R0", target, scenario, None, None)
        dial = None if free is None else asked.dials(1)[0]
        found = group_conditions(spec, asked.given, dial, asked.target)
        announce(found.remarks)
        return GroupThresholds(found, spec.title or spec.name)

    def outbreak(self, params: Params | None = None, *, scenario: str | None = None) -> "Outbreak":
        """The peak and the final size of an SIR model, in closed form. Refuses any other model."""
        from compartmentc.analysis.stability.sir import recognise
        from compartmentc.api.outbreak import outbreak_of

        spec = self._under(scenario)
        return outbreak_of(spec, recognise(spec, Slots(spec).given(params)))
