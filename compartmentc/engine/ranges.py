"""The values of a sweep and the bounds of a search, from numbers, dates or text."""

import re
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np

from compartmentc.diagnostics import InputError, refuse
from compartmentc.engine.overrides import Slots, as_number
from compartmentc.model.spec import Clock

MAX_SWEEP_VALUES = 10_000
_DEFAULT_COUNT = 21


def sweep_values(slots: Slots, name: str, value: Any) -> np.ndarray:
    """Sorted, distinct values from a list, "A,B,C", "LOW:HIGH" or "LOW:HIGH:COUNT"."""
    slot = slots.find(name).flat[0]
    if isinstance(value, str) and ":" in value:
        values = _evenly_spaced(slots, name, value)
    else:
        cells = value.split(",") if isinstance(value, str) else value
        if not isinstance(cells, Iterable):
            raise _wrong_sweep(name, f"must be several values, not {value!r}")
        cells = list(cells)
        if not 1 <= len(cells) <= MAX_SWEEP_VALUES:
            raise _wrong_sweep(
                name, f"has {len(cells):,} values; it takes 1 to {MAX_SWEEP_VALUES:,}"
            )
        values = np.array([as_number(slots.spec, cell, name) for cell in cells])
    slots.check(name, slot, values)
    return np.unique(values)


def parse_bounds(slots: Slots, name: str, value: Any) -> tuple[float, float]:
    """From a pair, or from "LOW:HIGH"."""
    ends = value.split(":") if isinstance(value, str) else value
    ends = list(ends) if isinstance(ends, Iterable) else []
    hint = f"Give the low end and the high end, as in {name}=0:100, or (0, 100) in Python."
    if len(ends) != 2:
        raise refuse("E841", f"the range of {name} cannot be {value!r}", hint=hint)
    low, high = (as_number(slots.spec, end, name) for end in ends)
    slots.check(name, slots.find(name).flat[0], np.array([low, high]))
    if low >= high:
        raise refuse("E841", f"the range of {name} is empty: {low:g} to {high:g}", hint=hint)
    return low, high


def has_dates(value: Any) -> bool:
    """Whether a sweep or a range was given in dates, so that answers should be too."""
    if isinstance(value, str):
        return bool(re.search(r"\d{4}-\d\d-\d\d", value))
    if isinstance(value, Iterable):
        return any(map(has_dates, value))
    return isinstance(value, date | np.datetime64)


def date_text(clock: Clock, time: float) -> str:
    """The date of a t, with the time of day unless that is midnight."""
    try:
        return clock.datetime_of(time).isoformat(timespec="minutes").removesuffix("T00:00")
    except OverflowError:
        return f"{time:g}"


def _evenly_spaced(slots: Slots, name: str, text: str) -> np.ndarray:
    parts = text.split(":")
    count = parts[2].strip() if len(parts) == 3 else str(_DEFAULT_COUNT)
    if len(parts) > 3 or not count.isdecimal():
        raise _wrong_sweep(name, f"cannot be '{text}'")
    if len(count) > 9 or not 2 <= int(count) <= MAX_SWEEP_VALUES:
        raise _wrong_sweep(name, f"has a count of {count}; it takes 2 to {MAX_SWEEP_VALUES:,}")
    low, high = parse_bounds(slots, name, parts[:2])
    # Rounding makes the values what the user would have typed: 0.3, not 0.30000000000000004.
    rounded = [float(f"{x:.15g}") for x in np.linspace(low, high, int(count))]
    return np.clip(rounded, low, high)


def _wrong_sweep(name: str, problem: str) -> InputError:
    hint = f"List the values, as in {name}=0,50,100, or give LOW:HIGH:COUNT, as in {name}=0:100:11."
    return refuse("E841", f"the sweep of {name} {problem}", hint=hint)
