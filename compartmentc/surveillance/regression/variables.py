"""The values of a formula's variables: numbers, or the levels of a category."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartmentc.diagnostics import Place, listing, refuse, suggest
from compartmentc.surveillance.regression.formula import MOST_COLUMNS, Variable
from compartmentc.tables import Table
from compartmentc.tables.cells import is_missing, is_number

_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "exp": np.exp,
}
# Among numbers these mark a gap, but they are also names of categories.
_ALSO_LEVELS = {"x", "-", "none"}
_LARGEST = 1e100


@dataclass(frozen=True, eq=False)
class Category:
    """The first level is the reference."""

    levels: list[str]
    codes: np.ndarray


def is_category(table: Table, variable: Variable) -> bool:
    if variable.function:
        return variable.function == "factor"
    present = [
        label for label in dict.fromkeys(table.labels(variable.column)) if not is_missing(label)
    ]
    if any(map(is_number, present)):
        return False
    # 12%, <5 and dates must not pass for categories.
    if like_numbers := [label for label in present if re.match(r"\W*\d", label)]:
        message = f"'{variable.column}' holds values such as '{like_numbers[0]}'"
        hint = f"Write plain numbers, or factor({variable.column}) if these are categories."
        raise refuse("E971", message, Place(table.name), hint)
    return bool(present)


def gaps(table: Table, column: str, as_category: bool) -> np.ndarray:
    if not as_category:
        return np.isnan(table.numbers(column))
    return np.array([is_missing(x) and x.lower() not in _ALSO_LEVELS for x in table.labels(column)])


def numbers_of(table: Table, variable: Variable) -> np.ndarray:
    if variable.inner is None:
        values = inner = table.numbers(variable.column)
    else:
        inner, number = numbers_of(table, variable.inner), float(variable.detail or 0)
        with np.errstate(all="ignore"):
            is_power = variable.function == "^"
            values = inner**number if is_power else _FUNCTIONS[variable.function](inner + number)
    is_wrong = ~(abs(values) < _LARGEST)
    if is_wrong.any():
        row = int(np.argmax(is_wrong))
        message = (
            f"{variable} is undefined or too large where {variable.inner or 'it'} is {inner[row]:g}"
        )
        raise refuse("E972", message, table.place(row))
    return values


def category_of(table: Table, variable: Variable) -> Category:
    labels, column = table.labels(variable.column), variable.column
    if all(map(is_number, set(labels))):
        # 1 and 1.0 are one level.
        values = table.numbers(column)
        labels = [f"{value:.15g}" for value in values]
        levels = [f"{value:.15g}" for value in np.unique(values)]
    else:
        levels = sorted(set(labels), key=_natural_order)
    if not 2 <= len(levels) <= MOST_COLUMNS:
        message = f"a category needs 2 to {MOST_COLUMNS} levels, but '{column}' has {len(levels)}"
        raise refuse("E971", message, Place(table.name))

    spellings: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".,;")
        other = spellings.setdefault(" ".join(plain.split()), level)
        # Single letters and genotypes, such as Aa and aa, do differ by case.
        if other != level and len(level) > 2:
            message = f"'{column}' holds both '{other}' and '{level}'"
            raise refuse(
                "E971", message, table.place(labels.index(level)), "Spell each level one way."
            )

    if reference := variable.detail:
        if reference not in levels:
            hint = suggest(reference, levels, f"The levels are {listing(levels)}.")
            raise refuse("E971", f"'{column}' has no level '{reference}'", Place(table.name), hint)
        levels.sort(key=lambda level: level != reference)
    positions = {level: at for at, level in enumerate(levels)}
    return Category(levels, np.array([positions[label] for label in labels]))


def _natural_order(label: str) -> tuple[str, str]:
    """5-14 comes before 15-24."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold()), label
