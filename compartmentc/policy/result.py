"""What `compare` gives back."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing, only_warnings
from compartmentc.engine.ranges import date_text
from compartmentc.measures.result import Measures
from compartmentc.model.spec import Spec
from compartmentc.policy.compare import DOMINATED, EFFICIENT, EQUIVALENT, EXTENDEDLY, Compared
from compartmentc.policy.optimise import Optimised
from compartmentc.results.base import Block, Result
from compartmentc.results.table import Column, OutputTable, finite_or_none, number_text, text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# MERGED
# A comparison as one wide table for a file, and as short ones for a person.

_LINKS = {
    EFFICIENT: ", against ",
    DOMINATED: " by ",
    EXTENDEDLY: " by a mix of ",
    EQUIVALENT: " to ",
}


def comparison_sheet(compared: Compared) -> OutputTable:
    names, found, options = compared.columns.names, compared.found, compared.options
    taken = {*names, compared.sweep and compared.sweep.name}

    def own(header: str) -> str:
        """The user's names stay as they are, so it is ours that give way."""
        return own(f"{header}_") if header in taken else header

    parts: list[tuple[str, Column]] = [(own("scenario"), [each.scenario_label for each in options])]
    if compared.sweep:
        parts.append((compared.sweep.name, np.array([x.value for x in options], dtype=float)))
    keys = len(parts)
    parts += zip(names, found.values.T, strict=True)
    parts += zip((f"{name} difference" for name in names), found.differences.T, strict=True)
    if compared.pricing:
        parts += [
            (own("ratio"), compared.ratios),
            (own("icer"), np.array([verdict.icer for verdict in compared.verdicts])),
            (own("status"), [verdict.status for verdict in compared.verdicts]),
            (own("versus"), [" and ".join(each) for each in versus_names(compared)]),
        ]
    headers, columns = zip(*parts, strict=True)
    return OutputTable(headers, columns, keys, digits=7)


def versus_names(compared: Compared) -> list[list[str]]:
    return [[compared.options[x].name for x in verdict.versus] for verdict in compared.verdicts]


def comparison_text(compared: Compared) -> str:
    options, found = compared.options, compared.found
    everyone = list(range(len(options)))
    others = [place for place in everyone if options[place].reference != place]
    parts = [
        _side_by_side(compared, found.values, everyone),
        f"Difference from {options[0].scenario_label}\n"
        + _side_by_side(compared, found.differences, others),
    ]
    if compared.pricing:
        parts.append(_prices(compared))
    return "\n\n".join(parts)


def _side_by_side(compared: Compared, table: np.ndarray, places: list[int]) -> str:
    """Whichever are more, options or measures, run down the page."""
    options, names = [compared.options[x].name for x in places], list(compared.columns.names)
    if len(names) > len(compared.options):
        return text_table(OutputTable(["", *options], [names, *table[places]], digits=7))
    return text_table(OutputTable(["", *names], [options, *table[places].T], digits=7))


def _prices(compared: Compared) -> str:
    assert compared.pricing is not None
    options, verdicts = compared.options, compared.verdicts
    order = np.lexsort((compared.extra_costs, np.array([x.reference for x in options])))
    statuses = [
        verdict.status + (_LINKS[verdict.status] + " and ".join(names) if names else "")
        for verdict, names in zip(verdicts, versus_names(compared), strict=True)
    ]
    icers = np.array([verdict.icer for verdict in verdicts])
    numbers = compared.extra_costs, compared.effects, compared.ratios, icers
    cost = compared.columns.names[compared.pricing.cost]
    sheet = OutputTable(
        ["", f"extra {cost}", compared.effect_label, "ratio", "ICER", ""],
        [
            [options[place].name for place in order],
            *(each[order] for each in numbers),
            [statuses[place] for place in order],
        ],
        digits=7,
        blank="-",
    )
    heading = (
        f"{cost} per {compared.effect_label}: the ratio is against {options[0].scenario_label}, "
        "the ICER against the next cheaper efficient option"
    )
    return f"{heading}\n{text_table(sheet)}"


# MERGED


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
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

    def _blocks(self) -> list[Block]:
        return [comparison_text(self._compared)]

    def _table(self) -> OutputTable:
        return comparison_sheet(self._compared)

    def _fields(self) -> dict[str, Any]:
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
        return finite_or_none(result)

    def plot(self, *names: str, ax: "Axes | None" = None) -> Any:
        """Draw these measures, or else the cost-effectiveness if there is a cost, or else all.

        Returns the Axes, or an array of them if several.
        """
        from compartmentc.policy.plots import plot_comparison

        return plot_comparison(self._compared, self._spec, names, ax)

    def _by_option(self, table: np.ndarray) -> dict[str, Measures]:
        rows = zip(self.options, table[:, None], strict=True)
        return {name: Measures(self._compared.columns, row) for name, row in rows}


# MERGED
# What `optimize` gives back.


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Result):
    """The best values found. `.params` can be passed on to any other call."""

    _notebook = "summary"

    _found: Optimised
    _spec: Spec

    @property
    def params(self) -> dict[str, float]:
        """The free values at the optimum, in their declared units."""
        return dict(zip(self._found.choices.names, self._found.best.tolist(), strict=True))

    @property
    def value(self) -> float:
        """The least or greatest value of the measure."""
        return float(self._found.measures[self._found.aim.column])

    @property
    def measures(self) -> Measures:
        """The measure that was optimised and those with budgets, at the optimum."""
        return Measures(self._found.columns, self._found.measures[None])

    @property
    def on_bounds(self) -> dict[str, str]:
        """For each value that is on a bound, "lower" or "upper"."""
        return self._found.on_bounds

    @property
    def binding(self) -> tuple[str, ...]:
        """The measures whose budgets are used up."""
        return tuple(self._found.binding)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return only_warnings(self._found.remarks)

    def __repr__(self) -> str:
        params = listing(f"{name}={number_text(value)}" for name, value in self.params.items())
        return f"<Optimum {self._aim}={number_text(self.value)} at {params}>"

    def _blocks(self) -> list[Block]:
        found = self._found
        extreme = "greatest" if found.aim.is_maximum else "least"
        lines = [f"The {extreme} {self._aim} is {number_text(self.value)}, at", ""]
        lines += [text_table(self._table()), ""]
        lines += [
            f"As a date, {x} is {date_text(self._spec.clock, self.params[x])}."
            for x in found.choices.dated
        ]
        for column, limit in found.aim.limits.items():
            name, spent = found.columns.names[column], number_text(found.measures[column])
            state = "which uses up" if name in self.binding else "within"
            lines.append(f"{name} is {spent}, {state} its budget of {number_text(limit)}.")
        lines.append(f"This is the best of {found.runs:,} runs across the ranges.")
        return ["\n".join(lines)]

    def _table(self) -> OutputTable:
        choices = self._found.choices
        numbers = self._found.best, choices.box.low, choices.box.high
        return OutputTable(["parameter", "best", "low", "high"], [list(choices.names), *numbers])

    def _fields(self) -> dict[str, Any]:
        return {
            "params": self.params,
            "value": self.value,
            "measures": self.measures.to_dict(),
            "on_bounds": self.on_bounds,
            "binding": list(self.binding),
        }

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the measure along each free value, the others held at their best.

        Returns the Axes, or an array of them if several.
        """
        from compartmentc.policy.plots import plot_optimum

        return plot_optimum(self._found, self._spec, ax)

    @property
    def _aim(self) -> str:
        return self._found.columns.names[self._found.aim.column]
