"""Checks on the plain arguments of `backcalc`."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import listing, refuse, suggest


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        hint = suggest(str(value), choices, f"The choices are {listing(choices)}.")
        raise refuse("E930", f"--{name} cannot be '{value}'", hint=hint)
    return value


def positive(name: str, value: Any, least: float = 1e-9, most: float = 1e9) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise wrong_type(name, value, "a number")
    if math.isnan(value) or not least <= float(value) <= most:
        raise refuse("E930", f"--{name} must be between {least:g} and {most:g}, not {value}")
    return float(value)


def periods(name: str, value: Any, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise wrong_type(name, value, "a whole number")
    if not 0 <= int(value) <= most:
        raise refuse("E930", f"--{name} must be between 0 and {most} periods, not {value}")
    return int(value)


def unused(why: str, **arguments: object) -> None:
    """An argument that would be ignored is a mistake."""
    for name, value in arguments.items():
        if value is not None and value is not False:
            raise refuse("E930", f"--{name.replace('_', '-')} has no use {why}")
