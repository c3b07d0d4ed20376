"""Checks on the arguments of the calls that make many runs."""

import numbers
from collections.abc import Iterable
from typing import Any

from compartmentc.diagnostics import listing, refuse

_USUAL_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_LEVELS = 101
_MOST_RUNS = 100_000_000


def run_count(runs: Any, argument: str = "runs", least: int = 1, most: int = _MOST_RUNS) -> int:
    is_whole = isinstance(runs, numbers.Real) and not isinstance(runs, bool) and runs % 1 == 0
    if not (is_whole and least <= runs <= most):
        hint = f"Give a whole number from {least:,} to {most:,}."
        raise refuse("E692", f"{argument} cannot be {runs!r}", hint=hint)
    return int(runs)


def levels_of(quantiles: Any) -> tuple[float, ...]:
    """From a list, a number, or text such as "0.05,0.5,0.95". Each comes once, in rising order."""
    if quantiles is None:
        return _USUAL_LEVELS
    cells = quantiles.split(",") if isinstance(quantiles, str) else quantiles
    try:
        levels = {float(cell) for cell in (cells if isinstance(cells, Iterable) else [cells])}
    except (TypeError, ValueError):
        levels = set()
    if not (0 < len(levels) <= _MOST_LEVELS and all(0 < level < 1 for level in levels)):
        hint = f"Give up to {_MOST_LEVELS} numbers between 0 and 1, as in 0.05,0.5,0.95."
        raise refuse("E691", f"the quantiles cannot be {quantiles!r:.80}", hint=hint)
    return tuple(sorted(levels))


def one_of(argument: str, value: Any, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = f"Choose among {listing(choices)}."
        raise refuse("E504", f"{argument} cannot be {value!r}", hint=hint)
    return value
