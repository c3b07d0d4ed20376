"""Thresholds as sentences and as tables."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from compartmentc.analysis.stability.crossings import Scan
from compartmentc.analysis.stability.dials import Dial
from compartmentc.analysis.stability.groups import Groups
from compartmentc.analysis.stability.region import Region
from compartmentc.analysis.stability.thresholds import Reached
from compartmentc.report.aligned import aligned, number_text
from compartmentc.report.sheet import Column, Sheet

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


def crossing_sheet(found: Reached) -> Sheet:
    crossings = found.scan.crossings
    columns: list[Column] = [
        np.array([each.value for each in crossings]),
        [_SIDES[each.before] for each in crossings],
        [_SIDES[each.after] for each in crossings],
        ["jump" if each.is_jump else "crossing" for each in crossings],
        [formula or "" for formula in found.formulas[: len(crossings)]],
    ]
    return Sheet([found.dial.name, "before", "after", "kind", "formula"], columns)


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
    lines = [verdict, "", aligned(group_sheet(found), is_whole=False), ""]
    if found.dial is not None:
        name = found.dial.name
        lines.append(f"The search was for {_span(found.dial)}.")
        pairs = zip(found.labels, found.formulas, strict=True)
        lines += [f"  {label}: {name} = {formula}" for label, formula in pairs if formula]
    return [*lines, "The condition is sufficient, not necessary."]


def group_sheet(found: Groups) -> Sheet:
    columns: list[tuple[str, Column]] = [("group", found.labels), ("column sum", found.sums)]
    if found.margins is not None:
        columns.append(("margin", found.margins))
    if found.dial is not None:
        values = [x.crossings[0].value if len(x.crossings) == 1 else math.nan for x in found.scans]
        columns.append((found.dial.name, np.array(values)))
        columns.append(("the condition is met", [_when_met(x, found.target) for x in found.scans]))
    return Sheet([x for x, _ in columns], [y for _, y in columns], digits=7, blank="")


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


def _span(dial: Dial) -> str:
    return f"{dial.name} from {number_text(dial.low)} to {number_text(dial.high)}"
