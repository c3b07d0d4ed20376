"""What the words in a unit mean. Pint is asked only about those that are not times or counts."""

import difflib
from dataclasses import dataclass
from functools import cache
from typing import Any

from compartmentc.model.clock import DAYS_IN

_ABBREVIATIONS = {
    "s": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
    "wk": "week",
    "mo": "month",
    "y": "year",
    "yr": "year",
}
# Times that no model runs in. To Pint a quarter is a mass, and a decade a ratio.
_OTHER_DAYS_IN = {
    "fortnight": 14.0,
    **dict.fromkeys(("quarter", "qtr"), DAYS_IN["year"] / 4),
    "annum": DAYS_IN["year"],
    "decade": 10 * DAYS_IN["year"],
}
_COUNTS = {
    *("person", "people", "individual", "capita", "head", "case", "death", "birth", "infection"),
    *("contact", "partner", "act", "injection", "dose", "test", "bed", "patient", "household"),
    *("host", "vector", "animal", "mosquito", "mosquitoe", "bite", "cell", "virion", "count"),
    "dimensionless",
}
# Pint reads "rats" as ronna-atmospheres, so a prefix is believed only on these.
_PREFIXED = ("meter", "liter", "gram", "mole", "second")


@dataclass(frozen=True)
class Meaning:
    """A time has `days`. Any other physical unit has a `name` and `measures` something."""

    days: float | None = None
    name: str = ""
    measures: str = ""


def time_unit(word: str) -> str | None:
    singular = word.lower().removesuffix("s")
    if singular in DAYS_IN:
        return singular
    return _ABBREVIATIONS.get(word) or (None if len(singular) < 2 else _ABBREVIATIONS.get(singular))


def misspelt_time_unit(word: str) -> str | None:
    word = word.lower()
    shuffled = [unit for unit in DAYS_IN if sorted(unit) == sorted(word)]
    close = difflib.get_close_matches(word, DAYS_IN, cutoff=0.74)
    close = close or difflib.get_close_matches(word, _OTHER_DAYS_IN, cutoff=0.85)
    return next(iter(shuffled or close), None)


def meaning_of(word: str) -> Meaning | None:
    """None for a word that is not known."""
    if unit := time_unit(word):
        return Meaning(days=DAYS_IN[unit])
    singular = word.lower().removesuffix("s")
    if singular in _OTHER_DAYS_IN:
        return Meaning(days=_OTHER_DAYS_IN[singular])
    if singular in _COUNTS:
        return Meaning()

    # Looking a single name up does not go through Pint's parser of expressions.
    registry = _registry()
    for prefix, name, _ in registry.parse_unit_name(word):
        if prefix and name not in _PREFIXED:
            continue
        measures = str(registry.get_dimensionality(registry.UnitsContainer({prefix + name: 1})))
        if measures == "[time]":
            return Meaning(days=registry.convert(1.0, prefix + name, "day"))
        return Meaning(name=prefix + name, measures=measures)
    return None


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
