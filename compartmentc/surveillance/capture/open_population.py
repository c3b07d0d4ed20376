"""Open populations: the Jolly-Seber model and Bailey's triple catch."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail, listing, refuse
from compartmentc.results.table import OutputTable
from compartmentc.surveillance.capture.histories import Histories, contradiction
from compartmentc.surveillance.capture.result import (
    MIN_RECAPTURES,
    EstimateRow,
    Recapture,
    estimate_table,
    wald,
    warn_below_seen,
    warn_few_recaptures,
)
from compartmentc.surveillance.common import (
    find_count_column,
    is_identifier,
    read_counts,
    refuse_row,
)
from compartmentc.tables import Table
from compartmentc.tables.cells import is_value

Gaps = tuple[float, float]

_MAX_PERIODS = 1000
_OUT_OF_RANGE_HINT = (
    "Chance can do that. Such values are not cut off, which would bias their average."
)


def jolly_seber(histories: Histories) -> Recapture:
    """Seber's (1982) bias-corrected estimates, with Jolly's (1965) variances.

    In each period n are seen, m of them not for the first time, and r of the n are seen later.
    z more are seen both before and after it. M is the number present who were seen before.
    """
    histories.check_list_count("jolly-seber", 3, _MAX_PERIODS)
    names = list(histories.names)
    n, m, r, z = _summary_statistics(histories)
    with np.errstate(divide="ignore", invalid="ignore"):
        marked, estimates = _jolly_seber_estimates(n, m, r, z)
    rows = {
        key: [wald(*entry) for entry in zip(names, *pair, strict=True)]
        for key, pair in estimates.items()
    }
    values = {key: np.array([row[1:] for row in series]) for key, series in rows.items()}
    if np.isnan(values["population"][:, 0]).all():
        message = "no period has both people seen before it and people seen again after it"
        raise fail("E910", message, hint="Without that overlap, no population is too large.")

    statistics = {"caught": n, "known": m, "seen_again": r, "missed": z}
    statistics = {key: x.astype(int) for key, x in statistics.items()} | {"marked": marked}
    columns = {key + end: x[:, i] for key, x in values.items() for i, end in enumerate(("", "_se"))}
    table = OutputTable(["period", *columns], [names, *columns.values()], digits=5, blank="-")
    return Recapture(
        method="jolly-seber",
        population=columns["population"],
        se=columns["population_se"],
        interval=values["population"][:, 2:],
        seen=histories.seen,
        details={
            "periods": names,
            **statistics,
            **{key: series for key, series in columns.items() if not key.startswith("population")},
            **{f"{key}_interval": values[key][:, 2:] for key in ("survival", "arrivals")},
        },
        warnings=tuple(_jolly_seber_warnings(rows, n, m, r)),
        _text=[
            f"The Jolly-Seber estimates of an open population, from {histories.seen} people",
            OutputTable(["period", *statistics], [names, *statistics.values()], blank="-"),
            table,
            "Survival and arrivals are from each period to the next. "
            "The first and last periods cannot give all three.",
        ],
        _main_table=table,
        _plotted={("period", key): series for key, series in rows.items()},
    )


def _summary_statistics(histories: Histories) -> list[np.ndarray]:
    """n, m, r and z."""
    now = histories.captures
    periods = np.arange(now.shape[1])
    before = now.argmax(axis=1)[:, None] < periods
    after = periods[-1] - now[:, ::-1].argmax(axis=1)[:, None] > periods
    return [histories.counts @ x for x in (now, now & before, now & after, ~now & before & after)]


def _jolly_seber_estimates(
    n: np.ndarray, m: np.ndarray, r: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """M, and the population N, the survival phi and the arrivals B, each with its variance.

    M = (n + 1) z/(r + 1) + m, N = (n + 1) M/(m + 1), phi = M'/(M - m + n) and B = N' - phi N,
    where ' marks the following period.
    """

    def following(values: np.ndarray) -> np.ndarray:
        return np.append(values[1:], np.nan)

    # The added 1s would give a number even where nobody is seen again, but it would mean nothing.
    M = np.where(r > 0, (n + 1) * z / (r + 1) + m, np.nan)
    M[np.cumsum(n) == n] = 0
    N = np.where(m > 0, (n + 1) * M / (m + 1), np.nan)
    at_large = M - m + n
    survival = np.where(r > 0, following(M) / at_large, np.nan)
    arrivals = following(N) - survival * N

    return_term = 1 / r - 1 / n
    next_term = following((M - m) * at_large / M**2 * return_term)
    this_term = (M - m) / at_large * return_term
    sampling_term = (N - n) * (N - M) / m
    leaving = np.maximum(1 - survival, 0)

    var_size = N * (N - n) * at_large / M * return_term + sampling_term
    var_survival = survival**2 * (next_term + this_term + leaving / following(M))
    var_arrivals = (
        arrivals**2 * next_term
        + this_term * (survival * n * (N - M) / M) ** 2
        + (N - n) * survival * (N - M) * leaving / at_large
        + following(sampling_term)
        + survival**2 * sampling_term
    )
    var_arrivals[~((n < N) & (following(N - n) > 0))] = np.nan
    return M, {
        "population": (N, np.where(n < N, var_size, np.nan)),
        "survival": (survival, var_survival),
        "arrivals": (arrivals, var_arrivals),
    }


def _jolly_seber_warnings(
    rows: dict[str, list[EstimateRow]], n: np.ndarray, m: np.ndarray, r: np.ndarray
) -> Iterator[Diagnostic]:
    sizes = rows["population"]

    def periods_where(mask: Sequence[bool] | np.ndarray) -> str:
        return listing(row.name for row, is_chosen in zip(sizes, mask, strict=True) if is_chosen)

    fewest = np.minimum(np.append(np.inf, m[1:]), np.append(r[:-1], np.inf))
    if empty := periods_where(fewest == 0):
        message = f"in {empty}, nobody had been seen before, or nobody was seen again"
        yield Diagnostic("W914", message, hint="The estimates that need them are left out.")
    if few := periods_where((fewest > 0) & (fewest < MIN_RECAPTURES)):
        message = f"the estimates rest on fewer than {MIN_RECAPTURES} recaptures in {few}"
        yield Diagnostic("W912", message, hint="Their standard errors are unsure. Join periods.")

    lacks_se = [[np.isfinite(x.value) and np.isnan(x.se) for x in xs] for xs in rows.values()]
    if without_se := periods_where(np.any(lacks_se, axis=0)):
        message = f"too few are missed to give every standard error in {without_se}"
        yield Diagnostic("W914", message, hint="The formulas need people who skip a period.")
    if low := periods_where(np.array([row.low for row in sizes]) < n):
        yield Diagnostic("W913", f"the interval starts below the number seen in {low}")

    out_of_range = {
        "survival is above 1 from": periods_where([row.value > 1 for row in rows["survival"]]),
        "arrivals are negative from": periods_where([row.value < 0 for row in rows["arrivals"]]),
    }
    if faults := [f"{what} {periods}" for what, periods in out_of_range.items() if periods]:
        yield Diagnostic("W920", "; ".join(faults), hint=_OUT_OF_RANGE_HINT)


def triple_catch_totals(histories: Histories) -> list[float]:
    histories.check_list_count("bailey", 3, 3, "For more periods, use jolly-seber.")
    first = histories.captures.argmax(axis=1)
    crosstab = [[histories.count(x & (first == j)) for j in range(3)] for x in histories.captures.T]
    return _totals_from_crosstab(np.array(crosstab))


def read_triple_catch(table: Table, count_column: str | None) -> tuple[list[float], Gaps] | None:
    """From a table of period, period first seen and count. None if it is not such a table."""
    count_name = find_count_column(table, count_column)
    others = [x for x in table.columns if x != count_name and not is_identifier(x)]
    others = [x for x in others if any(map(is_value, set(table.labels(x))))]
    if count_name is None or len(others) != 2:
        return None
    periods, firsts = (table.times(name).values for name in others)
    if np.isin([periods, firsts], (0, 1)).all():
        return None
    if np.all(periods <= firsts):
        periods, firsts = firsts, periods
    message = "these people are first seen after the period in which they are counted"
    refuse_row(table, firsts > periods, "E908", message)
    times = np.unique([periods, firsts])
    if len(times) != 3:
        message = f"bailey takes 3 periods, and {listing(others)} hold {len(times)}"
        raise refuse("E905", message, hint="For more, use jolly-seber on each person's history.")

    crosstab = np.zeros((3, 3))
    cells = np.searchsorted(times, periods), np.searchsorted(times, firsts)
    np.add.at(crosstab, cells, read_counts(table, count_name))
    return _totals_from_crosstab(crosstab), (times[1] - times[0], times[2] - times[1])


def bailey(counts: Sequence[float], gaps: Gaps = (1, 1)) -> Recapture:
    """Bailey's (1951) triple catch, in the periods 0, 1 and 2.

    s0 and s1 are first seen in 0 and in 1. Of the n1 seen in 1, m01 date from 0. Of the n2 seen in
    2, r02 date from 0 and r12 from 1.
    """
    _check_triple_catch(counts)
    s0, s1, n1, m01, n2, r02, r12 = counts
    size, survival = n1 * s1 * r02 / (m01 * r12), s1 * r02 / (s0 * r12)
    growth = m01 * n2 / (n1 * r02)

    # The delta method in log(m01, r02, r12), where m01 is binomial and (r02, r12) multinomial.
    # Each dlog_x is the gradient of log x, and each d_x that of x.
    covariance = np.diag([1 / m01 - 1 / n1, 1 / r02, 1 / r12])
    covariance[1:, 1:] -= 1 / n2
    dlog_size, dlog_survival, dlog_growth = np.array([[-1, 1, -1], [0, 1, -1], [1, -1, 0]])

    def delta_method(name: str, value: float, gradient: np.ndarray) -> EstimateRow:
        return wald(name, value, gradient @ covariance @ gradient)

    # Survival is measured over the first gap and growth over the second. These take both to last.
    gap_ratio = gaps[1] / gaps[0]
    if not 1e-2 <= gap_ratio <= 1e2:
        raise refuse("E905", "one gap between the periods is over 100 times as long as the other")
    survivors, dlog_survivors = size * survival**gap_ratio, dlog_size + gap_ratio * dlog_survival
    arrivals = survivors * (growth - 1)
    d_arrivals = arrivals * dlog_survivors + survivors * growth * dlog_growth
    before, after = size / (survival * growth ** (1 / gap_ratio)), survivors * growth
    d_before = before * (dlog_size - dlog_survival - dlog_growth / gap_ratio)
    d_after = after * (dlog_survivors + dlog_growth)

    # Bailey's small-sample estimates of N and of N^2, whose difference gives the variance.
    small = s1 * (n1 + 1) * r02 / ((m01 + 1) * (r12 + 1))
    square = small * s1 * (n1 + 2) * (r02 - 1) / ((m01 + 2) * (r12 + 2))
    rows = {
        "population": delta_method("population in period 1", size, size * dlog_size),
        "small_sample": wald("the same, for small samples", small, small**2 - square),
        "survival": delta_method("survival from 0 to 1", survival, survival * dlog_survival),
        "growth": delta_method("growth by arrivals from 1 to 2", growth, growth * dlog_growth),
        "log_survival": delta_method(
            "log survival per unit time", math.log(survival) / gaps[0], dlog_survival / gaps[0]
        ),
        "log_growth": delta_method(
            "log growth per unit time", math.log(growth) / gaps[1], dlog_growth / gaps[1]
        ),
        "arrivals": delta_method("arrivals from 1 to 2 *", arrivals, d_arrivals),
        "population_before": delta_method("population in period 0 *", before, d_before),
        "population_after": delta_method("population in period 2 *", after, d_after),
    }
    table = estimate_table(list(rows.values()))
    sizes = [rows[key] for key in ("population_before", "population", "population_after")]
    sizes = [x._replace(name=str(period)) for period, x in enumerate(sizes)]
    population = rows.pop("population")

    details: dict[str, object] = {}
    for key, x in rows.items():
        details |= {key: x.value, f"{key}_se": x.se, f"{key}_interval": (x.low, x.high)}

    hint = "Prefer the form for small samples."
    warnings = warn_few_recaptures(min(m01, r02, r12), "seen again", hint)
    warnings += warn_below_seen(population, n1)
    faults = ["survival is above 1"] * (survival > 1) + ["arrivals are negative"] * (growth < 1)
    if faults:
        warnings.append(Diagnostic("W920", " and ".join(faults), hint=_OUT_OF_RANGE_HINT))
    if before < s0 or after < n2:
        message = "rates that last through both gaps give fewer people than were seen"
        warnings.append(Diagnostic("W921", message, hint="Do not rely on the rows with a *."))
    return Recapture(
        method="bailey",
        population=population.value,
        se=population.se,
        interval=(population.low, population.high),
        seen=int(s0 + s1 + n2 - r02 - r12),
        details=details | {"new_per_known": [s1 / s0, (n2 - r02 - r12) / n1]},
        warnings=tuple(warnings),
        _text=[
            "Bailey's triple catch of an open population, with 95% intervals\n"
            f"{s0:.0f}, {n1:.0f} and {n2:.0f} seen in the periods 0, 1 and 2, "
            f"with gaps of {gaps[0]:g} and {gaps[1]:g}",
            table,
            "* if the rates of survival and growth are the same in both gaps",
        ],
        _main_table=table,
        _plotted={("period", "population"): sizes},
    )


def _totals_from_crosstab(crosstab: np.ndarray) -> list[float]:
    """`crosstab` has a row for each period, and a column for each period of first sighting."""
    (s0, _, _), (m01, s1, _), (r02, r12, new) = crosstab.tolist()
    return [s0, s1, m01 + s1, m01, r02 + r12 + new, r02, r12]


def _check_triple_catch(counts: Sequence[float]) -> None:
    s0, s1, n1, m01, n2, r02, r12 = counts
    for part, whole, fault in [
        (max(m01, r02), s0, "more date from period 0 than were seen in it"),
        (r12, s1, "more date from period 1 than were first seen in it"),
        (m01 + s1, n1, "the new and the known of period 1 are more than were seen in it"),
        (r02 + r12, n2, "the known of period 2 are more than were seen in it"),
    ]:
        if part > whole:
            raise contradiction(f"{fault}, {part:.0f} against {whole:.0f}")
    for count, first, later in [(m01, 0, 1), (r02, 0, 2), (r12, 1, 2)]:
        if not count:
            message = f"nobody first seen in period {first} was seen in period {later}"
            hint = "The triple catch has no finite estimate without them."
            raise fail("E910", message, hint=hint)
