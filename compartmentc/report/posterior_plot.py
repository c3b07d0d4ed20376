"""A picture of a posterior: a histogram of each quantity, beside its prior."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist

from compartmentc.inference.posterior.sampling import Sample
from compartmentc.report import style

_BINS = 40


def plot_posterior(sample: Sample, draws: Mapping[str, np.ndarray]) -> Any:
    spec = sample.problem.spec
    beliefs = dict(zip(sample.problem.unknowns.names, sample.beliefs, strict=True))
    title = spec.title or spec.name
    if not all(each.is_good for each in sample.convergence):
        title += "\nThe sampler has not converged"
    panels = style.new_panels(len(draws), title)
    for axes, (name, values) in zip(panels, draws.items(), strict=False):
        values = values[np.isfinite(values)]
        legend: dict[str, Artist] = {}
        if len(values):
            first, low, high, last = np.quantile(values, [0.001, 0.025, 0.975, 0.999])
            margin = max(1e-6 * abs(last) - (last - first), 0) or float(first == last)
            counts, edges = np.histogram(values, _BINS, (first - margin, last + margin))
            heights = counts / len(values) / np.diff(edges)
            colour = style.COLOURS[0]
            legend["posterior"] = axes.stairs(heights, edges, fill=True, color=colour, alpha=0.6)
            legend["95% interval"] = axes.axvspan(low, high, color="0.93", zorder=0)
            if name in beliefs:
                grid = np.linspace(first, last, 200)
                prior = np.exp(beliefs[name].log_density(grid))
                (legend["prior"],) = axes.plot(grid, prior, color=style.COLOURS[1], ls="dashed")
        style.finish_plane(axes, style.with_unit(spec, name), "density", legend)
        axes.set_yticks([])
    return style.returned(panels)
