"""The effective rate of partner change (May and Anderson 1987) and R0, from a partner survey.

Both assume proportionate mixing. Standard errors are by the delete-one jackknife.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmentc.arguments import as_text
from compartmentc.diagnostics import listing, refuse
from compartmentc.surveillance.calculators.formulas import (
    Calculation,
    Entry,
    Share,
    check_positive,
    check_share,
    make_calculation,
)
from compartmentc.surveillance.common import (
    Data,
    cell_text,
    find_count_column,
    is_identifier,
    is_numeric,
    load_table,
    read_counts,
)

_MAX_RATE = 1e9


def effective_partner_rate(
    data: Data, *, column: str | None = None, count_column: str | None = None, **reading: str | None
) -> Calculation:
    """The mean rate of new partners plus its variance over its mean.

    `data` has a `column` of rates, and a row for each respondent or a `count_column`.
    """
    rates, people = _read_survey(data, column, count_column, reading)
    count = people.sum()
    mean = people @ rates / count
    squares = people @ (rates - mean) ** 2
    variance = squares / (count - 1)

    se = math.nan
    if count > 2 and people[rates > 0].sum() > 1:
        # The mean and the variance without one respondent of each rate.
        means = mean + (mean - rates) / (count - 1)
        variances = (squares - (rates - mean) ** 2 * count / (count - 1)) / (count - 2)
        se = _jackknife_se(means + variances / means, people)
    entries: list[Entry] = [
        ("effective_rate", "effective rate", mean + variance / mean),
        ("se", "its standard error", se),
        ("mean", "mean", mean),
        ("variance", "variance", variance),
        ("respondents", "respondents", count),
    ]
    return make_calculation("Effective rate of partner change = mean + variance/mean", entries)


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
    per_partner = check_share("risk", risk, is_strict=True) * check_positive("duration", duration)
    if reduction is None and (target_from, target_to, cost) != (None, None, None):
        hint = "Give --reduction, the share by which it cuts the risk or the duration."
        raise refuse("E991", "the programme has no effect stated", hint=hint)
    rates, people = _read_survey(data, column, count_column, reading)
    partnerships = people @ rates
    contributions = per_partner * people * rates**2 / partnerships
    r0 = contributions.sum()

    se = math.nan
    if people[rates > 0].sum() > 1:
        leave_one_out = (r0 * partnerships - per_partner * rates**2) / (partnerships - rates)
        se = _jackknife_se(leave_one_out, people)
    entries: list[Entry] = [
        ("r0", "weighted R0", r0),
        ("se", "its standard error", se),
        ("unweighted_r0", "R0 at the mean rate", per_partner * partnerships / people.sum()),
        ("threshold", "immunity threshold, 1 - 1/R0", _immunity_threshold(r0)),
    ]
    if reduction is not None:
        low, high = 0.0, math.inf
        if target_from is not None:
            low = check_positive("target_from", target_from, may_be_zero=True)
        if target_to is not None:
            high = check_positive("target_to", target_to, may_be_zero=True)
        is_reached = (low <= rates) & (rates <= high)
        if not is_reached.any():
            raise refuse("E991", f"no respondent has a rate from {low:g} to {high:g}")
        after = contributions @ (1 - check_share("reduction", reduction) * is_reached)
        entries += [
            ("reached", "respondents in the programme", people @ is_reached),
            ("programme_r0", "weighted R0 with it", after),
            ("programme_threshold", "immunity threshold with it", _immunity_threshold(after)),
        ]
        if cost is not None:
            total = check_positive("cost", cost, may_be_zero=True) * (people @ is_reached)
            points = 100 * (_immunity_threshold(r0) - _immunity_threshold(after))
            per_point = total / points if points > 1e-9 else math.nan
            entries += [
                ("cost", "cost", total),
                ("cost_per_point", "cost per percentage point", per_point),
            ]
    formula = "Weighted R0 = risk * duration * sum(people * rate^2)/sum(people * rate)"
    return make_calculation(formula, entries)


def _read_survey(
    data: Data, column: str | None, count_column: str | None, reading: Mapping[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The rates, and how many people reported each."""
    table = load_table(data, reading)
    count_name = find_count_column(table, count_column)
    if column is None:
        others = [x for x in table.columns if x != count_name and not is_identifier(x)]
        numeric = [name for name in others if is_numeric(table, name)]
        if len(numeric) != 1:
            message = f"it is not clear which of {listing(table.columns)} holds the rates"
            hint = "Name it with --column, and any column of head counts with --count-column."
            raise refuse("E992", message, hint=hint)
        column = numeric[0]
    column = table.column(as_text("column", column, "a column's name"))
    if column == count_name:
        count_name = None
    rates, people = table.numbers(column), read_counts(table, count_name)

    is_rate = (rates >= 0) & (rates <= _MAX_RATE)
    if not is_rate.all():
        row = int(np.argmin(is_rate))
        message = f"{cell_text(table, column, row)} is not a rate of new partners"
        raise refuse("E992", message, table.place(row), "Take out those who gave no answer.")
    if people.sum() < 2 or not people @ rates:
        raise refuse("E992", "the survey needs two respondents, and one with a new partner")
    if count_name is None and len(table.columns) == 2 and len(set(rates)) == len(rates):
        # Rates that never repeat, beside one other column of numbers, look like a table of classes.
        other = next(name for name in table.columns if name != column)
        if not is_identifier(other) and is_numeric(table, other):
            hint = "If so, name it with --count-column. If not, take it out."
            raise refuse("E992", f"column '{other}' may count the people with each rate", hint=hint)
    return rates[people > 0], people[people > 0]


def _jackknife_se(leave_one_out: np.ndarray, people: np.ndarray) -> float:
    """sqrt((n - 1)/n sum (x - mean x)^2), where each leave-one-out x occurs `people` times."""
    count = people.sum()
    squares = people @ (leave_one_out - people @ leave_one_out / count) ** 2
    return math.sqrt(squares * (count - 1) / count)


def _immunity_threshold(r0: float) -> float:
    return 1 - 1 / max(r0, 1)
