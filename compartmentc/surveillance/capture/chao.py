"""Chao's (1987) lower bound, from how often each person was seen."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail
from compartmentc.surveillance.capture import columns, estimate
from compartmentc.surveillance.capture.counts import impossible
from compartmentc.surveillance.capture.estimate import Points, Recapture, Row, Z
from compartmentc.tables import Table


def totals_of(times: np.ndarray, people: np.ndarray) -> list[float]:
    """Those seen at all, once and twice."""
    return [float(people[chosen].sum()) for chosen in (times > 0, times == 1, times == 2)]


def frequencies_in(
    table: Table, count_column: str | None
) -> tuple[list[float], list[Diagnostic]] | None:
    """The totals, if the table has one column with the number of times seen, and not histories."""
    others = [name for name in table.columns if not columns.is_identifier(name)]
    numeric = [name for name in others if columns.holds_numbers(table, name)]
    if len(numeric) == 1 and count_column is None:
        # A row for each person, whose column of times may well be called "count".
        counted = None
    else:
        counted = columns.count_column_of(table, count_column)
        numeric = [name for name in numeric if name != counted]
    lists = [name for name in others if name != counted and columns.looks_like_list(table, name)]
    if len(numeric) == 2 and counted is None and not lists:
        if len(set(table.labels(numeric[0]))) < len(table):
            return None
        counted = numeric.pop()
    if len(numeric) != 1 or len(lists) > 1 or numeric[0].casefold() in columns.PACKED_NAMES:
        return None

    if counted is None:
        columns.check_once_each(table, [x for x in table.columns if columns.is_identifier(x)])
    times, people = columns.whole_numbers(table, numeric[0]), columns.people_in(table, counted)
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
