"""The Jolly-Seber estimates for an open population: Seber's less biased forms, Jolly's variances.

In each period n are seen, m of them not for the first time, and r of the n are seen again later.
z more are seen both before and after it. M is the number present who were seen before.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail, listing
from compartmentc.report.sheet import Sheet
from compartmentc.surveillance.capture import estimate
from compartmentc.surveillance.capture.estimate import Points, Recapture, Row
from compartmentc.surveillance.capture.histories import Histories

_MOST_PERIODS = 1000


def jolly_seber(histories: Histories) -> Recapture:
    histories.require("jolly-seber", 3, _MOST_PERIODS)
    names = list(histories.names)
    n, m, r, z = _tallies(histories)
    with np.errstate(divide="ignore", invalid="ignore"):
        marked, estimates = _estimates(n, m, r, z)
    rows = {
        key: [estimate.wald(*entry) for entry in zip(names, *pair, strict=True)]
        for key, pair in estimates.items()
    }
    values = {key: np.array([row[1:] for row in each]) for key, each in rows.items()}
    if np.isnan(values["population"][:, 0]).all():
        message = "no period has both people seen before it and people seen again after it"
        raise fail("E910", message, hint="Without that overlap, no population is too large.")

    tallies = {"caught": n, "known": m, "seen_again": r, "missed": z}
    tallies = {key: each.astype(int) for key, each in tallies.items()} | {"marked": marked}
    found = {key + end: x[:, at] for key, x in values.items() for at, end in enumerate(("", "_se"))}
    table = Sheet(["period", *found], [names, *found.values()], digits=5, blank="-")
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
            Sheet(["period", *tallies], [names, *tallies.values()], blank="-"),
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
    if few := where((fewest > 0) & (fewest < estimate.FEW_RECAPTURES)):
        message = f"the estimates rest on fewer than {estimate.FEW_RECAPTURES} recaptures in {few}"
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
        yield Diagnostic("W920", said, hint=estimate.OUT_OF_RANGE)
