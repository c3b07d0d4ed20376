"""Pictures of a threshold, of the region below a target, and of the groups' column sums."""

from collections.abc import Sequence

import numpy as np
from contourpy import FillType, contour_generator
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from compartmentc.results import style
from compartmentc.results.table import number_text
from compartmentc.thresholds.problem import ParameterRange
from compartmentc.thresholds.roots import Scan
from compartmentc.thresholds.search import Groups, Reached, Region

_MOST_BARS = 30
_SHADE = "#CFE6F5"


def plot_threshold(found: Reached, title: str, ax: Axes | None) -> Axes:
    axes = style.new_panels(1, title)[0] if ax is None else ax
    scan, dial = found.scan, found.dial
    legend: dict[str, Artist] = {}
    _curves(axes, dial, [scan], found.target)
    for crossing in scan.crossings[:4]:
        label = f"{dial.name} = {number_text(crossing.value, 6)}"
        [legend[label]] = axes.plot(crossing.value, found.target, "o", color=style.COLOURS[1])
    if (now := scan.values == dial.current).any():
        [legend["as it stands"]] = axes.plot(dial.current, scan.results[now], "s", color="0.2")
    style.finish_xy_axes(axes, _label(dial), found.measure, legend)
    return axes


def plot_groups(found: Groups, title: str, ax: Axes | None) -> Axes:
    axes = style.new_panels(1, title)[0] if ax is None else ax
    if found.dial is not None:
        lines = _curves(axes, found.dial, found.scans, found.target)
        legend = dict(zip(found.labels, lines, strict=True)) if len(lines) <= 12 else {}
        style.finish_xy_axes(axes, _label(found.dial), "column sum", legend)
        return axes

    shown = np.sort(np.argsort(-found.sums)[:_MOST_BARS])
    colours = [style.COLOURS[int(each >= found.target)] for each in found.sums[shown]]
    bars = axes.barh(range(len(shown)), found.sums[shown], color=colours)
    axes.bar_label(
        bars, [number_text(x, 4) for x in found.sums[shown]], padding=3, fontsize="small"
    )
    axes.axvline(found.target, color="0.4", linewidth=0.9)
    axes.set_yticks(range(len(shown)), [found.labels[k] for k in shown], parse_math=False)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    cut = f", the largest {len(shown)}" if len(shown) < len(found.sums) else ""
    axes.set_xlabel(f"column sum: new cases from one case{cut}")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_region(found: Region, title: str, ax: Axes | None) -> Axes:
    axes = style.new_panels(1, title)[0] if ax is None else ax
    (first, second), target = found.dials, number_text(found.target)
    # Contours of a map of ones and zeros cut each line at its middle, which names the exact point.
    is_below: np.ndarray = np.ma.array(
        found.results < found.target, mask=np.isnan(found.results), dtype=float
    )
    contours = contour_generator(z=is_below.T, corner_mask=False, fill_type=FillType.OuterCode)
    for outline, codes in zip(*contours.filled(0.5, 2), strict=True):
        axes.add_patch(PathPatch(Path(_exact(found, outline), codes), color=_SHADE, linewidth=0))
    for line in contours.lines(0.5):
        axes.plot(*_exact(found, np.asarray(line)).T, color=style.COLOURS[0])

    meaning = ": an outbreak dies out" if found.is_r0 and found.target == 1 else ""
    legend: dict[str, Artist] = {f"{found.measure} < {target}{meaning}": Patch(color=_SHADE)}
    if (unknown := np.argwhere(np.isnan(found.results))).size:
        [legend["undefined"]] = axes.plot(*_exact(found, unknown).T, "x", color="0.6")
    if all(each.low <= each.current <= each.high for each in found.dials):
        [legend["as it stands"]] = axes.plot(
            first.current, second.current, "s", color="0.2", clip_on=False
        )
    style.finish_xy_axes(axes, _label(first), _label(second), legend)
    axes.set(xlim=(first.low, first.high), ylim=(second.low, second.high))
    axes.grid(False)
    return axes


def _exact(found: Region, places: np.ndarray) -> np.ndarray:
    def between(place: np.ndarray) -> list[float]:
        pairs = zip(place, found.axes, strict=True)
        return [np.interp(x, np.arange(len(axis)), axis) for x, axis in pairs]

    return np.array(
        [found.boundary.get((round(2 * x[0]), round(2 * x[1])), between(x)) for x in places]
    )


def _curves(axes: Axes, dial: ParameterRange, scans: Sequence[Scan], target: float) -> list[Artist]:
    low, high = dial.window([x.value for scan in scans for x in scan.crossings])
    lines: list[Artist] = []
    heights = [0, target]
    for scan, colour in zip(scans, style.colours(len(scans)), strict=True):
        roots = [x.value for x in scan.crossings if not x.is_jump]
        at = np.searchsorted(scan.values, roots)
        values, results = np.insert(scan.values, at, roots), np.insert(scan.results, at, target)
        lines += axes.plot(values, results, color=colour)

        # R0 soars as a rate of removal nears 0, which must not flatten the rest.
        usual = np.interp([*np.linspace(low, high, 11)[1:], dial.current], values, results)
        is_modest = abs(results) <= 3 * np.nanmax(np.abs([target, *usual]))
        heights += results[is_modest & (values >= low) & (values <= high)].tolist()
    axes.axhline(target, color="0.4", linewidth=0.9, zorder=1)
    if 0 < np.ptp(heights) < np.inf:
        axes.set_ylim(1.05 * min(heights), 1.05 * max(heights))
    axes.set_xlim(low, high)
    return lines


def _label(dial: ParameterRange) -> str:
    return f"{dial.name} ({dial.unit})" if dial.unit else dial.name
