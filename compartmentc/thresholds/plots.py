"""Plots of a threshold, of the region below a target, and of the groups' column sums."""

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
from compartmentc.thresholds.roots import Boundary, Scan

_MAX_BARS = 30
_SHADE = "#CFE6F5"


def new_axes(title: str, ax: Axes | None) -> Axes:
    return style.new_panels(1, title)[0] if ax is None else ax


def plot_threshold(
    axes: Axes, parameter: ParameterRange, scan: Scan, measure: str, target: float
) -> Axes:
    legend: dict[str, Artist] = {}
    _plot_scans(axes, parameter, [scan], target)
    for crossing in scan.crossings[:4]:
        label = f"{parameter.name} = {number_text(crossing.value, 6)}"
        [legend[label]] = axes.plot(crossing.value, target, "o", color=style.COLOURS[1])
    if (now := scan.values == parameter.current).any():
        [legend["as it stands"]] = axes.plot(parameter.current, scan.results[now], "s", color="0.2")
    style.finish_xy_axes(axes, _label(parameter), measure, legend)
    return axes


def plot_group_scans(
    axes: Axes, labels: list[str], parameter: ParameterRange, scans: list[Scan], target: float
) -> Axes:
    lines = _plot_scans(axes, parameter, scans, target)
    legend = dict(zip(labels, lines, strict=True)) if len(lines) <= 12 else {}
    style.finish_xy_axes(axes, _label(parameter), "column sum", legend)
    return axes


def plot_sums(axes: Axes, labels: list[str], sums: np.ndarray, target: float) -> Axes:
    shown = np.sort(np.argsort(-sums)[:_MAX_BARS])
    colours = [style.COLOURS[int(x >= target)] for x in sums[shown]]
    bars = axes.barh(range(len(shown)), sums[shown], color=colours)
    axes.bar_label(bars, [number_text(x, 4) for x in sums[shown]], padding=3, fontsize="small")
    axes.axvline(target, color="0.4", linewidth=0.9)
    axes.set_yticks(range(len(shown)), [labels[k] for k in shown], parse_math=False)
    axes.invert_yaxis()
    axes.margins(x=0.12)
    cut = f", the largest {len(shown)}" if len(shown) < len(sums) else ""
    axes.set_xlabel(f"column sum: new cases from one case{cut}")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def plot_region(
    axes: Axes, parameters: list[ParameterRange], boundary: Boundary, target: float, label: str
) -> Axes:
    (first, second), is_undefined = parameters, np.isnan(boundary.results)
    # A contour of ones and zeros cuts each edge at its middle, which is the key of the exact root.
    is_below: np.ndarray = np.ma.array(boundary.results < target, mask=is_undefined, dtype=float)
    contours = contour_generator(z=is_below.T, corner_mask=False, fill_type=FillType.OuterCode)
    for outline, codes in zip(*contours.filled(0.5, 2), strict=True):
        path = Path(_coordinates(boundary, outline), codes)
        axes.add_patch(PathPatch(path, color=_SHADE, linewidth=0))
    for line in contours.lines(0.5):
        axes.plot(*_coordinates(boundary, np.asarray(line)).T, color=style.COLOURS[0])

    legend: dict[str, Artist] = {label: Patch(color=_SHADE)}
    if (nodes := np.argwhere(is_undefined)).size:
        [legend["undefined"]] = axes.plot(*_coordinates(boundary, nodes).T, "x", color="0.6")
    if all(x.low <= x.current <= x.high for x in parameters):
        point = first.current, second.current
        [legend["as it stands"]] = axes.plot(*point, "s", color="0.2", clip_on=False)
    style.finish_xy_axes(axes, _label(first), _label(second), legend)
    axes.set(xlim=(first.low, first.high), ylim=(second.low, second.high))
    axes.grid(False)
    return axes


def _coordinates(boundary: Boundary, indices: np.ndarray) -> np.ndarray:
    """The parameters' values at fractional grid indices, using the exact roots where known."""

    def interpolate(index: np.ndarray) -> list[float]:
        pairs = zip(index, boundary.axes, strict=True)
        return [np.interp(x, np.arange(len(axis)), axis) for x, axis in pairs]

    return np.array(
        [boundary.points.get((round(2 * x[0]), round(2 * x[1])), interpolate(x)) for x in indices]
    )


def _plot_scans(
    axes: Axes, parameter: ParameterRange, scans: Sequence[Scan], target: float
) -> list[Artist]:
    low, high = parameter.window([x.value for scan in scans for x in scan.crossings])
    lines: list[Artist] = []
    heights = [0, target]
    for scan, colour in zip(scans, style.colours(len(scans)), strict=True):
        roots = [x.value for x in scan.crossings if not x.is_jump]
        k = np.searchsorted(scan.values, roots)
        values, results = np.insert(scan.values, k, roots), np.insert(scan.results, k, target)
        lines += axes.plot(values, results, color=colour)

        # R0 diverges as a rate of removal nears 0, which must not flatten the rest.
        usual = np.interp([*np.linspace(low, high, 11)[1:], parameter.current], values, results)
        is_modest = abs(results) <= 3 * np.nanmax(np.abs([target, *usual]))
        heights += results[is_modest & (values >= low) & (values <= high)].tolist()
    axes.axhline(target, color="0.4", linewidth=0.9, zorder=1)
    if 0 < np.ptp(heights) < np.inf:
        axes.set_ylim(1.05 * min(heights), 1.05 * max(heights))
    axes.set_xlim(low, high)
    return lines


def _label(parameter: ParameterRange) -> str:
    return f"{parameter.name} ({parameter.unit})" if parameter.unit else parameter.name
