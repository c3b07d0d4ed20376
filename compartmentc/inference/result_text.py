"""A fit's summary."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from compartmentc.inference.result import FitResult

_MOST_MEASURES, _MOST_SERIES = 30, 12
_Row = tuple[str, ...]


def summary_of(result: "FitResult") -> str:
    size = f"{result.points} values in {len(result._series)} series"
    overall = [
        f"{size}, sum of squares {result.sse:.7g}",
        f"log-likelihood {result.loglik:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}",
    ]
    parts = _estimates(result), _measures(result), overall, _residuals(result)
    return "\n\n".join("\n".join(part) for part in parts if part)


def _estimates(result: "FitResult") -> list[str]:
    is_profiled = any(name in result.profiles for name in result.estimates)
    rows = [_header(is_profiled)]
    for name, value in result.estimates.items():
        remarks = [result._remarks.get(name, "")]
        if is_profiled:
            remarks.append(result.profiles[name].remark if name in result.profiles else "Wald")
        error, interval = result.standard_errors[name], result.intervals[name]
        rows.append(estimate_row(name, value, error, interval, remarks))
    return _aligned(rows)


def _measures(result: "FitResult") -> list[str]:
    measures = result.measures
    names = sorted(measures, key=lambda name: name not in result.profiles)
    is_profiled = any(name in result.profiles for name in names)
    rows, shown = [_header(is_profiled)], max(_MOST_MEASURES, len(result.profiles))
    for name in names[:shown]:
        each = measures[name]
        is_other = is_profiled and each.interval and name not in result.profiles
        remarks = ["delta method" if is_other else each.remark]
        rows.append(estimate_row(name, each.estimate, each.se, each.interval, remarks))

    lines = _aligned(rows) if names else []
    if len(names) > shown:
        lines.append(f"and {len(names) - shown:,} more, which the JSON has")
    if any(each.interval is None and each._is_worth_a_profile for each in measures.values()):
        lines.append("Where the delta method would mislead, --profile gives an interval.")
    return lines


def _residuals(result: "FitResult") -> list[str]:
    rows: list[_Row] = [("residuals of", "dispersion", "autocorrelation", "")]
    by_concern = sorted(result._series, key=lambda each: not each.residuals.findings())
    for each in by_concern[:_MOST_SERIES]:
        numbers = each.residuals.dispersion, each.residuals.autocorrelation
        cells = ("-" if math.isnan(number) else f"{number:.2f}" for number in numbers)
        rows.append((each.name, *cells, each.residuals.verdict()))
    left_out = len(by_concern) - _MOST_SERIES
    return _aligned(rows) + [f"and {left_out:,} more, which the JSON has"] * (left_out > 0)


def _header(is_profiled: bool) -> _Row:
    return "", "estimate", "std. error", f"95% {'profile ' * is_profiled}interval", ""


def estimate_row(
    name: str,
    value: float,
    error: float | None,
    interval: tuple[float, float] | None,
    remarks: Sequence[str],
) -> _Row:
    estimate = "undefined" if math.isnan(value) else f"{value:.6g}"
    spread = "-" if error is None else f"{error:.3g}" if math.isfinite(error) else "undetermined"
    ends = "-"
    if interval is not None:
        digits = _digits(value, error or (interval[1] - interval[0]) / 4)
        ends = " to ".join(f"{end:.{digits}g}" for end in interval)
    return name, estimate, spread, ends, "; ".join(filter(None, remarks))


def _aligned(rows: Sequence[_Row]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def _digits(value: float, error: float) -> int:
    """Enough to tell the ends of a narrow interval apart, and to need no exponent for a count."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return 4
    size = math.log10(abs(value))
    return min(8, max(4, 2 + math.ceil(size - math.log10(error)), math.ceil(size) + (size > 3)))
