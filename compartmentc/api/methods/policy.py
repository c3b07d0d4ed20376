"""Measures, scenarios side by side, and the best policy."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names, name_list
from compartmentc.api.methods.base import ModelBase, Params

if TYPE_CHECKING:
    import pandas

    from compartmentc.analysis.measures import Measurer
    from compartmentc.api.measures import Measures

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
        from compartmentc.api.results import report_failures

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
            return Measures(columns, columns.table(measured.values))
        report_failures(measured)
        return Measures(columns, columns.table(measured.values), measured.failures)

    @cached_property
    def _measurer(self) -> "Callable[[tuple[str, ...], str | None], Measurer]":
        from compartmentc.analysis.measures import Measurer

        return lru_cache(_MEASURERS_KEPT)(partial(Measurer, self._spec))
