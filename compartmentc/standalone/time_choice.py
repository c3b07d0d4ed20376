"""The one rule for which column holds the times. It sees all rows of a table."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from compartmentc.standalone.time_headers import (
    names_date,
    names_time,
    period_counted,
    period_edge,
)

HIGHEST_IN_CYCLE = {"day": 31, "week": 53, "month": 12, "quarter": 4}


def time_candidates(
    cells: Mapping[str, Sequence],
    dates: Sequence[str],
    dates_first: bool,
    unit: str = "",
    dated: str | None = None,
    filters: Sequence[str] = (),
) -> list[str]:
    """The best columns for the times; more than one if the table leaves it open.

    `cells` has the columns that hold no values or labels, and `dates` names those
    of days, weeks or months. `filters` choose rows, which only settles a tie.
    Of a period's start and end, the end is taken unless `dated` says otherwise.
    """
    dates = [x for x in cells if names_date(x) or x in dates]
    dates = [x for x in dates if not holds_seasons(x, cells[x])]
    others = [x for x in cells if x not in dates]
    numbered = [x for x in others if mostly_numbers(cells[x])]
    sizes = {x: len(set(cells[x])) for x in cells if x in dates or is_time_name(x)}
    if parts := date_parts({x: cells[x] for x in others}):
        dates.append("+".join(parts))
        sizes[dates[-1]] = len(set(zip(*(cells[x] for x in parts), strict=True)))

    def finest(columns: list[str]) -> list[str]:
        return [x for x in columns if 2 * sizes[x] > max(map(sizes.__getitem__, columns))]

    periods = [x for x in numbered if period_counted(x)]
    fine, edge = finest(dates), dated or "end"
    own = [x for x in numbered if names_time(x) and not parts]
    by_date = [
        [x for x in dates if names_date(x) or names_time(x)],
        [x for x in fine if x not in cells and len(parts) == 3],
        [x for x in finest(own + dates) if x in own],
        [x for x in fine if period_edge(x)[0] == edge],
        [x for x in fine if period_edge(x)[0]],
        [x for x in fine if x not in cells],
        fine,
    ]
    by_number = [
        [x for x in others if names_time(x)],
        [x for x in periods if period_counted(x) == unit],
        finest(periods),
    ]
    ranks = by_date + by_number if dates_first else by_number + by_date
    # A column with one value throughout, such as the date of an export, comes last.
    ranks = [[x for x in rank if sizes[x] > 1] for rank in ranks] + ranks
    left = [x for x in others if x in numbered or is_time_name(x)] or others
    if {period_edge(x)[0] for x in left} >= {"start", "end"}:
        left = [x for x in left if period_edge(x)[0] == edge]
    best = next(filter(None, ranks), left)
    return [x for x in best if x not in filters] or best


def is_time_name(header: str) -> bool:
    return names_time(header) or names_date(header) or bool(period_counted(header))


def date_parts(cells: Mapping[str, Sequence]) -> list[str]:
    """The columns of a date that is split: year, month and day, or week, or month."""
    found: dict[str | None, str] = {}
    for header in cells:
        if period := period_counted(header):
            top = HIGHEST_IN_CYCLE.get(period)
            low, high = (0, top) if top else (1000, 2999)
            # Months may have names, and weeks a prefix as in W13.
            are_words = period in ("week", "month") and not mostly_numbers(cells[header])
            if are_words or mostly_numbers(cells[header], low, high):
                found.setdefault(period, header)
    for split in (("year", "month", "day"), ("year", "week"), ("year", "month")):
        if all(period in found for period in split):
            return [found[period] for period in split]
    return []


def holds_seasons(header: str, cells: Sequence) -> bool:
    """2019/20 is a season, though it is spelled like week 20 of 2019."""
    for cell in set(cells) - {""}:
        match = re.fullmatch(r"(\d{4})[-/_](\d\d)", str(cell))
        if not match or (int(match[1]) + 1) % 100 != int(match[2]):
            return False
    return not re.search("week|month|date", header.casefold())


def mostly_numbers(cells: Sequence, low: float = -math.inf, high: float = math.inf) -> bool:
    distinct = [cell for cell in dict.fromkeys(cells[:5000]) if cell != ""]
    return 2 * sum(low <= number_or_nan(x) <= high for x in distinct) > len(distinct)


def number_or_nan(cell: Any) -> float:
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return math.nan
