"""The distributions of measures, for a person to read."""

import math

from compartmentc.analysis.summaries import Statistics
from compartmentc.report.aligned import aligned, number_text
from compartmentc.report.sheet import Column, Sheet
from compartmentc.report.spread_layout import percent


def distributions_text(names: list[str], statistics: Statistics, runs: int) -> str:
    """Each measure has a row of estimates, and under it a row of their errors."""
    headers = ["measure", "mean", *(f"{percent(level)}%" for level in statistics.levels)]
    columns: list[Column] = [[text for name in names for text in (name, "  error")]]
    estimates = statistics.mean, *statistics.quantiles
    errors = statistics.mean_error, *statistics.quantile_errors
    for values, margins in zip(estimates, errors, strict=True):
        cells = [text for pair in zip(values, margins, strict=True) for text in _rounded(*pair)]
        columns.append(cells)
    if (statistics.count < runs).any():
        headers.append("runs")
        columns.append([text for count in statistics.count for text in (f"{count:,}", "")])

    for place in range(1, len(headers)):
        width = max(map(len, [headers[place], *columns[place]]))
        headers[place] = headers[place].rjust(width)
        columns[place] = [cell.rjust(width) for cell in columns[place]]
    note = "Each error is the Monte Carlo standard error of the number above it."
    return f"{aligned(Sheet(headers, columns))}\n\n{note}"


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The value to as many digits as its error leaves meaning to."""
    if error == 0:
        return number_text(value, 6), "0"
    digits = 4
    if 0 < error < math.inf and 0 < abs(value) < math.inf:
        known = math.floor(math.log10(abs(value))) - math.floor(math.log10(error))
        digits = min(max(known + 2, 1), 7)
    is_whole = value.is_integer() and abs(value) < 1e12
    shown = f"{value + 0.0:.0f}" if is_whole else _plain(value, digits, "undefined")
    return shown, _plain(error, 2, "unknown")


def _plain(value: float, digits: int, blank: str) -> str:
    if 1e-4 <= abs(value) < 1e12:
        return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"
    return number_text(value, digits, blank)
