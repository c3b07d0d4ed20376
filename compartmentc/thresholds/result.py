"""What `threshold`, `threshold_region` and `group_thresholds` give back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, brief_lines, only_warnings, refuse
from compartmentc.results.base import ShownInFull
from compartmentc.results.table import Column, OutputTable, number_text, text_table
from compartmentc.thresholds.problem import ParameterRange
from compartmentc.thresholds.roots import Scan
from compartmentc.thresholds.search import Groups, Reached, Region

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


# MERGED
# Thresholds as sentences and as tables.

_SIDES = {-1: "below", 0: "exactly", 1: "above"}


def threshold_lines(found: Reached) -> list[str]:
    dial, scan, target = found.dial, found.scan, number_text(found.target)
    if not scan.values.size:
        return [f"{found.measure} = {target} at {dial.name} = {found.formulas[0]}"]
    lines = []
    for crossing, formula in zip(scan.crossings, found.formulas, strict=True):
        reaches = f"jumps across {target}" if crossing.is_jump else f"= {target}"
        value = f"{number_text(crossing.value)} {dial.unit}".strip()
        sides = dict.fromkeys(filter(None, (dial.name, formula, value)))
        lines.append(f"{found.measure} {reaches} at {' = '.join(sides)}")
        before, after = (f"{_SIDES[side]} {target}" for side in (crossing.before, crossing.after))
        if before != after:
            lines.append(f"  As {dial.name} rises, {found.measure} goes from {before} to {after}.")

    span = f"for {_span(dial)}"
    if not scan.crossings:
        least, most = (number_text(pick(scan.results)) for pick in (np.nanmin, np.nanmax))
        lines.append(f"{found.measure} {_stays(scan, found.target)} {span}.")
        lines.append(
            f"  It ranges from {least} to {most}."
            if least != most
            else f"  It is {most} throughout."
        )
    else:
        count = len(scan.crossings)
        lines.append(
            f"{'No other crossing was' if count == 1 else f'{count} crossings were'} found {span}."
        )
    if now := scan.results[scan.values == dial.current].tolist():
        lines.append(
            f"As it stands, {dial.name} = {number_text(dial.current)} "
            f"and {found.measure} is {number_text(now[0])}."
        )
    return lines


def crossing_records(scan: Scan, formulas: Sequence[str | None]) -> list[dict[str, Any]]:
    return [
        {
            "value": each.value,
            "formula": formulas[place] if place < len(formulas) else None,
            "before": _SIDES[each.before],
            "after": _SIDES[each.after],
            "is_jump": each.is_jump,
        }
        for place, each in enumerate(scan.crossings)
    ]


def crossing_sheet(found: Reached) -> OutputTable:
    crossings = found.scan.crossings
    columns: list[Column] = [
        np.array([each.value for each in crossings]),
        [_SIDES[each.before] for each in crossings],
        [_SIDES[each.after] for each in crossings],
        ["jump" if each.is_jump else "crossing" for each in crossings],
        [formula or "" for formula in found.formulas[: len(crossings)]],
    ]
    return OutputTable([found.dial.name, "before", "after", "kind", "formula"], columns)


def region_lines(found: Region) -> list[str]:
    target, known = number_text(found.target), found.results[~np.isnan(found.results)]
    spans, below = " and ".join(map(_span, found.dials)), int((known < found.target).sum())
    lines = [f"{found.measure} = {target} where {found.formula}"] if found.formula else []
    count = "every one" if below == found.results.size else below or "none"
    lines.append(
        f"{found.measure} is below {target} at {count} of {found.results.size} points, for {spans}."
    )
    if found.boundary:
        lines.append(
            "--plot FILE draws the region, "
            f"and -o FILE.csv has {len(found.boundary)} points on its boundary."
        )
    return lines


def group_lines(found: Groups) -> list[str]:
    target, r0 = number_text(found.target), number_text(found.r0)
    over = int((found.sums >= found.target).sum())
    if not over:
        verdict = f"Every group's column sum is below {target}, which is enough: R0 is {r0}."
    else:
        verdict = f"The column sum is not below {target} in {over} of {len(found.sums)} groups"
        is_low = found.r0 < found.target
        verdict += f", yet R0 is {r0}." if is_low else f", and R0 is {r0}."
    lines = [verdict, "", text_table(group_sheet(found), truncate=True), ""]
    if found.dial is not None:
        name = found.dial.name
        lines.append(f"The search was for {_span(found.dial)}.")
        pairs = zip(found.labels, found.formulas, strict=True)
        lines += [f"  {label}: {name} = {formula}" for label, formula in pairs if formula]
    return [*lines, "The condition is sufficient, not necessary."]


def group_sheet(found: Groups) -> OutputTable:
    columns: list[tuple[str, Column]] = [("group", found.labels), ("column sum", found.sums)]
    if found.margins is not None:
        columns.append(("margin", found.margins))
    if found.dial is not None:
        values = [x.crossings[0].value if len(x.crossings) == 1 else math.nan for x in found.scans]
        columns.append((found.dial.name, np.array(values)))
        columns.append(("the condition is met", [_when_met(x, found.target) for x in found.scans]))
    return OutputTable([x for x, _ in columns], [y for _, y in columns], digits=7, blank="")


def _when_met(scan: Scan, target: float) -> str:
    if len(scan.crossings) > 1:
        return f"in part: it changes at {', '.join(number_text(x.value) for x in scan.crossings)}"
    if scan.crossings:
        [crossing] = scan.crossings
        return (
            "above this"
            if crossing.after < 0
            else "below this"
            if crossing.before < 0
            else "nowhere"
        )
    known = scan.results[~np.isnan(scan.results)]
    if not (known < target).any():
        return "nowhere"
    return "throughout" if (known < target).all() else "in part"


def _stays(scan: Scan, target: float) -> str:
    sides = set(np.sign(scan.results[~np.isnan(scan.results)] - target).astype(int).tolist())
    if len(sides) > 1:
        return f"is on both sides of {number_text(target)}, but undefined in between,"
    return f"stays {_SIDES[sides.pop()]} {number_text(target)}"


def _span(dial: ParameterRange) -> str:
    return f"{dial.name} from {number_text(dial.low)} to {number_text(dial.high)}"


# MERGED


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
        warnings = brief_lines(self.warnings)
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
    def _sheet(self) -> OutputTable: ...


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
        from compartmentc.thresholds.plots import plot_threshold

        if not self._found.scan.values.size:
            raise refuse("E817", "there are no numbers to draw")
        return plot_threshold(self._found, self._title, ax)

    def _lines(self) -> list[str]:
        return threshold_lines(self._found)

    def _entries(self) -> dict[str, Any]:
        found = self._found
        return {
            "parameter": found.dial.name,
            "measure": found.measure,
            "target": found.target,
            "value": self.value,
            "formula": self.formula,
            "crossings": crossing_records(found.scan, found.formulas),
            "range": [found.dial.low, found.dial.high] if found.scan.values.size else None,
        }

    def _sheet(self) -> OutputTable:
        return crossing_sheet(self._found)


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
        from compartmentc.thresholds.plots import plot_region

        return plot_region(self._found, self._title, ax)

    def _lines(self) -> list[str]:
        return region_lines(self._found)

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

    def _sheet(self) -> OutputTable:
        points = np.reshape(sorted(self._found.boundary.values()), (-1, 2))
        return OutputTable([each.name for each in self._found.dials], list(points.T))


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
        from compartmentc.thresholds.plots import plot_groups

        return plot_groups(self._found, self._title, ax)

    def _by_group(self, entries: list[Any]) -> dict[str, Any]:
        return dict(zip(self._found.labels, entries, strict=False))

    def _lines(self) -> list[str]:
        return group_lines(self._found)

    def _entries(self) -> dict[str, Any]:
        found = self._found
        crossings = map(crossing_records, found.scans, ([x] for x in found.formulas))
        names = ("sums", "margins", "is_sufficient", "values", "formulas")
        entries = {"r0": found.r0, "target": found.target} | {x: getattr(self, x) for x in names}
        return entries | {"crossings": self._by_group(list(crossings))}

    def _sheet(self) -> OutputTable:
        return group_sheet(self._found)


def threshold_sheet(result: _Answer) -> OutputTable:
    return result._sheet()
