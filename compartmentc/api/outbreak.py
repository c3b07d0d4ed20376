"""What `outbreak` gives back."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.analysis.stability.sir import Recognised
from compartmentc.analysis.stability.symbols import unused_name
from compartmentc.diagnostics import Diagnostic, in_brief
from compartmentc.model.spec import Spec
from compartmentc.report.aligned import number_text
from compartmentc.report.notebook import ShownInFull
from compartmentc.report.sheet import Sheet

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_NUMBERS = ("peak_height", "peak_time", "final_susceptible", "final_size", "attack_rate")


@dataclass(frozen=True, kw_only=True)
class Outbreak(ShownInFull):
    """An SIR outbreak, worked out with no run.

    `final_size` counts those infected after the start, and `attack_rate` is their share of the
    susceptibles at the start. `peak_time` is a value of t.
    """

    peak_height: float
    peak_time: float
    final_susceptible: float
    final_size: float
    attack_rate: float
    warnings: tuple[Diagnostic, ...] = ()
    _spec: Spec = field(repr=False, compare=False)
    _found: Recognised = field(repr=False, compare=False)

    @property
    def formulas(self) -> dict[str, str]:
        """In the model's names, with S(0) and I(0) for the start. W is Lambert's function."""
        b, rho, s0, i0, x = self._names
        formulas = {b: self._found.rates[0], rho: self._found.rates[1]}
        if self._found.course.z_at_peak:
            formulas["peak_height"] = f"{i0} + {s0} - {rho} + {rho}*log({rho}/{s0})"
            integrand = f"1/({b}*{x}*({i0} + {s0} - {x} + {rho}*log({x}/{s0})))"
            formulas["peak_time"] = f"start + integral of {integrand} for {x} from {rho} to {s0}"
        formulas["final_susceptible"] = f"-{rho}*W(-{s0}/{rho}*exp(-({s0} + {i0})/{rho}))"
        return formulas

    def summary(self, *, warnings: bool = True) -> str:
        found, course, formulas = self._found, self._found.course, self.formulas
        s, i, (b, rho, s0, i0, _) = found.susceptible, found.infected, self._names
        height, when = number_text(self.peak_height), self._spec.clock.describe(self.peak_time)
        lines = [
            f"{i} peaks at {height}, at {when}."
            if course.z_at_peak
            else f"{i} only falls from its start at {height}, since {s0} is at most {rho}.",
            f"{s} falls to {number_text(self.final_susceptible)}: {number_text(self.final_size)} "
            f"are infected, or {100 * self.attack_rate:.4g}% of those susceptible at the start.",
            "",
            f"{s}' = -{b}*{s}*{i} and {i}' = {b}*({s} - {rho})*{i}, "
            f"from {s0} = {number_text(course.s0)} and {i0} = {number_text(course.i0)}.",
        ]
        numbers = {b: course.b, rho: course.rho} | self.to_dict()
        lines += [f"  {x} = {text} = {number_text(numbers[x])}" for x, text in formulas.items()]
        text = "\n".join([*lines, "W is Lambert's function.", *found.assumptions])
        return "\n\n".join([text, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        names = {"susceptible": self._found.susceptible, "infected": self._found.infected}
        rest = {"formulas": self.formulas, "warnings": in_brief(self.warnings)}
        return {x: getattr(self, x) for x in _NUMBERS} | names | rest

    def to_frame(self) -> "pandas.DataFrame":
        return outbreak_sheet(self).to_frame()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the infected against the susceptible."""
        from compartmentc.report.stability_plots import plot_orbit

        return plot_orbit(self._spec, self._found, ax)

    def __str__(self) -> str:
        return self.summary()

    @property
    def _names(self) -> list[str]:
        starts = (f"{x}(0)" for x in (self._found.susceptible, self._found.infected))
        b, rho, x = (unused_name(self._spec, name) for name in ("b", "rho", "x"))
        return [b, rho, *starts, x]


def outbreak_of(spec: Spec, found: Recognised) -> Outbreak:
    course = found.course
    attack_rate = -math.expm1(-course.z_at_end)
    return Outbreak(
        peak_height=float(course.infected_at(course.z_at_peak)),
        peak_time=found.start + course.time_to_peak,
        final_susceptible=course.s0 * math.exp(-course.z_at_end),
        final_size=course.s0 * attack_rate,
        attack_rate=attack_rate,
        _spec=spec,
        _found=found,
    )


def outbreak_sheet(result: Outbreak) -> Sheet:
    values = np.array([getattr(result, name) for name in _NUMBERS])
    return Sheet(["quantity", "value"], [list(_NUMBERS), values])
