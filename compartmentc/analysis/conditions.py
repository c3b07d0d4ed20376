"""Conditions such as `size > 10` on the measures of a run, and the share of runs that meet them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from compartmentc.diagnostics import InputError, listing, refuse, suggest
from compartmentc.engine.overrides import number_of
from compartmentc.model.spec import Spec

_TESTS = {
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "≤": np.less_equal,
    "≥": np.greater_equal,
    "=": np.equal,
    "≠": np.not_equal,
    "<": np.less,
    ">": np.greater,
}
# A sign inside brackets, as in deaths[>=65], is part of a label.
_SIGN = re.compile(rf"({'|'.join(_TESTS)})(?![^\[]*\])")
_LONGEST = 1000
_TAIL = 0.025


class Probability(NamedTuple):
    """The share of `runs` that met a condition, its standard error, and an exact 95% interval.

    The `undecided` runs, in which a measure had no value, count as not meeting it.
    """

    value: float
    error: float
    low: float
    high: float
    runs: int
    undecided: int = 0


@dataclass(frozen=True)
class Condition:
    """A chain of comparisons. An operand that is an int is a column, and a float is itself."""

    text: str
    operands: tuple[int | float, ...]
    signs: tuple[str, ...]

    def count(self, measures: np.ndarray, floors: Mapping[int, float]) -> tuple[int, int]:
        """In how many rows of [run, column] it holds, and in how many it is settled either way.

        `floors` has, by column, what a measure is known to exceed where it has no value.
        """
        sides = [_range_of(operand, measures, floors) for operand in self.operands]
        holds, fails = np.ones(len(measures), dtype=bool), np.zeros(len(measures), dtype=bool)
        for left, sign, right in zip(sides, self.signs, sides[1:], strict=False):
            least, most = _order(left[0], right[1]), _order(left[1], right[0])
            results = [_TESTS[sign](x, 0) for x in (least, np.clip(0, least, most), most)]
            is_known = ~(np.isnan(least) | np.isnan(most))
            holds &= is_known & np.all(results, axis=0)
            fails |= is_known & ~np.any(results, axis=0)
        return int(holds.sum()), int((holds | fails).sum())


def conditions_of(spec: Spec, texts: Iterable[str], names: Sequence[str]) -> tuple[Condition, ...]:
    """`names` are those of the columns that the conditions will be tried on."""
    columns = {_spelling(name): place for place, name in enumerate(names)}
    found = []
    for text in dict.fromkeys(map(str.strip, texts)):
        pieces = _SIGN.split(text) if len(text) <= _LONGEST else []
        sides = [piece.strip() for piece in pieces[::2]]
        if len(sides) < 2 or not all(sides):
            raise _not_a_condition(text, names)
        operands = tuple(_operand(spec, side, columns, names) for side in sides)
        if not any(isinstance(operand, int) for operand in operands):
            raise _not_a_condition(text, names)
        found.append(Condition(text, operands, tuple(pieces[1::2])))
    return tuple(found)


def probability_of(held: int, runs: int, undecided: int = 0) -> Probability:
    """The interval is Clopper and Pearson's, which still says something when no run held."""
    share = held / runs
    low = float(betaincinv(held, runs - held + 1, _TAIL)) if held else 0.0
    high = float(betaincinv(held + 1, runs - held, 1 - _TAIL)) if held < runs else 1.0
    return Probability(share, math.sqrt(share * (1 - share) / runs), low, high, runs, undecided)


def _range_of(operand: int | float, measures: np.ndarray, floors: Mapping[int, float]) -> Any:
    """The least and the most that it can be."""
    if not isinstance(operand, int):
        return operand, operand
    values = measures[:, operand]
    if operand not in floors:
        return values, values
    ends = np.nextafter(floors[operand], np.inf), np.inf
    return [np.where(np.isnan(values), end, values) for end in ends]


def _order(left: Any, right: Any) -> np.ndarray:
    """The sign of their difference, which is 0 for equal infinities too."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(left == right, 0.0, np.sign(left - right))


def _operand(spec: Spec, side: str, columns: dict[str, int], names: Sequence[str]) -> int | float:
    if _spelling(side) in columns:
        return columns[_spelling(side)]
    if re.fullmatch(r"\d{4}-\d\d-\d\d", side):
        return number_of(spec, side, side)
    try:
        number = number_of(spec, side, side)
    except InputError:
        number = math.nan
    if math.isnan(number):
        known = f"The measures are {listing(names)}. " if names else ""
        hint = suggest(side, names, f"{known}For anything else, add a measure to the model.")
        raise refuse("E674", f"'{side}' is no number, and no measure of these runs", hint=hint)
    return number


def _spelling(name: str) -> str:
    return re.sub(r'[\s"]', "", unicodedata.normalize("NFC", name))


def _not_a_condition(text: str, names: Sequence[str]) -> InputError:
    name = names[0] if names else "size"
    hint = f"Compare a measure with a number, in quotes: '{name} > 10' or '4 <= {name} <= 10'."
    return refuse("E674", f"'{text:.80}' is not a condition on a measure", hint=hint)
