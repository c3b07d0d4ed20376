"""Bailey's (1951) triple catch: an open population, seen in the periods 0, 1 and 2.

s0 and s1 are first seen in 0 and in 1. Of the n1 seen in 1, m01 date from 0. Of the n2 seen in 2,
r02 date from 0 and r12 from 1.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail, listing, refuse
from compartmentc.surveillance.capture import columns, estimate
from compartmentc.surveillance.capture.counts import impossible
from compartmentc.surveillance.capture.estimate import Points, Recapture, Row
from compartmentc.surveillance.capture.histories import Histories
from compartmentc.tables import Table

Gaps = tuple[float, float]


def totals_of_histories(histories: Histories) -> list[float]:
    histories.require("bailey", 3, 3, "For more periods, use jolly-seber.")
    first = histories.marks.argmax(axis=1)
    crossed = [[histories.count(x & (first == j)) for j in range(3)] for x in histories.marks.T]
    return _totals(np.array(crossed))


def totals_by_first_seen(table: Table, count_column: str | None) -> tuple[list[float], Gaps] | None:
    """From a table of period, period first seen and count. None if it is not such a table."""
    counted = columns.count_column_of(table, count_column)
    others = [x for x in table.columns if x != counted and not columns.is_identifier(x)]
    others = [x for x in others if columns.holds_times(table, x)]
    if counted is None or len(others) != 2:
        return None
    periods, firsts = (table.times(name).values for name in others)
    if np.isin([periods, firsts], (0, 1)).all():
        return None
    if np.all(periods <= firsts):
        periods, firsts = firsts, periods
    if np.any(firsts > periods):
        message = "these people are first seen after the period in which they are counted"
        raise refuse("E908", message, table.place(int(np.argmax(firsts > periods))))
    moments = np.unique([periods, firsts])
    if len(moments) != 3:
        message = f"bailey takes 3 periods, and {listing(others)} hold {len(moments)}"
        raise refuse("E905", message, hint="For more, use jolly-seber on each person's history.")

    crossed = np.zeros((3, 3))
    cells = np.searchsorted(moments, periods), np.searchsorted(moments, firsts)
    np.add.at(crossed, cells, columns.people_in(table, counted))
    return _totals(crossed), (moments[1] - moments[0], moments[2] - moments[1])


def bailey(counts: Sequence[float], gaps: Gaps = (1, 1)) -> Recapture:
    _check(counts)
    s0, s1, n1, m01, n2, r02, r12 = counts
    size, survival = n1 * s1 * r02 / (m01 * r12), s1 * r02 / (s0 * r12)
    growth = m01 * n2 / (n1 * r02)

    # Each slope is that of a logarithm, against the logarithms of m01, r02 and r12.
    covariance = np.diag([1 / m01 - 1 / n1, 1 / r02, 1 / r12])
    covariance[1:, 1:] -= 1 / n2
    by_size, by_survival, by_growth = np.array([[-1, 1, -1], [0, 1, -1], [1, -1, 0]])

    def row(name: str, value: float, slopes: np.ndarray) -> Row:
        return estimate.wald(name, value, slopes @ covariance @ slopes)

    # Survival is measured over the first gap and growth over the second. These take both to last.
    stretch = gaps[1] / gaps[0]
    if not 1e-2 <= stretch <= 1e2:
        raise refuse("E905", "one gap between the periods is over 100 times as long as the other")
    stayers, by_stayers = size * survival**stretch, by_size + stretch * by_survival
    arrivals = stayers * (growth - 1)
    before = size / (survival * growth ** (1 / stretch))

    small = s1 * (n1 + 1) * r02 / ((m01 + 1) * (r12 + 1))
    square = small * s1 * (n1 + 2) * (r02 - 1) / ((m01 + 2) * (r12 + 2))
    rows = {
        "population": row("population in period 1", size, size * by_size),
        "small_sample": estimate.wald("the same, for small samples", small, small**2 - square),
        "survival": row("survival from 0 to 1", survival, survival * by_survival),
        "growth": row("growth by arrivals from 1 to 2", growth, growth * by_growth),
        "log_survival": row(
            "log survival per unit time", math.log(survival) / gaps[0], by_survival / gaps[0]
        ),
        "log_growth": row(
            "log growth per unit time", math.log(growth) / gaps[1], by_growth / gaps[1]
        ),
        "arrivals": row(
            "arrivals from 1 to 2 *", arrivals, arrivals * by_stayers + stayers * growth * by_growth
        ),
        "population_before": row(
            "population in period 0 *",
            before,
            before * (by_size - by_survival - by_growth / stretch),
        ),
        "population_after": row(
            "population in period 2 *",
            stayers * growth,
            stayers * growth * (by_stayers + by_growth),
        ),
    }
    table = estimate.sheet_of_rows(list(rows.values()))
    sizes = [rows[key] for key in ("population_before", "population", "population_after")]
    points = Points("period", "population", [x._replace(name=str(i)) for i, x in enumerate(sizes)])
    main = rows.pop("population")

    warnings = estimate.few_recaptures(
        min(m01, r02, r12), "seen again", "Prefer the form for small samples."
    )
    warnings += estimate.below_seen(main, n1)
    odd = ["survival is above 1"] * (survival > 1) + ["arrivals are negative"] * (growth < 1)
    if odd:
        warnings.append(Diagnostic("W920", " and ".join(odd), hint=estimate.OUT_OF_RANGE))
    if before < s0 or stayers * growth < n2:
        message = "rates that last through both gaps give fewer people than were seen"
        warnings.append(Diagnostic("W921", message, hint="Do not rely on the rows with a *."))
    return Recapture(
        method="bailey",
        population=main.value,
        se=main.se,
        interval=(main.low, main.high),
        seen=int(s0 + s1 + n2 - r02 - r12),
        details={
            **{key + end: x for key, each in rows.items() for end, x in _named(each).items()},
            "new_per_known": [s1 / s0, (n2 - r02 - r12) / n1],
        },
        warnings=tuple(warnings),
        _text=[
            "Bailey's triple catch of an open population, with 95% intervals\n"
            f"{s0:.0f}, {n1:.0f} and {n2:.0f} seen in the periods 0, 1 and 2, "
            f"with gaps of {gaps[0]:g} and {gaps[1]:g}",
            table,
            "* if the rates of survival and growth are the same in both gaps",
        ],
        _main=table,
        _panels=partial(list, [points]),
    )


def _named(row: Row) -> dict[str, float | tuple[float, float]]:
    return {"": row.value, "_se": row.se, "_interval": (row.low, row.high)}


def _totals(crossed: np.ndarray) -> list[float]:
    """`crossed` has a row for each period, and a column for each period of first sighting."""
    (s0, _, _), (m01, s1, _), (r02, r12, new) = crossed.tolist()
    return [s0, s1, m01 + s1, m01, r02 + r12 + new, r02, r12]


def _check(counts: Sequence[float]) -> None:
    s0, s1, n1, m01, n2, r02, r12 = counts
    for part, whole, complaint in [
        (max(m01, r02), s0, "more date from period 0 than were seen in it"),
        (r12, s1, "more date from period 1 than were first seen in it"),
        (m01 + s1, n1, "the new and the known of period 1 are more than were seen in it"),
        (r02 + r12, n2, "the known of period 2 are more than were seen in it"),
    ]:
        if part > whole:
            raise impossible(f"{complaint}, {part:.0f} against {whole:.0f}")
    for count, first, later in [(m01, 0, 1), (r02, 0, 2), (r12, 1, 2)]:
        if not count:
            message = f"nobody first seen in period {first} was seen in period {later}"
            hint = "The triple catch has no finite estimate without them."
            raise fail("E910", message, hint=hint)
