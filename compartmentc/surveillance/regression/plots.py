"""Diagnostic plots of a regression: observed against fitted, residuals, Q-Q and Cook's distance."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy import stats

from compartmentc.results.style import COLOURS, axes_or_array, finish_xy_axes, new_panels
from compartmentc.surveillance.regression.checks import FitStatistics
from compartmentc.surveillance.regression.design import DesignMatrix
from compartmentc.surveillance.regression.fitting import RegressionFit


def plot_regression(
    title: str, design: DesignMatrix, fit: RegressionFit, statistics: FitStatistics
) -> Any:
    panels = agreement, scatter, quantiles, influence = new_panels(4, title)
    dots: dict[str, Any] = {"color": COLOURS[0], "s": 14, "rasterized": len(fit.fitted) > 5000}
    guide: dict[str, Any] = {"color": "0.5", "linewidth": 1, "linestyle": "dashed"}

    agreement.scatter(fit.fitted, design.response, **dots)
    agreement.axline((fit.fitted.mean(),) * 2, slope=1, **guide)
    finish_xy_axes(agreement, "fitted", design.response_name, {})

    scatter.scatter(fit.fitted, statistics.studentised, **dots)
    scatter.axhline(0, **guide)
    finish_xy_axes(scatter, "fitted", "studentised residual", {})

    ordered = np.sort(statistics.studentised[~np.isnan(statistics.studentised)])
    expected = stats.norm.ppf((np.arange(len(ordered)) + 0.5) / len(ordered))
    quantiles.scatter(expected, ordered, **dots)
    quantiles.axline((0, 0), slope=1, **guide)
    finish_xy_axes(quantiles, "normal quantile", "studentised residual", {})

    influence.scatter(design.lines(), statistics.cook, **dots)
    level = influence.axhline(4 / len(fit.fitted), **guide)
    finish_xy_axes(influence, "line of the data", "Cook's distance", {"4/n": level})
    influence.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return axes_or_array(panels)
