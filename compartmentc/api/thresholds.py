"""What `threshold`, `threshold_region` and `group_thresholds` give back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.analysis.stability.groups import Groups
from compartmentc.analysis.stability.region import Region
from compartmentc.analysis.stability.thresholds import Reached
from compartmentc.diagnostics import Diagnostic, in_brief, only_warnings, refuse
from compartmentc.report import threshold_text as words
from compartmentc.report.notebook import ShownInFull
from compartmentc.report.sheet import Sheet

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class _Answer(ShownInFull, ABC):
    _found: Reached | Region | Groups

    @property
    def assumptions(self) -> list[str]:
        return list(self._found.assumptions)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return only_warnings(self._found.remarks)

    def summary(self, *, warnings: bool = True) -> str:
        blocks = ["\n".join(self._lines()), "\n".join(self.assumptions)]
        return "\n\n".join(filter(None, [*blocks, *map(str, self.warnings if warnings else ())]))

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        warnings = in_brief(self.warnings)
        return self._entries() | {"assumptions": self.assumptions, "warnings": warnings}

    def to_frame(self) -> "pandas.DataFrame":
        return self._sheet().to_frame()

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._lines()[0]}>"

    @abstractmethod
    def _lines(self) -> list[str]: ...

    @abstractmethod
    def _entries(self) -> dict[str, Any]: ...

    @abstractmethod
    def _sheet(self) -> Sheet: ...


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(_Answer):
    """Where R0 or a measure reaches its target. Values are in the parameter's declared unit."""

    _found: Reached
    _title: str

    @property
    def values(self) -> list[float]:
        """Every crossing in the range, in rising order."""
        return [each.value for each in self._found.scan.crossings]

    @property
    def value(self) -> float | None:
        """The crossing, or None if there is none or there are several."""
        return self.values[0] if len(self.values) == 1 else None

    @property
    def formula(self) -> str | None:
        """Its closed form, in the language's syntax."""
        return self._found.formulas[0] if len(self._found.formulas) == 1 else None

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the measure along the parameter, with the target and the crossings."""
        from compartmentc.report.threshold_plots import plot_threshold

        if not self._found.scan.values.size:
            raise refuse("E817", "there are no numbers to draw")
        return plot_threshold(self._found, self._title, ax)

    def _lines(self) -> list[str]:
        return words.threshold_lines(self._found)

    def _entries(self) -> dict[str, Any]:
        found = self._found
        return {
            "parameter": found.dial.name,
            "measure": found.measure,
            "target": found.target,
            "value": self.value,
            "formula": self.formula,
            "crossings": words.crossing_records(found.scan, found.formulas),
            "range": [found.dial.low, found.dial.high] if found.scan.values.size else None,
        }

    def _sheet(self) -> Sheet:
        return words.crossing_sheet(self._found)


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdRegion(_Answer):
    """Where R0 or a measure is below its target. `.to_frame()` has points on the boundary."""

    _found: Region
    _title: str

    @property
    def formula(self) -> str | None:
        """The boundary as an equation, in the language's syntax."""
        return self._found.formula

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Shade the region, and mark the model's own values."""
        from compartmentc.report.threshold_plots import plot_region

        return plot_region(self._found, self._title, ax)

    def _lines(self) -> list[str]:
        return words.region_lines(self._found)

    def _entries(self) -> dict[str, Any]:
        found = self._found
        grid = {x.name: axis.tolist() for x, axis in zip(found.dials, found.axes, strict=True)}
        return {
            "measure": found.measure,
            "target": found.target,
            "formula": self.formula,
            "boundary": self._sheet().to_dict(),
            "grid": grid,
            "results": found.results.tolist(),
        }

    def _sheet(self) -> Sheet:
        points = np.reshape(sorted(self._found.boundary.values()), (-1, 2))
        return Sheet([each.name for each in self._found.dials], list(points.T))


@dataclass(frozen=True, eq=False, repr=False)
class GroupThresholds(_Answer):
    """Each dictionary goes by the state in which a group's cases begin."""

    _found: Groups
    _title: str

    @property
    def sums(self) -> dict[str, float]:
        """The column sums of the next-generation matrix: all the cases that one case causes."""
        return self._by_group(self._found.sums.tolist())

    @property
    def margins(self) -> dict[str, float] | None:
        """The rate of ceasing to infect less that of infecting, if infection has one stage."""
        margins = self._found.margins
        return None if margins is None else self._by_group(margins.tolist())

    @property
    def is_sufficient(self) -> bool:
        """Whether every sum is below the target, so that R0 is too."""
        return bool((self._found.sums < self._found.target).all())

    @property
    def values(self) -> dict[str, float | None]:
        """Where the free parameter brings each sum to the target; None unless at one value."""
        crossings = (each.crossings for each in self._found.scans)
        return self._by_group([x[0].value if len(x) == 1 else None for x in crossings])

    @property
    def formulas(self) -> dict[str, str | None]:
        return self._by_group(self._found.formulas)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the sums as bars, or as curves along the free parameter."""
        from compartmentc.report.threshold_plots import plot_groups

        return plot_groups(self._found, self._title, ax)

    def _by_group(self, entries: list[Any]) -> dict[str, Any]:
        return dict(zip(self._found.labels, entries, strict=False))

    def _lines(self) -> list[str]:
        return words.group_lines(self._found)

    def _entries(self) -> dict[str, Any]:
        found = self._found
        crossings = map(words.crossing_records, found.scans, ([x] for x in found.formulas))
        names = ("sums", "margins", "is_sufficient", "values", "formulas")
        entries = {"r0": found.r0, "target": found.target} | {x: getattr(self, x) for x in names}
        return entries | {"crossings": self._by_group(list(crossings))}

    def _sheet(self) -> Sheet:
        return words.group_sheet(self._found)


def threshold_sheet(result: _Answer) -> Sheet:
    return result._sheet()
