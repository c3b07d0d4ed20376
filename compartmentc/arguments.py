"""Checks on the arguments that several calls share."""

import numbers
import os
import re
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.diagnostics.emit import announce

PathLike: TypeAlias = str | os.PathLike[str]
Params: TypeAlias = Mapping[str, Any]
Names: TypeAlias = str | Iterable[str]

# A comma inside brackets, as in C[child,adult], belongs to the name.
_NAME = re.compile(r'(?:\[(?:"[^"]*"|[^\]"])*\]|[^,])+')


def wrong_type(argument: str, value: object, wanted: str) -> InputError:
    return refuse("E504", f"{argument} must be {wanted}, not {type(value).__name__}")


def as_path(argument: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise wrong_type(argument, value, "a path")
    if not os.fspath(value):
        raise refuse("E504", f"{argument} is empty", hint="Give a path.")
    return Path(value)


def name_list(argument: str, value: Names) -> tuple[str, ...]:
    """The names in a list, or in a text such as "beta,gamma", each once."""
    if isinstance(value, str):
        value = _NAME.findall(value)
    if not isinstance(value, Iterable):
        raise wrong_type(argument, value, "a list of names")
    names = list(value)
    for name in names:
        if not isinstance(name, str):
            raise wrong_type(f"each name in {argument}", name, "text")
    return tuple(dict.fromkeys(name.strip() for name in names))


# MERGED
# Checks on the arguments of the calls that make many runs.

_USUAL_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_LEVELS = 101
_MOST_RUNS = 100_000_000


def run_count(runs: Any, argument: str = "runs", low: int = 1, high: int = _MOST_RUNS) -> int:
    is_whole = isinstance(runs, numbers.Real) and not isinstance(runs, bool) and runs % 1 == 0
    if not (is_whole and low <= runs <= high):
        hint = f"Give a whole number from {low:,} to {high:,}."
        raise refuse("E692", f"{argument} cannot be {runs!r}", hint=hint)
    return int(runs)


def quantile_levels(quantiles: Any) -> tuple[float, ...]:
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


# MERGED
# The seed of a random computation: the user's, or a fresh one that the user is told.

_SEEDS = 2**64
# Short enough to type, and to survive a spreadsheet.
_DRAWN_SEEDS = 10**9


def resolve_seed(seed: object) -> int:
    if seed is None:
        drawn = secrets.randbelow(_DRAWN_SEEDS)
        hint = f"To get the same numbers again, pass --seed {drawn}, or seed={drawn} in Python."
        announce([Diagnostic("N686", f"the seed is {drawn}", hint=hint)])
        return drawn
    if (
        isinstance(seed, numbers.Integral)
        and not isinstance(seed, bool)
        and 0 <= int(seed) < _SEEDS
    ):
        return int(seed)
    hint = "Give a whole number from 0 to 2^64 - 1."
    raise refuse("E686", f"the seed cannot be {seed!r}", hint=hint)


def free_ranges(free: Names | Mapping[str, Any] | None) -> dict[str, Any]:
    if isinstance(free, Mapping):
        return named_values("free", free, '{"M": (0, 100)}')
    return dict.fromkeys(() if free is None else name_list("free", free))


def named_values(argument: str, value: Any, example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise wrong_type(argument, value, f"a dictionary such as {example}")
    name_list(argument, value)
    return dict(value)
