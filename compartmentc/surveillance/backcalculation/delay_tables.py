"""A delay that is given as a table, or as a list of probabilities."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, refuse
from compartmentc.surveillance.backcalculation.delays import Tabulated
from compartmentc.surveillance.inputs import table_of
from compartmentc.tables import Table

_ROUNDING = 0.01
_FORMS = "Its columns are either lag and probability, or delay and cumulative."


def tabulated(
    source: Any, period: float, reading: Mapping[str, Any]
) -> tuple[Tabulated, list[Diagnostic]]:
    if isinstance(source, list | tuple | np.ndarray):
        import pandas

        source = pandas.DataFrame({"lag": range(len(source)), "probability": list(source)})
    # The sheet that was named is that of the cases.
    table = table_of(source, {**reading, "sheet": None})
    if table.find("lag") and table.find("probability"):
        times, shares = _by_lag(table, period)
        family = "lags"
    elif table.find("delay") and table.find("cumulative"):
        times, shares = _by_delay(table)
        family = "table"
    else:
        raise refuse("E936", "this is not a table of delays", Place(table.name), _FORMS)

    total, found = shares[-1], []
    if not 0 < total <= 1 + _ROUNDING:
        hint = "Write shares between 0 and 1, not percentages or counts."
        message = f"the probabilities of the delay come to {total:.6g}"
        raise refuse("E936", message, Place(table.name), hint)
    if total < 1 - _ROUNDING:
        message = f"the table of delays ends at {total:.1%}; the rest are taken never to be cases"
        found.append(Diagnostic("W937", message, Place(table.name)))
    else:
        shares = shares / total
    return Tabulated(times, shares, "tabulated", family), found


def _by_lag(table: Table, period: float) -> tuple[np.ndarray, np.ndarray]:
    lags, chances, table = _sorted(table, "lag", "probability")
    is_wrong = lags != np.arange(len(lags))
    if is_wrong.any():
        hint = (
            "Lag 0 is the period of infection itself. Give it a row even if it has probability 0."
        )
        place = table.place(int(np.argmax(is_wrong)))
        raise refuse("E936", "the lags must be 0, 1, 2 and so on, in periods", place, hint)
    return period * np.arange(len(lags) + 1), np.cumsum([0, *chances])


def _by_delay(table: Table) -> tuple[np.ndarray, np.ndarray]:
    times, shares, table = _sorted(table, "delay", "cumulative")
    is_wrong = (np.diff(times) == 0) | (np.diff(shares) < 0)
    if is_wrong.any():
        message = "each delay must have one row, and the cumulative share must never fall"
        raise refuse("E936", message, table.place(int(np.argmax(is_wrong)) + 1))
    return (times, shares) if times[0] == 0 else (np.r_[0, times], np.r_[0, shares])


def _sorted(table: Table, key: str, column: str) -> tuple[np.ndarray, np.ndarray, Table]:
    keys, values = table.numbers(key), table.numbers(column)
    is_wrong = ~((keys >= 0) & (values >= 0))
    if is_wrong.any():
        place = table.place(int(np.argmax(is_wrong)))
        raise refuse("E936", "a value in the table of delays is missing or negative", place)
    order = np.argsort(keys, kind="stable")
    return keys[order], values[order], table.select(order.tolist())
