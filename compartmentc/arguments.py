"""Checks on the arguments of public calls.

Each returns the checked value. A wrong type is E504; a wrong value has the caller's `code`.
"""

import math
import os
import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeAlias

from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse, suggest
from compartmentc.diagnostics.emit import announce

PathLike: TypeAlias = str | os.PathLike[str]
Params: TypeAlias = Mapping[str, Any]
Names: TypeAlias = str | Iterable[str]

# A comma inside brackets, as in C[child,adult], belongs to the name.
_NAME = re.compile(r'(?:\[(?:"[^"]*"|[^\]"])*\]|[^,])+')
_DEFAULT_QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MAX_QUANTILES = 101
_MAX_RUNS = 100_000_000
# A drawn seed is short enough to type, and to survive a spreadsheet.
_SEED_LIMIT, _DRAWN_SEED_LIMIT = 2**64, 10**9


def wrong_type(argument: str, value: object, wanted: str) -> InputError:
    """Only Python can pass a wrong type, so an argument spelled as a flag loses its dashes."""
    return refuse("E504", f"{argument.lstrip('-')} must be {wanted}, not {type(value).__name__}")


def as_text(argument: str, value: object, wanted: str = "text") -> str:
    if not isinstance(value, str):
        raise wrong_type(argument, value, wanted)
    return value


def optional_text(argument: str, value: object, wanted: str = "text") -> str | None:
    return None if value is None else as_text(argument, value, wanted)


def as_path(argument: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise wrong_type(argument, value, "a path")
    if not os.fspath(value):
        raise refuse("E504", f"{argument} is empty", hint="Give a path.")
    return Path(value)


def name_list(argument: str, value: Names) -> tuple[str, ...]:
    """The names in a list, or in a text such as "beta,gamma", without duplicates."""
    if isinstance(value, str):
        value = _NAME.findall(value)
    if not isinstance(value, Iterable):
        raise wrong_type(argument, value, "a list of names")
    return tuple(dict.fromkeys(as_text(f"each name in {argument}", x).strip() for x in value))


def named_values(argument: str, value: Any, example: str) -> dict[str, Any]:
    """A dictionary whose keys are text."""
    if not isinstance(value, Mapping):
        raise wrong_type(argument, value, f"a dictionary such as {example}")
    name_list(argument, value)
    return dict(value)


def optional_dict(argument: str, value: Any) -> dict[str, Any]:
    """A dictionary with its keys converted to text, which is empty for None."""
    if value is not None and not isinstance(value, Mapping):
        raise wrong_type(argument, value, "a dictionary")
    return {str(key): item for key, item in (value or {}).items()}


def free_ranges(free: Names | Mapping[str, Any] | None) -> dict[str, Any]:
    """Each free parameter with its range as the user gave it, or with None."""
    if isinstance(free, Mapping):
        return named_values("free", free, '{"M": (0, 100)}')
    return dict.fromkeys(() if free is None else name_list("free", free))


def one_of(
    argument: str,
    value: Any,
    choices: Iterable[str],
    code: str = "E504",
    *,
    ignore_case: bool = False,
    guess: bool = False,
    intro: str = "Choose among",
) -> str:
    """The hint is `intro` and the choices, or with `guess` the closest choice if one is close."""
    choices = list(choices)
    word = str(value).lower() if ignore_case else value
    if not isinstance(word, str) or word not in choices:
        hint = f"{intro} {listing(choices)}."
        hint = suggest(str(word), choices, hint) if guess else hint
        shown = f"'{value}'" if guess else repr(value)
        raise refuse(code, f"{argument} cannot be {shown}", hint=hint)
    return word


def integer_in(argument: str, value: Any, low: int, high: int, code: str, wanted: str = "") -> int:
    """An integer with low <= value <= high. `wanted` describes that range in other words."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise wrong_type(argument, value, "a whole number")
    if not low <= int(value) <= high:
        wanted = wanted or f"from {low} to {high:,}"
        raise refuse(code, f"{argument} must be {wanted}, not {value}")
    return int(value)


def number_in(
    argument: str, value: Any, low: float, high: float, code: str, *, strict: bool = False
) -> float:
    """A number with low <= value <= high, or if `strict` with low < value < high."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise wrong_type(argument, value, "a number")
    number = float(value)
    if low < number < high if strict else low <= number <= high:
        return number
    wanted = f"between {low:g} and {high:g}"
    if strict:
        wanted = f"above {low:g}" + f" and below {high:g}" * (high < math.inf)
    raise refuse(code, f"{argument} must be {wanted}, not {value}")


def finite(argument: str, number: float, code: str) -> float:
    if not math.isfinite(number):
        raise refuse(code, f"{argument} cannot be {number}", hint="Give a finite number.")
    return number


def reject_unused(code: str, context: str, /, **arguments: object) -> None:
    """Refuse any of these arguments that is set, as it would be ignored in this context."""
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise refuse(code, f"--{name.replace('_', '-')} has no use {context}")


def run_count(runs: Any, argument: str = "runs", low: int = 1, high: int = _MAX_RUNS) -> int:
    """A number of runs, which may be a whole float such as 1e6."""
    is_whole = isinstance(runs, Real) and not isinstance(runs, bool) and runs % 1 == 0
    if not (is_whole and low <= runs <= high):
        hint = f"Give a whole number from {low:,} to {high:,}."
        raise refuse("E692", f"{argument} cannot be {runs!r}", hint=hint)
    return int(runs)


def quantile_levels(quantiles: Any) -> tuple[float, ...]:
    """Sorted, distinct levels from a list, a number, or text such as "0.05,0.5,0.95"."""
    if quantiles is None:
        return _DEFAULT_QUANTILES
    cells = quantiles.split(",") if isinstance(quantiles, str) else quantiles
    try:
        levels = {float(cell) for cell in (cells if isinstance(cells, Iterable) else [cells])}
    except (TypeError, ValueError):
        levels = set()
    if not (0 < len(levels) <= _MAX_QUANTILES and all(0 < level < 1 for level in levels)):
        hint = f"Give up to {_MAX_QUANTILES} numbers between 0 and 1, as in 0.05,0.5,0.95."
        raise refuse("E691", f"the quantiles cannot be {quantiles!r:.80}", hint=hint)
    return tuple(sorted(levels))


def resolve_seed(seed: object) -> int:
    """The user's seed, or a fresh one that is reported in a note."""
    if seed is None:
        import secrets

        drawn = secrets.randbelow(_DRAWN_SEED_LIMIT)
        hint = f"To get the same numbers again, pass --seed {drawn}, or seed={drawn} in Python."
        announce([Diagnostic("N686", f"the seed is {drawn}", hint=hint)])
        return drawn
    if isinstance(seed, Integral) and not isinstance(seed, bool) and 0 <= int(seed) < _SEED_LIMIT:
        return int(seed)
    hint = "Give a whole number from 0 to 2^64 - 1."
    raise refuse("E686", f"the seed cannot be {seed!r}", hint=hint)
