"""Pictures of a comparison and of an optimum."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.diagnostics import refuse
from compartmentc.engine.ranges import date_text
from compartmentc.model.spec import Spec
from compartmentc.policy.compare import DOMINATED, EFFICIENT, EQUIVALENT, EXTENDEDLY, Compared
from compartmentc.policy.optimise import Optimised
from compartmentc.results import style
from compartmentc.results.table import number_text

_MARKS = {
    EFFICIENT: ("o", style.COLOURS[0]),
    EXTENDEDLY: ("^", style.COLOURS[4]),
    DOMINATED: ("X", style.COLOURS[1]),
}
_MOST_LABELS = 12
_MOST_MARKERS = 25


def plot_comparison(compared: Compared, spec: Spec, names: Sequence[str], ax: Axes | None) -> Any:
    if compared.pricing and not names:
        [axes] = _panels(1, spec, ax)
        if compared.repeats_at_each_value:
            ratio = f"{compared.columns.names[compared.pricing.cost]} per {compared.effect_label}"
            _curves(spec, axes, compared, compared.ratios, ratio)
        else:
            _plane(axes, compared)
        return axes

    columns = compared.columns
    wanted = [x for name in names or columns.requested for x in columns.find(name).ravel().tolist()]
    wanted = list(dict.fromkeys(wanted))
    panels = _panels(len(wanted), spec, ax)
    draw = partial(_curves, spec) if compared.sweep else _bars
    for axes, column in zip(panels, wanted, strict=False):
        draw(axes, compared, compared.found.values[:, column], columns.names[column])
    return style.axes_or_array(panels)


def plot_optimum(found: Optimised, spec: Spec, ax: Axes | None) -> Any:
    choices, value = found.choices, found.measures[found.aim.column]
    panels = _panels(len(choices.names), spec, ax)
    for place, axes in enumerate(panels):
        steps, heights, is_allowed = (each[place] for each in found.slices)
        best, name = found.best[place], choices.names[place]
        at = np.searchsorted(steps, best)
        steps, heights = np.insert(steps, at, best), np.insert(heights, at, value)
        is_allowed = np.insert(is_allowed, at, True)

        legend: dict[str, Artist] = {}
        if (~is_allowed & ~np.isnan(heights)).any():
            [legend["over budget"]] = axes.plot(steps, heights, color="0.6", linestyle="dashed")
        axes.plot(steps, np.where(is_allowed, heights, np.nan), color=style.COLOURS[0])
        is_dated = name in choices.dated
        label = (
            f"best: {name} = {date_text(spec.clock, best) if is_dated else number_text(best, 6)}"
        )
        [legend[label]] = axes.plot(best, value, "o", color=style.COLOURS[1])
        aim = found.columns.names[found.aim.column]
        style.finish_xy_axes(axes, style.with_unit(spec, name), aim, legend)
        if is_dated:
            style.set_date_ticks(axes, spec.clock)
        elif choices.box.is_logarithmic[place]:
            axes.set_xscale("log")
    return style.axes_or_array(panels)


def _panels(count: int, spec: Spec, ax: Axes | None) -> list[Axes]:
    if ax is None:
        return style.new_panels(count, spec.title or spec.name)
    if count > 1:
        raise refuse(
            "E504", f"this picture has {count} panels, but ax is one", hint="Leave ax out."
        )
    return [ax]


def _bars(axes: Axes, compared: Compared, values: np.ndarray, label: str) -> None:
    places = np.arange(len(values))
    lengths = np.where(np.isfinite(values), values, 0)
    bars = axes.barh(places, lengths, color=["0.6"] + [style.COLOURS[0]] * (len(values) - 1))
    texts = ["undefined" if np.isnan(value) else number_text(value, 4) for value in values]
    axes.bar_label(bars, texts, padding=3, fontsize="small")
    axes.margins(x=0.25)
    style.finish_xy_axes(axes, label, "", {})
    axes.set_yticks(places, [option.name for option in compared.options], parse_math=False)
    axes.set_ylim(len(values) - 0.4, -0.6)
    axes.grid(False)


def _curves(spec: Spec, axes: Axes, compared: Compared, values: np.ndarray, label: str) -> None:
    assert compared.sweep is not None
    lines: dict[str, list[int]] = {}
    for place, option in enumerate(compared.options):
        if option.value is not None and np.isfinite(values[place]):
            lines[option.scenario_label] = []
    for place, option in enumerate(compared.options):
        if option.value is not None and option.scenario_label in lines:
            lines[option.scenario_label].append(place)

    legend: dict[str, Artist] = {}
    marker = "." if len(compared.sweep.values) <= _MOST_MARKERS else ""
    for turn, (name, colour) in enumerate(zip(lines, style.colours(len(lines)), strict=True)):
        look = {"color": colour, "linestyle": style.DASHES[turn % len(style.DASHES)]}
        [legend[name]] = axes.plot(compared.sweep.values, values[lines[name]], marker, **look)
    if not compared.repeats_at_each_value:
        legend = {compared.options[0].name: axes.axhline(values[0], color="0.5", ls="dotted")}
    style.finish_xy_axes(axes, style.with_unit(spec, compared.sweep.name), label, legend)
    if compared.sweep.is_dated:
        style.set_date_ticks(axes, spec.clock)


def _plane(axes: Axes, compared: Compared) -> None:
    """Cost against effect, with the frontier through the efficient options."""
    assert compared.pricing is not None
    effects, costs = compared.effects, compared.extra_costs
    statuses = np.array([verdict.status for verdict in compared.verdicts])
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.axvline(0, color="0.7", linewidth=0.8)
    legend: dict[str, Artist] = {}
    for status, (marker, colour) in _MARKS.items():
        places = np.flatnonzero(statuses == status)
        places = places[np.argsort(effects[places])]
        if len(places):
            look = marker + ("-" if status == EFFICIENT else "")
            [legend[status]] = axes.plot(effects[places], costs[places], look, color=colour)

    drawn = np.flatnonzero(np.isfinite(effects + costs) & (statuses != EQUIVALENT))
    for place in drawn[:: -(-len(drawn) // _MOST_LABELS) or 1]:
        # Nothing lies below the frontier, so its labels go there.
        is_below = statuses[place] == EFFICIENT
        axes.annotate(
            compared.options[place].name,
            (effects[place], costs[place]),
            (6, -10) if is_below else (-6, 4),
            textcoords="offset points",
            horizontalalignment="left" if is_below else "right",
            fontsize="small",
            parse_math=False,
        )
    axes.margins(x=0.12, y=0.08)
    cost = compared.columns.names[compared.pricing.cost]
    style.finish_xy_axes(axes, compared.effect_label, f"extra {cost}", legend)
