"""Measures, scenarios side by side, and the best policy."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names, name_list
from compartmentc.api.methods.base import ModelBase, Params
from compartmentc.api.remarks import announce

if TYPE_CHECKING:
    import pandas

    from compartmentc.analysis.measures import Measurer
    from compartmentc.api.comparison import Comparison
    from compartmentc.api.measures import Measures
    from compartmentc.api.optimum import Optimum

_MEASURERS_KEPT = 32


class PolicyMethods(ModelBase):
    def measure(
        self,
        params: Params | None = None,
        *,
        scenario: str | None = None,
        measures: Names | None = None,
        draws: "pandas.DataFrame | Mapping[str, Any] | None" = None,
        until: Any = None,
        threads: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> "Measures":
        """Work out the model's measures, or those named in `measures`, of which R0 can be one.

        With `draws`, as in `ensemble`, there is a value for each row.
        """
        from compartmentc.analysis.measures.columns import MeasureColumns
        from compartmentc.api.draws import lay_out
        from compartmentc.api.measures import Measures
        from compartmentc.api.results import report_on_runs

        self._under(scenario)
        wanted = None if measures is None else name_list("measures", measures)
        columns = MeasureColumns(self._spec, wanted)
        measurer = self._measurer(columns.measures, scenario)
        given, accuracy = measurer.slots.given(params), measurer.accuracy(rtol, atol, max_step)
        slots, values = ([], None) if draws is None else lay_out(measurer.slots, draws)
        measured = measurer.measure(
            given, slots, values, until=until, accuracy=accuracy, threads=threads
        )
        if draws is None:
            measured.check()
            announce(measured.remarks)
            return Measures(columns, columns.table(measured.values), None, measured.remarks)
        remarks = report_on_runs(measured)
        return Measures(columns, columns.table(measured.values), measured.failures, remarks)

    def compare(
        self,
        params: Params | None = None,
        *,
        scenarios: Names | None = None,
        baseline: str | None = None,
        sweep: Mapping[str, Any] | None = None,
        measures: Names | None = None,
        cost: str | None = None,
        gained: str | None = None,
        averted: str | None = None,
        until: Any = None,
        max_step: float | None = None,
    ) -> "Comparison":
        """Set scenarios, or the values of a `sweep` such as {"M": [50, 100]}, beside a baseline.

        With both, the scenarios are compared at each value. `params` apply to every option.
        For cost-effectiveness, name the measure that is the `cost`, and one `gained` or `averted`.
        """
        from compartmentc.analysis.measures.columns import MeasureColumns
        from compartmentc.analysis.policy.comparing import Pricing, compare_options
        from compartmentc.analysis.policy.options import list_options, scenario_named
        from compartmentc.api.comparison import Comparison
        from compartmentc.api.policy_arguments import cost_and_effect, sweep_of
        from compartmentc.engine.overrides import Slots

        spec, priced = self._spec, cost_and_effect(cost, gained, averted)
        baseline = scenario_named(spec, baseline)
        swept = sweep_of(Slots(self._under(baseline)), sweep)
        named = None if scenarios is None else name_list("scenarios", scenarios)
        options = list_options(spec, named, baseline, swept)
        wanted = [each.name for each in spec.measures] if measures is None else measures
        columns = MeasureColumns(
            spec, name_list("measures", [*name_list("measures", wanted), *priced])
        )
        pricing = None
        if priced:
            places = columns.single(priced[0], "the cost"), columns.single(priced[1], "the effect")
            pricing = Pricing(*places, is_averted=averted is not None)

        measurer_of = partial(self._measurer, columns.measures)
        compared = compare_options(
            measurer_of, columns, options, swept, pricing, params, until, max_step
        )
        announce(compared.remarks)
        return Comparison(compared, spec)

    def optimize(
        self,
        params: Params | None = None,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        free: Names | Mapping[str, Any] | None = None,
        budget: Mapping[str, Any] | None = None,
        scenario: str | None = None,
        until: Any = None,
        max_step: float | None = None,
    ) -> "Optimum":
        """Choose the `free` parameters so as to minimise or maximise a measure.

        `free` names parameters with declared bounds, or gives ranges, as in {"M": (0, 180)}.
        `budget` gives the most that other measures may be, as in {"cost": 1e6}.
        """
        from compartmentc.analysis.measures.columns import MeasureColumns
        from compartmentc.analysis.policy.choices import budget_limits, choose
        from compartmentc.analysis.policy.optimising import Aim, optimise
        from compartmentc.api.optimum import Optimum
        from compartmentc.api.policy_arguments import aim_of, by_name, ranges_of

        spec, name = self._under(scenario), aim_of(minimize, maximize)
        budget = {} if budget is None else by_name("budget", budget, '{"cost": 1e6}')
        columns = MeasureColumns(self._spec, name_list("budget", [name, *budget]))
        measurer = self._measurer(columns.measures, scenario)
        limits = budget_limits(measurer.slots, columns, budget)
        aim = Aim(columns.single(name, "the measure to optimise"), maximize is not None, limits)
        choices = choose(measurer.slots, ranges_of(free))
        found = optimise(measurer, columns, choices, aim, params, scenario, until, max_step)
        announce(found.remarks)
        return Optimum(found, spec)

    @cached_property
    def _measurer(self) -> "Callable[[tuple[str, ...], str | None], Measurer]":
        from compartmentc.analysis.measures import Measurer

        return lru_cache(_MEASURERS_KEPT)(partial(Measurer, self._spec))
