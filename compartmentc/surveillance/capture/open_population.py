"""The Jolly-Seber estimates for an open population: Seber's less biased forms, Jolly's variances.

In each period n are seen, m of them not for the first time, and r of the n are seen again later.
z more are seen both before and after it. M is the number present who were seen before.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail, listing, refuse
from compartmentc.results.table import OutputTable
from compartmentc.surveillance import inputs
from compartmentc.surveillance.capture import result
from compartmentc.surveillance.capture.histories import Histories, impossible
from compartmentc.surveillance.capture.result import Points, Recapture, Row
from compartmentc.tables import Table

_MOST_PERIODS = 1000


def jolly_seber(histories: Histories) -> Recapture:
    histories.require("jolly-seber", 3, _MOST_PERIODS)
    names = list(histories.names)
    n, m, r, z = _tallies(histories)
    with np.errstate(divide="ignore", invalid="ignore"):
        marked, estimates = _estimates(n, m, r, z)
    rows = {
        key: [result.wald(*entry) for entry in zip(names, *pair, strict=True)]
        for key, pair in estimates.items()
    }
    values = {key: np.array([row[1:] for row in each]) for key, each in rows.items()}
    if np.isnan(values["population"][:, 0]).all():
        message = "no period has both people seen before it and people seen again after it"
        raise fail("E910", message, hint="Without that overlap, no population is too large.")

    tallies = {"caught": n, "known": m, "seen_again": r, "missed": z}
    tallies = {key: each.astype(int) for key, each in tallies.items()} | {"marked": marked}
    found = {key + end: x[:, at] for key, x in values.items() for at, end in enumerate(("", "_se"))}
    table = OutputTable(["period", *found], [names, *found.values()], digits=5, blank="-")
    return Recapture(
        method="jolly-seber",
        population=found["population"],
        se=found["population_se"],
        interval=values["population"][:, 2:],
        seen=histories.seen,
        details={
            "periods": names,
            **tallies,
            **{key: each for key, each in found.items() if not key.startswith("population")},
            **{f"{key}_interval": values[key][:, 2:] for key in ("survival", "arrivals")},
        },
        warnings=tuple(_cautions(rows, n, m, r)),
        _text=[
            f"The Jolly-Seber estimates of an open population, from {histories.seen} people",
            OutputTable(["period", *tallies], [names, *tallies.values()], blank="-"),
            table,
            "Survival and arrivals are from each period to the next. "
            "The first and last periods cannot give all three.",
        ],
        _main=table,
        _panels=partial(list, [Points("period", key, each) for key, each in rows.items()]),
    )


def _tallies(histories: Histories) -> list[np.ndarray]:
    now = histories.marks
    periods = np.arange(now.shape[1])
    before = now.argmax(axis=1)[:, None] < periods
    after = periods[-1] - now[:, ::-1].argmax(axis=1)[:, None] > periods
    return [histories.counts @ x for x in (now, now & before, now & after, ~now & before & after)]


def _estimates(
    n: np.ndarray, m: np.ndarray, r: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """M, and each quantity with its variance."""

    def following(values: np.ndarray) -> np.ndarray:
        return np.append(values[1:], np.nan)

    # The added 1s would give a number even where nobody is seen again, but it would mean nothing.
    M = np.where(r > 0, (n + 1) * z / (r + 1) + m, np.nan)
    M[np.cumsum(n) == n] = 0
    N = np.where(m > 0, (n + 1) * M / (m + 1), np.nan)
    at_large = M - m + n
    survival = np.where(r > 0, following(M) / at_large, np.nan)
    arrivals = following(N) - survival * N

    returning = 1 / r - 1 / n
    from_next = following((M - m) * at_large / M**2 * returning)
    from_this = (M - m) / at_large * returning
    from_share = (N - n) * (N - M) / m
    leaving = np.maximum(1 - survival, 0)

    of_size = N * (N - n) * at_large / M * returning + from_share
    of_survival = survival**2 * (from_next + from_this + leaving / following(M))
    of_arrivals = (
        arrivals**2 * from_next
        + from_this * (survival * n * (N - M) / M) ** 2
        + (N - n) * survival * (N - M) * leaving / at_large
        + following(from_share)
        + survival**2 * from_share
    )
    is_sound = n < N
    return M, {
        "population": (N, np.where(is_sound, of_size, np.nan)),
        "survival": (survival, of_survival),
        "arrivals": (arrivals, np.where(is_sound & (following(N - n) > 0), of_arrivals, np.nan)),
    }


def _cautions(
    rows: dict[str, list[Row]], n: np.ndarray, m: np.ndarray, r: np.ndarray
) -> Iterator[Diagnostic]:
    sizes = rows["population"]

    def where(chosen: Sequence[bool] | np.ndarray) -> str:
        return listing(row.name for row, is_so in zip(sizes, chosen, strict=True) if is_so)

    fewest = np.minimum(np.append(np.inf, m[1:]), np.append(r[:-1], np.inf))
    if empty := where(fewest == 0):
        message = f"in {empty}, nobody had been seen before, or nobody was seen again"
        yield Diagnostic("W914", message, hint="The estimates that need them are left out.")
    if few := where((fewest > 0) & (fewest < result.FEW_RECAPTURES)):
        message = f"the estimates rest on fewer than {result.FEW_RECAPTURES} recaptures in {few}"
        yield Diagnostic("W912", message, hint="Their standard errors are unsure. Join periods.")

    is_unsure = [[np.isfinite(x.value) and np.isnan(x.se) for x in each] for each in rows.values()]
    if unsure := where(np.any(is_unsure, axis=0)):
        message = f"too few are missed to give every standard error in {unsure}"
        yield Diagnostic("W914", message, hint="The formulas need people who skip a period.")
    if low := where(np.array([row.low for row in sizes]) < n):
        yield Diagnostic("W913", f"the interval starts below the number seen in {low}")

    odd = {
        "survival is above 1 from": where([row.value > 1 for row in rows["survival"]]),
        "arrivals are negative from": where([row.value < 0 for row in rows["arrivals"]]),
    }
    if said := "; ".join(f"{what} {periods}" for what, periods in odd.items() if periods):
        yield Diagnostic("W920", said, hint=result.OUT_OF_RANGE)


# MERGED
# Bailey's (1951) triple catch: an open population, seen in the periods 0, 1 and 2.
#
# s0 and s1 are first seen in 0 and in 1. Of the n1 seen in 1, m01 date from 0. Of the n2 seen in 2,
# r02 date from 0 and r12 from 1.

Gaps = tuple[float, float]


def totals_of_histories(histories: Histories) -> list[float]:
    histories.require("bailey", 3, 3, "For more periods, use jolly-seber.")
    first = histories.marks.argmax(axis=1)
    crossed = [[histories.count(x & (first == j)) for j in range(3)] for x in histories.marks.T]
    return _totals(np.array(crossed))


def totals_by_first_seen(table: Table, count_column: str | None) -> tuple[list[float], Gaps] | None:
    """From a table of period, period first seen and count. None if it is not such a table."""
    counted = inputs.count_column_of(table, count_column)
    others = [x for x in table.columns if x != counted and not inputs.is_identifier(x)]
    others = [x for x in others if inputs.holds_times(table, x)]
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
    np.add.at(crossed, cells, inputs.people_in(table, counted))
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
        return result.wald(name, value, slopes @ covariance @ slopes)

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
        "small_sample": result.wald("the same, for small samples", small, small**2 - square),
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
    table = result.sheet_of_rows(list(rows.values()))
    sizes = [rows[key] for key in ("population_before", "population", "population_after")]
    points = Points("period", "population", [x._replace(name=str(i)) for i, x in enumerate(sizes)])
    main = rows.pop("population")

    warnings = result.few_recaptures(
        min(m01, r02, r12), "seen again", "Prefer the form for small samples."
    )
    warnings += result.below_seen(main, n1)
    odd = ["survival is above 1"] * (survival > 1) + ["arrivals are negative"] * (growth < 1)
    if odd:
        warnings.append(Diagnostic("W920", " and ".join(odd), hint=result.OUT_OF_RANGE))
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
