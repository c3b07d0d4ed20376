"""What `optimize` gives back."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from compartmentc.analysis.policy.optimising import Optimised
from compartmentc.analysis.policy.ranges import date_text
from compartmentc.api.measures import Measures
from compartmentc.diagnostics import Diagnostic, in_brief, listing, only_warnings
from compartmentc.model.spec import Spec
from compartmentc.report.aligned import aligned, number_text
from compartmentc.report.notebook import ShownInFull
from compartmentc.report.sheet import Sheet

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(ShownInFull):
    """The best values found. `.params` can be passed on to any other call."""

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

    def summary(self, *, warnings: bool = True) -> str:
        """The best values, what they achieve and spend, and the warnings."""
        found = self._found
        extreme = "greatest" if found.aim.is_maximum else "least"
        lines = [f"The {extreme} {self._aim} is {number_text(self.value)}, at", ""]
        lines += [aligned(params_sheet(self)), ""]
        lines += [
            f"As a date, {x} is {date_text(self._spec.clock, self.params[x])}."
            for x in found.choices.dated
        ]
        for column, limit in found.aim.limits.items():
            name, spent = found.columns.names[column], number_text(found.measures[column])
            state = "which uses up" if name in self.binding else "within"
            lines.append(f"{name} is {spent}, {state} its budget of {number_text(limit)}.")
        lines.append(f"This is the best of {found.runs:,} runs across the ranges.")
        return "\n\n".join(["\n".join(lines), *map(str, self.warnings if warnings else ())])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each free value, with its range."""
        return params_sheet(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {
            "params": self.params,
            "value": self.value,
            "measures": self.measures.to_dict(),
            "on_bounds": self.on_bounds,
            "binding": list(self.binding),
            "warnings": in_brief(self.warnings),
        }

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the measure along each free value, the others held at their best.

        Returns the Axes, or an array of them if several.
        """
        from compartmentc.report.policy_plot import plot_optimum

        return plot_optimum(self._found, self._spec, ax)

    @property
    def _aim(self) -> str:
        return self._found.columns.names[self._found.aim.column]


def params_sheet(optimum: Optimum) -> Sheet:
    choices = optimum._found.choices
    numbers = optimum._found.best, choices.box.low, choices.box.high
    return Sheet(["parameter", "best", "low", "high"], [list(choices.names), *numbers], digits=6)
