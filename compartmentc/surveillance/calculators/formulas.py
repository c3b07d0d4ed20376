"""The calculators that need only a few numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.results.base import SurveillanceResult
from compartmentc.results.table import OutputTable

# MERGED
# What a calculator takes and gives.

# A number from 0 to 1, or text such as "0.104%".
Share: TypeAlias = float | str
# The key, the words for it, and the value.
Line: TypeAlias = tuple[str, str, float]

_SMALLEST, _LARGEST = 1e-15, 1e15


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calculation(SurveillanceResult):
    """`value` is the main answer, and `values` has every one by name. NaN is no answer."""

    values: Mapping[str, float]
    _formula: str
    _labels: Sequence[str]

    @property
    def value(self) -> float:
        return next(iter(self.values.values()))

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def _blocks(self) -> Sequence[str | OutputTable]:
        return [self._formula, self._table()]

    def _table(self) -> OutputTable:
        numbers = np.array(list(self.values.values()), float)
        return OutputTable(
            ["quantity", "value"], [list(self._labels), numbers], digits=7, blank="none"
        )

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


# MERGED

_DAYS_IN_YEAR = 365


def yearly_carriers(
    prevalence: Share, duration: float, population: float = 100_000, *, cases: float | None = None
) -> Calculation:
    """New spells of carriage in a year, from its steady `prevalence` and its `duration` in days.

    With the year's `cases` in the same population, also the share of carriers who fall ill.
    """
    people = amount("population", population)
    present = share("prevalence", prevalence, is_strict=True) * people
    carriers = present * _DAYS_IN_YEAR / amount("duration", duration)
    lines: list[Line] = [
        ("carriers", f"carriers a year among {people:.12g}", carriers),
        ("present", "carriers at any one time", present),
    ]
    warnings = []
    if cases is not None:
        ill = amount("cases", cases, may_be_zero=True) / carriers
        lines.append(("cases_per_100_carriers", "cases per 100 carriers", 100 * ill))
        if ill > 1:
            hint = f"The cases must be those of one year, among {people:.12g} people."
            warnings.append(Diagnostic("W993", "there are more cases than carriers", hint=hint))
    return calculation("Carriers a year = prevalence * population * 365/days", lines, warnings)


def partnership_risk(
    risk: Share,
    acts: float,
    *,
    protection: Share | None = None,
    partners: float | None = None,
    duration: float | None = None,
) -> Calculation:
    """The risk of infection in a partnership of so many `acts`, from the `risk` in each.

    `protection` is the share of an act's risk that a condom removes. With new `partners` per unit
    time and the `duration` of infectiousness, also R0, and the use of condoms that brings it to 1.
    """
    per_act, acts = share("risk", risk, is_strict=True), amount("acts", acts)
    if (partners is None) != (duration is None):
        raise refuse("E991", "R0 needs both partners and duration")

    # Logarithms of the chance of escaping infection keep the digits of a tiny risk.
    escape = math.log1p(-per_act)
    safer = (
        escape
        if protection is None
        else math.log1p(-per_act * (1 - share("protection", protection)))
    )
    bare, protected = -math.expm1(acts * escape), -math.expm1(acts * safer)
    lines: list[Line] = [("risk", "risk per partnership", bare)]
    if protection is not None:
        lines.append(("protected_risk", "the same, with every act protected", protected))

    warnings = []
    if partners is not None and duration is not None:
        reach = amount("partners", partners) * amount("duration", duration)
        lines.append(("r0", "R0", reach * bare))
        if protection is not None:
            if reach * bare <= 1:
                of_people = of_acts = 0.0
            elif reach * protected > 1:
                of_people = of_acts = math.nan
                message = "R0 stays above 1 even if every act is protected"
                warnings.append(Diagnostic("W994", message))
            else:
                of_people = (bare - 1 / reach) / (bare - protected)
                of_acts = (escape - math.log1p(-1 / reach) / acts) / (escape - safer)
            lines += [
                ("protected_r0", "R0 with every act protected", reach * protected),
                ("share_of_people", "for R0 = 1: share of people always protected", of_people),
                ("share_of_acts", "or share of everyone's acts protected", of_acts),
            ]
    return calculation("Risk per partnership = 1 - (1 - risk)^acts", lines, warnings)


def chance_variation(
    prevalence: Share, transmission: float, population: float | None = None, *, target: Share = 0.03
) -> Calculation:
    """The coefficient of variation of one step's new infections, and the size that meets `target`.

    `transmission` is the risk per contact times the contacts in one step.
    """
    infected = share("prevalence", prevalence, is_strict=True)
    risk = infected * amount("transmission", transmission)
    wanted = share("target", target, is_strict=True)
    if risk >= 1:
        message = f"prevalence * transmission is {risk:g}, but is a probability and must be below 1"
        raise refuse("E990", message, hint="Count the contacts in a shorter step.")

    per_person = (1 - risk) / (risk * (1 - infected))
    formula = "Coefficient of variation of one step's new infections = sqrt((1 - p)/(S*p)),\n"
    formula += "for S susceptible people and p = prevalence * transmission"
    label = f"population at which it is {100 * wanted:g}%"
    lines: list[Line] = [("population_needed", label, per_person / wanted**2)]
    if population is not None:
        variation = math.sqrt(per_person / amount("population", population))
        lines.insert(0, ("cv", "coefficient of variation", variation))
        verdict = "above the target: use a stochastic model"
        formula += f"\nIt is {verdict if variation > wanted else 'within the target'}."
    return calculation(formula, lines)
