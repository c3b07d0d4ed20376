"""What `compare` gives back."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.analysis.policy.comparing import Compared
from compartmentc.api.measures import Measures
from compartmentc.diagnostics import Diagnostic, in_brief, listing, only_warnings
from compartmentc.model.spec import Spec
from compartmentc.report.comparison_tables import comparison_sheet, comparison_text, versus_names
from compartmentc.report.notebook import ShownAsTable
from compartmentc.report.sheet import Sheet, finite_or_none

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(ShownAsTable):
    """Options side by side, each by its name: "baseline", a scenario's, or one such as "M=50".

    `ratios`, `icers` and `status` are empty unless a cost and an effect were named.
    """

    _compared: Compared
    _spec: Spec

    @property
    def options(self) -> tuple[str, ...]:
        return tuple(option.name for option in self._compared.options)

    @cached_property
    def values(self) -> dict[str, Measures]:
        """The measures of each option, as in `values["strict"]["deaths"]`."""
        return self._by_option(self._compared.found.values)

    @cached_property
    def differences(self) -> dict[str, Measures]:
        """The measures of each option less those of the baseline."""
        return self._by_option(self._compared.found.differences)

    @property
    def ratios(self) -> dict[str, float]:
        """Extra cost per effect, against the baseline. NaN if nothing is gained or averted."""
        if self._compared.pricing is None:
            return {}
        return dict(zip(self.options, self._compared.ratios.tolist(), strict=True))

    @property
    def icers(self) -> dict[str, float]:
        """Extra cost per effect, against the next cheaper efficient option. NaN if not priced."""
        return {
            x: each.icer for x, each in zip(self.options, self._compared.verdicts, strict=False)
        }

    @property
    def status(self) -> dict[str, str]:
        """One of efficient, dominated, extendedly dominated, equivalent and undefined."""
        verdicts = self._compared.verdicts
        return {name: each.status for name, each in zip(self.options, verdicts, strict=False)}

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return only_warnings(self._compared.remarks)

    def __repr__(self) -> str:
        return f"<Comparison of {listing(self.options)}: {listing(self._compared.columns.names)}>"

    def summary(self, *, warnings: bool = True) -> str:
        """The measures, their differences and the cost-effectiveness as tables, and warnings."""
        remarks = map(str, self.warnings if warnings else ())
        return "\n\n".join([comparison_text(self._compared), *remarks])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each option: the table that the command line gives as CSV."""
        return options_sheet(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, in which None stands for undefined."""
        compared = self._compared
        result: dict[str, Any] = {
            "options": self.options,
            "values": {name: each.to_dict() for name, each in self.values.items()},
            "differences": {name: each.to_dict() for name, each in self.differences.items()},
        }
        if compared.sweep:
            values = {option.name: option.value for option in compared.options}
            result["sweep"] = {compared.sweep.name: values}
        if compared.pricing:
            versus = dict(zip(self.options, versus_names(compared), strict=True))
            result |= {"ratios": self.ratios, "icers": self.icers, "status": self.status}
            result["versus"] = versus
        result["warnings"] = in_brief(self.warnings)
        return finite_or_none(result)

    def plot(self, *names: str, ax: "Axes | None" = None) -> Any:
        """Draw these measures, or else the cost-effectiveness if there is a cost, or else all.

        Returns the Axes, or an array of them if several.
        """
        from compartmentc.report.policy_plot import plot_comparison

        return plot_comparison(self._compared, self._spec, names, ax)

    def _by_option(self, table: np.ndarray) -> dict[str, Measures]:
        rows = zip(self.options, table[:, None], strict=True)
        return {name: Measures(self._compared.columns, row) for name, row in rows}


def options_sheet(comparison: Comparison) -> Sheet:
    return comparison_sheet(comparison._compared)
