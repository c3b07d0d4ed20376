"""Closed-form estimators of a closed population: Lincoln-Petersen, Chapman, Wittes and Chao."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail
from compartmentc.results.table import OutputTable, number_text
from compartmentc.surveillance.capture.histories import Histories, contradiction
from compartmentc.surveillance.capture.loglinear import design_matrix
from compartmentc.surveillance.capture.poisson import ProfileLikelihood
from compartmentc.surveillance.capture.result import (
    EstimateRow,
    Recapture,
    Z,
    estimate_table,
    population_text,
    wald,
    warn_below_seen,
    warn_few_recaptures,
)

_MAX_MERGED = 12


def sizes_and_overlap(histories: Histories) -> list[float]:
    first, second = histories.captures.T
    return [histories.count(mask) for mask in (first, second, first & second)]


def two_lists(method: str, names: Sequence[str], counts: Sequence[float]) -> Recapture:
    """The Lincoln-Petersen or Chapman (1951) estimate, from lists of a and b with an overlap m."""
    a, b, m = counts
    if m > min(a, b):
        raise contradiction(f"{m:.0f} are on both lists, but one has only {min(a, b):.0f}")
    if not m:
        message = f"'{names[0]}' and '{names[1]}' do not overlap, so no population is too large"
        raise fail("E910", message, hint="Check that the same person is recognised on each list.")

    seen = a + b - m
    if method == "chapman":
        title, size = "Chapman's", (a + 1) * (b + 1) / (m + 1) - 1
        variance = (a + 1) * (b + 1) * (a - m) * (b - m) / ((m + 1) ** 2 * (m + 2))
        advice = "It is likely too low."
    else:
        title, size = "The Lincoln-Petersen", a * b / m
        variance = a * b * (a - m) * (b - m) / m**3
        advice = "It is likely too high. Chapman's is less biased."
    population = wald("population", size, variance)
    cells, independence = np.array([0, a - m, b - m, m]), design_matrix(4, frozenset())
    profile = ProfileLikelihood(cells, independence, a * b / m - seen)

    ends = " to ".join(map(number_text, profile.interval))
    warnings = warn_few_recaptures(m, "on both lists", advice)
    warnings += warn_below_seen(population, seen, f"Prefer the profile interval, {ends}.")
    if not variance:
        message = "one list lies wholly within the other, so the estimate is just those seen"
        hint = "It has no standard error, and the interval is the profile interval."
        warnings.append(Diagnostic("W914", message, hint=hint))
        population = population._replace(low=profile.interval[0], high=profile.interval[1])

    return Recapture(
        method=method,
        population=population.value,
        se=population.se,
        interval=(population.low, population.high),
        seen=int(seen),
        details={
            "lists": list(names),
            "sizes": [int(a), int(b)],
            "overlap": int(m),
            "unseen": size - seen,
            "profile_interval": profile.interval,
        },
        warnings=tuple(warnings),
        _text=[
            f"{title} estimate of a closed population, from two independent lists\n"
            f"{a:.0f} on {names[0]}, {b:.0f} on {names[1]}, {m:.0f} on both",
            f"{population_text(population, seen)}\n95% profile interval {ends}",
        ],
        _main_table=estimate_table([population]),
        _plotted=profile,
    )


def wittes(histories: Histories) -> Recapture:
    """Wittes's method: merge the pair whose odds ratio is furthest from 1, until two are left."""
    histories.check_list_count("wittes", 3, _MAX_MERGED, "Two lists need no merging: use petersen.")
    rows: list[tuple[str, str, float, bool]] = []
    while len(histories.names) > 2:
        names, captures = histories.names, histories.captures
        ratios = {x: _odds_ratio(histories, *x) for x in combinations(range(len(names)), 2)}
        pair = max(ratios, key=lambda lists: abs(math.log(ratios[lists])))
        rows += [(names[i], names[j], ratio, (i, j) == pair) for (i, j), ratio in ratios.items()]

        others = [index for index in range(len(names)) if index not in pair]
        histories = replace(
            histories,
            names=(" or ".join(names[index] for index in pair), *(names[x] for x in others)),
            captures=np.column_stack([captures[:, pair].any(axis=1), captures[:, others]]),
        )

    result = two_lists("wittes", histories.names, sizes_and_overlap(histories))
    firsts, seconds, odds, merged = zip(*rows, strict=True)
    table = OutputTable(
        ["list", "with", "odds ratio", "merged"],
        [list(firsts), list(seconds), np.array(odds), ["yes" if x else "no" for x in merged]],
    )
    pairs = [{"lists": [a, b], "odds_ratio": ratio, "merged": x} for a, b, ratio, x in rows]
    opening = "Wittes's method: the dependence of each pair, among the people on another list"
    return replace(
        result, details={**result.details, "pairs": pairs}, _text=[opening, table, *result._text]
    )


def _odds_ratio(histories: Histories, first: int, second: int) -> float:
    """Among those on another list, with the Haldane-Anscombe correction if a cell is empty."""
    captures = histories.captures
    is_elsewhere = np.delete(captures, (first, second), axis=1).any(axis=1)
    cells = np.bincount(
        captures[:, first] + 2 * captures[:, second], histories.counts * is_elsewhere, 4
    )
    neither, one, other, both = cells if cells.all() else cells + 0.5
    return float(neither * both / (one * other))


def chao(counts: Sequence[float]) -> Recapture:
    """Chao's (1987) lower bound n + f1^2/(2 f2), with a log-normal interval for the unseen."""
    seen, once, twice = counts
    if once + twice > seen:
        raise contradiction(f"{once + twice:.0f} were seen once or twice, but {seen:.0f} in all")
    if not twice:
        message = "nobody was seen exactly twice, so Chao's estimate is not finite"
        raise fail("E910", message, hint="It divides by that number. Observe for longer.")
    if not once:
        message = "nobody was seen exactly once, so there is nothing to estimate the unseen from"
        raise fail("E911", message, hint="Chao's lower bound is then just the number seen.")

    ratio, unseen = once / twice, once**2 / (2 * twice)
    variance = twice * (ratio**2 / 2 + ratio**3 + ratio**4 / 4)
    factor = math.exp(Z * math.sqrt(math.log1p(variance / unseen**2)))
    ends = (seen + unseen / factor, seen + unseen * factor)
    population = EstimateRow("population", seen + unseen, math.sqrt(variance), *ends)
    bars = [
        EstimateRow("0", unseen, population.se, unseen / factor, unseen * factor),
        *map(EstimateRow, ("1", "2", "3 or more"), (once, twice, seen - once - twice)),
    ]
    return Recapture(
        method="chao",
        population=population.value,
        se=population.se,
        interval=ends,
        seen=int(seen),
        details={"once": int(once), "twice": int(twice), "unseen": unseen},
        warnings=tuple(warn_few_recaptures(twice, "seen twice", "It is very unsure.")),
        _text=[
            "Chao's estimate of a closed population: a lower bound, if some are easier to find\n"
            f"{once:.0f} seen once, {twice:.0f} twice, {seen - once - twice:.0f} more often",
            population_text(population, seen),
        ],
        _main_table=estimate_table([population]),
        _plotted={("times seen", "people"): bars},
    )
