"""The result and argument checks of all calculators, and those that need only a few numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.results.base import Block, SurveillanceResult
from compartmentc.results.table import Column, OutputTable

# A number from 0 to 1, or text such as "0.104%".
Share: TypeAlias = float | str
# The key, the label and the value.
Entry: TypeAlias = tuple[str, str, float]

_MIN_VALUE, _MAX_VALUE = 1e-15, 1e15
_DAYS_IN_YEAR = 365


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Calculation(SurveillanceResult):
    """A calculator's result: `values` has each quantity by name, or NaN where it is undefined."""

    values: Mapping[str, float]
    _formula: str
    _labels: Sequence[str]

    @property
    def value(self) -> float:
        """The main quantity, which is the first of `values`."""
        return next(iter(self.values.values()))

    def __getitem__(self, name: str) -> float:
        return self.values[name]

    def _blocks(self) -> Sequence[Block]:
        return [self._formula, self._table()]

    def _table(self) -> OutputTable:
        columns: list[Column] = [list(self._labels), np.array(list(self.values.values()), float)]
        return OutputTable(["quantity", "value"], columns, digits=7, blank="none")

    def _fields(self) -> dict[str, Any]:
        return dict(self.values)


def make_calculation(
    formula: str, entries: Sequence[Entry], warnings: Sequence[Diagnostic] = ()
) -> Calculation:
    announce(warnings)
    return Calculation(
        values={key: float(value) for key, _, value in entries},
        warnings=tuple(warnings),
        _formula=formula,
        _labels=[label for _, label, _ in entries],
    )


def check_share(name: str, value: Share, is_strict: bool = False) -> float:
    """A strict share is neither 0 nor 1."""
    is_percent = isinstance(value, str) and value.strip().endswith("%")
    number = _as_float(str(value).strip()[:-1]) / 100 if is_percent else _as_float(value)
    if not (_MIN_VALUE <= number < 1 if is_strict else 0 <= number <= 1):
        allowed = "above 0 and below 1" if is_strict else "from 0 to 1"
        hint = "Write a share, as in 0.05, or a percentage with its sign, as in 5%."
        raise refuse("E990", f"{name} must be {allowed}, not {value}", hint=hint)
    return number


def check_positive(name: str, value: float, may_be_zero: bool = False) -> float:
    number = _as_float(value)
    if not (_MIN_VALUE <= number <= _MAX_VALUE or (may_be_zero and number == 0)):
        allowed = f"{'0, or ' * may_be_zero}a number from {_MIN_VALUE:g} to {_MAX_VALUE:g}"
        raise refuse("E990", f"{name} must be {allowed}, not {value}")
    return number


def _as_float(value: Any) -> float:
    try:
        return math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def yearly_carriers(
    prevalence: Share, duration: float, population: float = 100_000, *, cases: float | None = None
) -> Calculation:
    """New spells of carriage in a year, from its steady `prevalence` and its `duration` in days.

    With the year's `cases` in the same population, also the share of carriers who fall ill.
    """
    people = check_positive("population", population)
    present = check_share("prevalence", prevalence, is_strict=True) * people
    carriers = present * _DAYS_IN_YEAR / check_positive("duration", duration)
    entries: list[Entry] = [
        ("carriers", f"carriers a year among {people:.12g}", carriers),
        ("present", "carriers at any one time", present),
    ]
    warnings = []
    if cases is not None:
        ill = check_positive("cases", cases, may_be_zero=True) / carriers
        entries.append(("cases_per_100_carriers", "cases per 100 carriers", 100 * ill))
        if ill > 1:
            hint = f"The cases must be those of one year, among {people:.12g} people."
            warnings.append(Diagnostic("W993", "there are more cases than carriers", hint=hint))
    formula = "Carriers a year = prevalence * population * 365/days"
    return make_calculation(formula, entries, warnings)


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
    per_act, acts = check_share("risk", risk, is_strict=True), check_positive("acts", acts)
    if (partners is None) != (duration is None):
        raise refuse("E991", "R0 needs both partners and duration")

    # q is the chance of escaping infection in one act. Its log keeps the digits of a tiny risk.
    efficacy = 0.0 if protection is None else check_share("protection", protection)
    log_q, log_q_protected = math.log1p(-per_act), math.log1p(-per_act * (1 - efficacy))
    unprotected, protected = -math.expm1(acts * log_q), -math.expm1(acts * log_q_protected)
    entries: list[Entry] = [("risk", "risk per partnership", unprotected)]
    if protection is not None:
        entries.append(("protected_risk", "the same, with every act protected", protected))

    warnings = []
    if partners is not None and duration is not None:
        partnerships = check_positive("partners", partners) * check_positive("duration", duration)
        entries.append(("r0", "R0", partnerships * unprotected))
        if protection is not None:
            if partnerships * unprotected <= 1:
                of_people = of_acts = 0.0
            elif partnerships * protected > 1:
                of_people = of_acts = math.nan
                message = "R0 stays above 1 even if every act is protected"
                warnings.append(Diagnostic("W994", message))
            else:
                of_people = (unprotected - 1 / partnerships) / (unprotected - protected)
                of_acts = (log_q - math.log1p(-1 / partnerships) / acts) / (log_q - log_q_protected)
            entries += [
                ("protected_r0", "R0 with every act protected", partnerships * protected),
                ("share_of_people", "for R0 = 1: share of people always protected", of_people),
                ("share_of_acts", "or share of everyone's acts protected", of_acts),
            ]
    return make_calculation("Risk per partnership = 1 - (1 - risk)^acts", entries, warnings)


def chance_variation(
    prevalence: Share, transmission: float, population: float | None = None, *, target: Share = 0.03
) -> Calculation:
    """The coefficient of variation of one step's new infections, and the size that meets `target`.

    `transmission` is the risk per contact times the contacts in one step.
    """
    infected = check_share("prevalence", prevalence, is_strict=True)
    risk = infected * check_positive("transmission", transmission)
    target_cv = check_share("target", target, is_strict=True)
    if risk >= 1:
        message = f"prevalence * transmission is {risk:g}, but is a probability and must be below 1"
        raise refuse("E990", message, hint="Count the contacts in a shorter step.")

    per_person = (1 - risk) / (risk * (1 - infected))
    formula = "Coefficient of variation of one step's new infections = sqrt((1 - p)/(S*p)),\n"
    formula += "for S susceptible people and p = prevalence * transmission"
    label = f"population at which it is {100 * target_cv:g}%"
    entries: list[Entry] = [("population_needed", label, per_person / target_cv**2)]
    if population is not None:
        variation = math.sqrt(per_person / check_positive("population", population))
        entries.insert(0, ("cv", "coefficient of variation", variation))
        verdict = "above the target: use a stochastic model"
        formula += f"\nIt is {verdict if variation > target_cv else 'within the target'}."
    return make_calculation(formula, entries)
