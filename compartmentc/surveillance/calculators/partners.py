"""The calculators that read a survey of how many new partners people have."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmentc.arguments import wrong_type
from compartmentc.diagnostics import listing, refuse
from compartmentc.surveillance import inputs
from compartmentc.surveillance.calculators.formulas import (
    Calculation,
    Line,
    Share,
    amount,
    calculation,
    share,
)
from compartmentc.surveillance.inputs import Data, table_of
from compartmentc.tables import Table

_MOST_PARTNERS = 1e9


def effective_partner_rate(
    data: Data, *, column: str | None = None, count_column: str | None = None, **reading: str | None
) -> Calculation:
    """The mean rate of new partners plus its variance over its mean.

    `data` has a `column` of rates, and a row for each respondent or a `count_column`.
    """
    rates, people = _survey(data, column, count_column, reading)
    count = people.sum()
    mean = people @ rates / count
    squares = people @ (rates - mean) ** 2
    variance = squares / (count - 1)

    se = math.nan
    if count > 2 and people[rates > 0].sum() > 1:
        means = mean + (mean - rates) / (count - 1)
        rest = (squares - (rates - mean) ** 2 * count / (count - 1)) / (count - 2)
        se = _jackknife(means + rest / means, people)
    lines: list[Line] = [
        ("effective_rate", "effective rate", mean + variance / mean),
        ("se", "its standard error", se),
        ("mean", "mean", mean),
        ("variance", "variance", variance),
        ("respondents", "respondents", count),
    ]
    return calculation("Effective rate of partner change = mean + variance/mean", lines)


def weighted_r0(
    data: Data,
    risk: Share,
    duration: float,
    *,
    target_from: float | None = None,
    target_to: float | None = None,
    reduction: Share | None = None,
    cost: float | None = None,
    column: str | None = None,
    count_column: str | None = None,
    **reading: str | None,
) -> Calculation:
    """R0 with each class of a partner survey weighted by its share of all partnerships.

    `risk` is per partnership, and `duration` is in the survey's unit of time. A programme cuts the
    risk or the duration by the share `reduction`, at a `cost` a head, for those whose rates are
    from `target_from` to `target_to`.
    """
    per_partner = share("risk", risk, is_strict=True) * amount("duration", duration)
    if reduction is None and (target_from, target_to, cost) != (None, None, None):
        hint = "Give --reduction, the share by which it cuts the risk or the duration."
        raise refuse("E991", "the programme has no effect stated", hint=hint)
    rates, people = _survey(data, column, count_column, reading)
    partnerships = people @ rates
    parts = per_partner * people * rates**2 / partnerships
    r0 = parts.sum()

    se = math.nan
    if people[rates > 0].sum() > 1:
        se = _jackknife(
            (r0 * partnerships - per_partner * rates**2) / (partnerships - rates), people
        )
    lines: list[Line] = [
        ("r0", "weighted R0", r0),
        ("se", "its standard error", se),
        ("unweighted_r0", "R0 at the mean rate", per_partner * partnerships / people.sum()),
        ("threshold", "immunity threshold, 1 - 1/R0", _threshold(r0)),
    ]
    if reduction is not None:
        low = 0 if target_from is None else amount("target_from", target_from, may_be_zero=True)
        high = math.inf if target_to is None else amount("target_to", target_to, may_be_zero=True)
        is_reached = (low <= rates) & (rates <= high)
        if not is_reached.any():
            raise refuse("E991", f"no respondent has a rate from {low:g} to {high:g}")
        after = parts @ (1 - share("reduction", reduction) * is_reached)
        lines += [
            ("reached", "respondents in the programme", people @ is_reached),
            ("programme_r0", "weighted R0 with it", after),
            ("programme_threshold", "immunity threshold with it", _threshold(after)),
        ]
        if cost is not None:
            total = amount("cost", cost, may_be_zero=True) * (people @ is_reached)
            points = 100 * (_threshold(r0) - _threshold(after))
            each = total / points if points > 1e-9 else math.nan
            lines += [
                ("cost", "cost", total),
                ("cost_per_point", "cost per percentage point", each),
            ]
    formula = "Weighted R0 = risk * duration * sum(people * rate^2)/sum(people * rate)"
    return calculation(formula, lines)


def _survey(
    data: Data, column: str | None, count_column: str | None, reading: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The rates, and how many people reported each."""
    table = table_of(data, reading)
    counted = inputs.count_column_of(table, count_column)
    if column is None:
        others = [x for x in table.columns if x != counted and not inputs.is_identifier(x)]
        numeric = [name for name in others if inputs.holds_numbers(table, name)]
        if len(numeric) != 1:
            message = f"it is not clear which of {listing(table.columns)} holds the rates"
            hint = "Name it with --column, and any column of head counts with --count-column."
            raise refuse("E992", message, hint=hint)
        column = numeric[0]
    elif not isinstance(column, str):
        raise wrong_type("column", column, "a column's name")
    column = table.column(column)
    if column == counted:
        counted = None
    rates, people = table.numbers(column), inputs.people_in(table, counted)

    is_rate = (rates >= 0) & (rates <= _MOST_PARTNERS)
    if not is_rate.all():
        row = int(np.argmin(is_rate))
        message = f"{inputs.cell_text(table, column, row)} is not a rate of new partners"
        raise refuse("E992", message, table.place(row), "Take out those who gave no answer.")
    if people.sum() < 2 or not people @ rates:
        raise refuse("E992", "the survey needs two respondents, and one with a new partner")
    if counted is None and len(table.columns) == 2 and len(set(rates)) == len(rates):
        _check_not_counted(table, column)
    return rates[people > 0], people[people > 0]


def _check_not_counted(table: Table, column: str) -> None:
    """Rates that never repeat, beside one other column of numbers, look like a table of classes."""
    other = next(name for name in table.columns if name != column)
    if not inputs.is_identifier(other) and inputs.holds_numbers(table, other):
        hint = "If so, name it with --count-column. If not, take it out."
        raise refuse("E992", f"column '{other}' may count the people with each rate", hint=hint)


def _jackknife(without_one: np.ndarray, people: np.ndarray) -> float:
    count = people.sum()
    squares = people @ (without_one - people @ without_one / count) ** 2
    return math.sqrt(squares * (count - 1) / count)


def _threshold(r0: float) -> float:
    return 1 - 1 / max(r0, 1)
