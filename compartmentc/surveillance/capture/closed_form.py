"""The estimates of Lincoln and Petersen, of Chapman, and of Wittes, who merges dependent lists."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail
from compartmentc.results.table import OutputTable, number_text
from compartmentc.surveillance import inputs
from compartmentc.surveillance.capture import result as estimate
from compartmentc.surveillance.capture.histories import Histories, impossible
from compartmentc.surveillance.capture.loglinear import design_of, profile_panel
from compartmentc.surveillance.capture.profile import Profile
from compartmentc.surveillance.capture.result import Points, Recapture, Row, Z
from compartmentc.tables import Table

_MOST_MERGED = 12


def sizes_and_overlap(histories: Histories) -> list[float]:
    first, second = histories.marks.T
    return [histories.count(chosen) for chosen in (first, second, first & second)]


def two_lists(method: str, names: Sequence[str], counts: Sequence[float]) -> Recapture:
    a, b, m = counts
    if m > min(a, b):
        raise impossible(f"{m:.0f} are on both lists, but one has only {min(a, b):.0f}")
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
    row = estimate.wald("population", size, variance)
    profile = Profile(np.array([0, a - m, b - m, m]), design_of(4, frozenset()), a * b / m - seen)

    ends = " to ".join(map(number_text, profile.interval))
    warnings = estimate.few_recaptures(m, "on both lists", advice)
    warnings += estimate.below_seen(row, seen, f"Prefer the profile interval, {ends}.")
    if not variance:
        message = "one list lies wholly within the other, so the estimate is just those seen"
        hint = "It has no standard error, and the interval is the profile interval."
        warnings.append(Diagnostic("W914", message, hint=hint))
        row = row._replace(low=profile.interval[0], high=profile.interval[1])

    return Recapture(
        method=method,
        population=row.value,
        se=row.se,
        interval=(row.low, row.high),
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
            f"{estimate.headline(row, seen)}\n95% profile interval {ends}",
        ],
        _main=estimate.sheet_of_rows([row]),
        _panels=partial(profile_panel, profile),
    )


def wittes(histories: Histories) -> Recapture:
    """Merge the pair whose odds ratio is furthest from 1, until two lists are left."""
    histories.require("wittes", 3, _MOST_MERGED, "Two lists need no merging: use petersen.")
    rows: list[tuple[str, str, float, bool]] = []
    while len(histories.names) > 2:
        names, marks = histories.names, histories.marks
        ratios = {x: _odds_ratio(histories, *x) for x in combinations(range(len(names)), 2)}
        pair = max(ratios, key=lambda each: abs(math.log(ratios[each])))
        rows += [(names[i], names[j], ratio, (i, j) == pair) for (i, j), ratio in ratios.items()]

        kept = [place for place in range(len(names)) if place not in pair]
        histories = replace(
            histories,
            names=(" or ".join(names[place] for place in pair), *(names[x] for x in kept)),
            marks=np.column_stack([marks[:, pair].any(axis=1), marks[:, kept]]),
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
    marks = histories.marks
    is_elsewhere = np.delete(marks, (first, second), axis=1).any(axis=1)
    cells = np.bincount(marks[:, first] + 2 * marks[:, second], histories.counts * is_elsewhere, 4)
    neither, one, other, both = cells if cells.all() else cells + 0.5
    return float(neither * both / (one * other))


# MERGED
# Chao's (1987) lower bound, from how often each person was seen.


def totals_of(times: np.ndarray, people: np.ndarray) -> list[float]:
    """Those seen at all, once and twice."""
    return [float(people[chosen].sum()) for chosen in (times > 0, times == 1, times == 2)]


def frequencies_in(
    table: Table, count_column: str | None
) -> tuple[list[float], list[Diagnostic]] | None:
    """The totals, if the table has one column with the number of times seen, and not histories."""
    others = [name for name in table.columns if not inputs.is_identifier(name)]
    numeric = [name for name in others if inputs.holds_numbers(table, name)]
    if len(numeric) == 1 and count_column is None:
        # A row for each person, whose column of times may well be called "count".
        counted = None
    else:
        counted = inputs.count_column_of(table, count_column)
        numeric = [name for name in numeric if name != counted]
    lists = [name for name in others if name != counted and inputs.looks_like_list(table, name)]
    if len(numeric) == 2 and counted is None and not lists:
        if len(set(table.labels(numeric[0]))) < len(table):
            return None
        counted = numeric.pop()
    if len(numeric) != 1 or len(lists) > 1 or numeric[0].casefold() in inputs.PACKED_NAMES:
        return None

    if counted is None:
        inputs.check_once_each(table, [x for x in table.columns if inputs.is_identifier(x)])
    times, people = inputs.whole_numbers(table, numeric[0]), inputs.people_in(table, counted)
    rows = f"'{counted}' as the number of people" if counted else "each row as one person"
    remarks = [Diagnostic("N906", f"'{numeric[0]}' is taken as the times seen, and {rows}")]
    if never := people[times == 0].sum():
        remarks.append(Diagnostic("W907", f"those seen 0 times are left out: {never:.0f} of them"))
    return totals_of(times, people), remarks


def chao(counts: Sequence[float]) -> Recapture:
    seen, once, twice = counts
    if once + twice > seen:
        raise impossible(f"{once + twice:.0f} were seen once or twice, but {seen:.0f} in all")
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
    row = Row("population", seen + unseen, math.sqrt(variance), *ends)
    bars = [
        Row("0", unseen, row.se, unseen / factor, unseen * factor),
        *map(Row, ("1", "2", "3 or more"), (once, twice, seen - once - twice)),
    ]
    return Recapture(
        method="chao",
        population=row.value,
        se=row.se,
        interval=ends,
        seen=int(seen),
        details={"once": int(once), "twice": int(twice), "unseen": unseen},
        warnings=tuple(estimate.few_recaptures(twice, "seen twice", "It is very unsure.")),
        _text=[
            "Chao's estimate of a closed population: a lower bound, if some are easier to find\n"
            f"{once:.0f} seen once, {twice:.0f} twice, {seen - once - twice:.0f} more often",
            estimate.headline(row, seen),
        ],
        _main=estimate.sheet_of_rows([row]),
        _panels=partial(list, [Points("times seen", "people", bars)]),
    )
