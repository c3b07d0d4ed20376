"""Checks on the options of a forecast."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import listing, refuse, suggest

_MOST_LEVELS = 1000
_USUAL_LEVELS = 11


def whole(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise wrong_type(name, value, "a whole number")
    if not least <= int(value) <= most:
        raise refuse("E950", f"{name} must be from {least} to {most:,}, not {value}")
    return int(value)


def between(name: str, value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise wrong_type(name, value, "a number")
    if not low < float(value) < high:
        limit = f" and below {high:g}" if high < math.inf else ""
        raise refuse("E950", f"{name} must be above {low:g}{limit}, not {value}")
    return float(value)


def one_of(name: str, value: Any, known: Iterable[str]) -> str:
    known = list(known)
    if (word := str(value).lower()) not in known:
        hint = suggest(word, known, f"Choose from {listing(known)}.")
        raise refuse("E950", f"{name} cannot be '{value}'", hint=hint)
    return word


def mapping(name: str, value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise wrong_type(name, value, "a dictionary")
    return {str(key): item for key, item in (value or {}).items()}


def triple(name: str, given: Any, most: tuple[int, int, int]) -> tuple[int, int, int]:
    """From (1, 1, 0) or "1,1,0"."""
    parts = given.strip("() ").split(",") if isinstance(given, str) else given
    words = [str(part).strip() for part in parts] if isinstance(parts, Iterable) else []
    if len(words) != 3 or not all(word.isdecimal() and len(word) < 9 for word in words):
        hint = "They count the autoregressive terms, the differences and the moving-average terms."
        message = f"{name} must be three whole numbers, such as 1,1,0, not {given!r}"
        raise refuse("E950", message, hint=hint)
    p, d, q = map(int, words)
    if p > most[0] or d > most[1] or q > most[2]:
        raise refuse("E950", f"{name} can be at most {','.join(map(str, most))}, not {p},{d},{q}")
    return p, d, q


def levels_of(name: str, given: Any) -> np.ndarray:
    """From a list, "A,B,C", "LOW:HIGH" or "LOW:HIGH:COUNT". Each comes once, in rising order."""
    try:
        if isinstance(given, str) and ":" in given:
            low, high, *rest = given.split(":")
            (count,) = map(int, rest or [str(_USUAL_LEVELS)])
            is_fit = 2 <= count <= _MOST_LEVELS and 0 < float(high) - float(low) < math.inf
            cells: Any = np.linspace(float(low), float(high), count) if is_fit else []
        else:
            cells = given.split(",") if isinstance(given, str) else given
        levels = np.array([float(f"{float(cell):.15g}") for cell in cells])
    except (TypeError, ValueError):
        levels = np.array([])
    if not (1 <= len(levels) <= _MOST_LEVELS and np.isfinite(levels).all()):
        hint = (
            f"List up to {_MOST_LEVELS:,} levels, as in {name}=50,100,200, "
            f"or give LOW:HIGH:COUNT, as in {name}=50:200:16."
        )
        raise refuse("E950", f"the sweep of '{name}' cannot be {given!r}", hint=hint)
    return np.unique(levels)
