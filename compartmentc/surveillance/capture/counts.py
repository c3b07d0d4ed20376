"""The few totals that a method needs, given without a file."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from compartmentc.api.arguments import wrong_type
from compartmentc.diagnostics import InputError, refuse
from compartmentc.surveillance.capture.columns import MOST_PEOPLE

_TWO_LISTS = ("first", "second", "both")
NEEDED = {
    "petersen": _TWO_LISTS,
    "chapman": _TWO_LISTS,
    "chao": ("seen", "once", "twice"),
    "bailey": ("s0", "s1", "n1", "m01", "n2", "r02", "r12"),
}


def plain_counts(method: str, given: Any) -> list[float]:
    """The counts in their order, from a list, a mapping, "20,30,10" or "first=20,..."."""
    if method not in NEEDED:
        hint = f"Give a file. Plain counts are enough for {', '.join(NEEDED)}."
        raise refuse("E900", f"the method {method} needs more than plain counts", hint=hint)
    names = NEEDED[method]
    if isinstance(given, str):
        given = given.split(",")
        if all("=" in entry for entry in given) and len(given) == len(names):
            given = {x.strip(): y for x, y in (entry.split("=", 1) for entry in given)}
    if not isinstance(given, Iterable):
        raise wrong_type("totals", given, "a list of numbers")

    if isinstance(given, Mapping):
        values = [given[name] for name in names] if set(given) == set(names) else []
    else:
        values = list(given)
    if len(values) != len(names):
        hint = "Give them in that order or as NAME=VALUE, with no separator for thousands."
        raise refuse("E900", f"{method} takes the counts {','.join(names)}", hint=hint)
    return [_count(name, value) for name, value in zip(names, values, strict=True)]


def impossible(message: str) -> InputError:
    return refuse("E908", f"the counts contradict each other: {message}")


def _count(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if isinstance(value, bool) or not (0 <= number <= MOST_PEOPLE and number.is_integer()):
        hint = f"A count is a whole number from 0 to {MOST_PEOPLE:,}."
        raise refuse("E902", f"'{value}' for {name} is not a count", hint=hint)
    return number
