"""`input` lines: values over time, from a file."""

import math
from typing import Literal

import numpy as np

from compartmentc.diagnostics import Diagnostic
from compartmentc.language.context import Context, Symbol
from compartmentc.language.data_files import Request, first_repeat, read_request, text_of
from compartmentc.language.scope import Scope, bind_left
from compartmentc.model.clock import DAYS_IN
from compartmentc.model.statements import Series
from compartmentc.standalone.time_headers import names_date, names_time, period_edge
from compartmentc.standalone.time_meaning import months_later, unit_doubt
from compartmentc.tables import Table, Times
from compartmentc.tables.dating import at_period_ends, length_of_periods, ordered_times
from compartmentc.tables.time_choice import choose_times

_EXAMPLE = 'For example: input mobility = series("mobility.csv", "index", linear)'


def read_input(context: Context, symbol: Symbol) -> Series:
    line = symbol.lines[0]
    call = line[1][0]
    if not call.calls("series"):
        raise context.error("E240", "an input is read with series(...)", call, _EXAMPLE)
    request = read_request(context, call)
    interpolation = _interpolation(request)
    assert request.column is not None

    scope, _ = bind_left(context, Scope("input"), [line[0]], line.all("loop"))
    keys = request.key_columns(scope.loops)
    if keys is None:
        hint = 'Name them in the order of the subscripts: keys=["age"].'
        raise request.error("E240", "it is not clear which columns hold the labels", hint)

    times = _times(request, keys, symbol, interpolation)
    knots = np.unique(times)
    values, given = _on_knots(request, symbol, keys, times, knots, interpolation)
    knots.flags.writeable = values.flags.writeable = False
    request.record(symbol.name, np.append(knots, values))
    return Series(
        name=symbol.name,
        dimensions=symbol.dimensions,
        description=line.description,
        place=context.place(symbol.node),
        knots=knots,
        values=values,
        given=given,
        interpolation=interpolation,
        file=request.file,
        column=request.column,
    )


def _interpolation(request: Request) -> Literal["linear", "step"]:
    written = request.arguments[2:]
    word = text_of(request.context, written[0]) if written else ""
    if word not in ("linear", "step"):
        message = "series takes a file, a column, and then 'linear' or 'step'"
        raise request.context.error("E240", message, (*written, request.call)[0], _EXAMPLE)
    return "linear" if word == "linear" else "step"


def _times(request: Request, keys: list[str], symbol: Symbol, interpolation: str) -> np.ndarray:
    clock, table = request.context.clock, request.table
    header = _time_column(request, keys, symbol)
    found: list[Diagnostic] = []
    times = ordered_times(table, header, found, keys)
    request.context.findings.add(*found)
    if times.kind != "number" and clock.origin is None:
        hint = "Give the run in dates, as in 'time 2020-03-01 to 2020-09-01'."
        raise request.error("E244", "the times are dates, but the model's are not", hint)

    if table.options.dated:
        values = _in_periods(table, header, times, interpolation)
    else:
        values = times.values
        _say_where_values_stand(request, symbol, header, times, interpolation)
    return values if times.kind == "number" else np.array([clock.time_of(day) for day in values])


def _time_column(request: Request, keys: list[str], symbol: Symbol) -> str:
    context, table, clock = request.context, request.table, request.context.clock
    if written := request.options.get("time"):
        return text_of(context, written)
    taken, is_dated = [*keys, request.column or ""], clock.origin is not None
    choice = choose_times(table, None, taken, dates_first=is_dated, unit=clock.unit)
    if not choice.best:
        raise request.error("E244", "there is no column of times", "Add one, called t or date.")
    header = next(filter(None, choice.best), "")
    is_plain = (names_time(header) or names_date(header)) and len(choice.related) == 1
    if not is_plain and len(table.columns) > len(taken) + 1:
        message = f"the times of '{symbol.name}' are read from the column '{header}'"
        context.report("N303", message, request.call, 'To choose another, add time="column".')
    unit = clock.unit if clock.unit in DAYS_IN else ""
    doubt = unit_doubt(header, unit, is_dated, table.cells())
    if doubt and not table.holds_dates(header):
        hint = f'Use one unit in both. If it does hold t, say so with time="{header}".'
        context.report("W413", doubt, request.call, hint)
    return header


def _in_periods(table: Table, header: str, times: Times, interpolation: str) -> np.ndarray:
    """A step holds from the first day of its period. A line runs through the last days."""
    if interpolation == "linear":
        return at_period_ends(table, header, times, []).values
    if table.options.dated == "start" and times.kind in ("number", "day"):
        return times.values
    count, in_months = length_of_periods(table, header, times)
    if in_months:
        return months_later(times.values + 1, -count)
    return times.values - count + (times.kind != "number" and count >= 1)


def _say_where_values_stand(
    request: Request, symbol: Symbol, header: str, times: Times, interpolation: str
) -> None:
    """Only `dated` moves the values of an input, which need not describe a period."""
    report, edge = request.context.report, period_edge(header)[0]
    if times.kind in ("week", "month"):
        message = f"each value of '{symbol.name}' stands at the last day of its {times.kind}"
        hint = "To place it elsewhere, date it by a day."
        if interpolation == "step":
            hint = f'To hold it throughout its own {times.kind}, add dated="end".'
        report("N303", message, request.call, hint)
    elif edge == "end" and interpolation == "step":
        message = f"each value of '{symbol.name}' holds from its '{header}' on, after its period"
        report("W413", message, request.call, 'To hold it throughout that period, add dated="end".')
    elif edge == "start" and interpolation == "linear":
        message = f"each value of '{symbol.name}' stands at the start of its period"
        report("N303", message, request.call, 'To place it at the end, add dated="start".')


def _on_knots(
    request: Request,
    symbol: Symbol,
    keys: list[str],
    times: np.ndarray,
    knots: np.ndarray,
    interpolation: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Each element's values at the times of all elements, and which of them the file gave."""
    context, table = request.context, request.table
    shape = context.shape(symbol.dimensions)
    context.check_size(symbol.dimensions, request.call, each=len(knots))
    elements = request.elements(keys, symbol.dimensions)
    cells = elements * len(knots) + np.searchsorted(knots, times)
    if (row := first_repeat(cells)) is not None:
        hint = 'Keep one row for each time. If this is the wrong column, add time="column".'
        raise request.error("E243", "this row repeats an earlier time", hint, table.place(row))

    numbers = table.numbers(request.column or "")
    if gaps := int(np.isnan(numbers).sum()):
        message = f"'{symbol.name}' has no value in {gaps} of its {len(table)} rows"
        context.report("W307", message, request.call, "They are bridged from the other rows.")

    values = np.full((math.prod(shape), len(knots)), np.nan)
    values.flat[cells] = numbers
    in_file = ~np.isnan(values)
    for element, (curve, given) in enumerate(zip(values, in_file, strict=True)):
        if not given.any():
            name = context.element_name(symbol, element)
            raise request.error("E242", f"there are no values for {name}", "Add rows for it.")
        own = knots[given]
        _check_coverage(request, symbol, own[0], own[-1], interpolation)
        if interpolation == "linear":
            curve[:] = np.interp(knots, own, curve[given])
        else:
            curve[:] = curve[given][np.maximum(np.searchsorted(own, knots, "right") - 1, 0)]
    return values.reshape(*shape, len(knots)), in_file


def _check_coverage(
    request: Request, symbol: Symbol, first: float, last: float, interpolation: str
) -> None:
    """The last value of a step series is meant to hold, unless it comes before the run."""
    clock = request.context.clock
    if clock.end is None:
        return
    needed = clock.end if interpolation == "linear" else clock.begin
    if first > clock.begin or last < needed:
        span = f"{clock.describe(first)} to {clock.describe(last)}"
        message = f"'{symbol.name}' has values from {span}, which does not cover the run"
        hint = "Beyond them, the first and the last value hold."
        request.context.report("W305", message, request.call, hint)
