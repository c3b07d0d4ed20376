"""Numbered weeks. ISO weeks end on Sunday and MMWR weeks on Saturday, up to six days apart."""

import re
from collections.abc import Mapping

from compartmentc.tables.column import Column
from compartmentc.tables.grid import Cell
from compartmentc.tables.options import option_hint

_SYSTEMS = {"iso": "iso", "mmwr": "cdc"}


def last_day_of_week(year: int, week: int, convention: str) -> int | None:
    """The ordinal of the week's last day, or None if the year has no such week."""
    from epiweeks import Week

    try:
        return Week(year, week, _SYSTEMS[convention]).enddate().toordinal()
    except (ValueError, OverflowError):
        return None


def week_convention(
    column: Column, weeks: Mapping[Cell, tuple[int, int]], stated: str | None
) -> str:
    """The option; else what a header such as iso_week states; else what the week 53s allow."""
    if stated:
        return stated
    words = re.findall(r"(?<![a-z])(iso|mmwr)(?:week|wk|year|(?![a-z]))", column.header.lower())
    if len(set(words)) == 1:
        return words[0]

    witnesses: dict[str, Cell] = {}
    for cell, (year, week) in weeks.items():
        if week == 53:
            possible = [name for name in _SYSTEMS if last_day_of_week(year, week, name)]
            if not possible:
                complaint = f"is not a week: {year} has 52, by both ISO and MMWR"
                raise column.error("E417", cell, complaint)
            if len(possible) == 1:
                witnesses.setdefault(possible[0], cell)

    if len(witnesses) == 1:
        return next(iter(witnesses))
    if witnesses:
        complaint = f"exists only as an ISO week, but '{witnesses['mmwr']}' only as an MMWR week"
        raise column.error("E419", witnesses["iso"], complaint, "Number all weeks the same way.")
    complaint = "could be an ISO week (Monday to Sunday) or an MMWR week (Sunday to Saturday)"
    raise column.error("E419", next(iter(weeks)), complaint, option_hint("weeks"))
