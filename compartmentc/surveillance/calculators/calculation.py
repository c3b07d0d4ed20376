"""What a calculator takes and gives."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from compartmentc.api.remarks import announce
from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.report.sheet import Sheet
from compartmentc.surveillance.result import Result

# A number from 0 to 1, or text such as "0.104%".
Share: TypeAlias = float | str
# The key, the words for it, and the value.
Line: TypeAlias = tuple[str, str, float]

_SMALLEST, _LARGEST = 1e-15, 1e15


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calculation(Result):
    """`value` is the main answer, and `values` has every one by name. NaN is no answer."""

    values: Mapping[str, float]
    _formula: str
    _labels: Sequence[str]

    @property
    def value(self) -> float:
        return next(iter(self.values.values()))

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def _blocks(self) -> Sequence[str | Sheet]:
        return [self._formula, self._table()]

    def _table(self) -> Sheet:
        numbers = np.array(list(self.values.values()), float)
        return Sheet(["quantity", "value"], [list(self._labels), numbers], digits=7, blank="none")

    def _fields(self) -> dict[str, Any]:
        return dict(self.values)


def calculation(
    formula: str, lines: Sequence[Line], warnings: Sequence[Diagnostic] = ()
) -> Calculation:
    announce(warnings)
    return Calculation(
        values={key: float(value) for key, _, value in lines},
        warnings=tuple(warnings),
        _formula=formula,
        _labels=[label for _, label, _ in lines],
    )


def share(name: str, value: Share, is_strict: bool = False) -> float:
    """A strict share is neither 0 nor 1."""
    is_percent = isinstance(value, str) and value.strip().endswith("%")
    number = _number(str(value).strip()[:-1]) / 100 if is_percent else _number(value)
    if not (_SMALLEST <= number < 1 if is_strict else 0 <= number <= 1):
        span = "above 0 and below 1" if is_strict else "from 0 to 1"
        hint = "Write a share, as in 0.05, or a percentage with its sign, as in 5%."
        raise refuse("E990", f"{name} must be {span}, not {value}", hint=hint)
    return number


def amount(name: str, value: float, may_be_zero: bool = False) -> float:
    number = _number(value)
    if not (_SMALLEST <= number <= _LARGEST or (may_be_zero and number == 0)):
        span = f"{'0, or ' * may_be_zero}a number from {_SMALLEST:g} to {_LARGEST:g}"
        raise refuse("E990", f"{name} must be {span}, not {value}")
    return number


def _number(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
