"""`input` lines: values over time, from a file."""

import math
from typing import Literal

import numpy as np

from compartmentc.language.context import Context, Symbol
from compartmentc.language.data_files import Request, first_repeat, read_request, text_of
from compartmentc.language.scope import Scope, bind_left
from compartmentc.model.statements import Series

_TIME_HEADERS = ("t", "time", "date")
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

    times = _times(request, keys, symbol)
    knots = np.unique(times)
    values, given = _on_knots(request, symbol, keys, times, knots, interpolation)
    knots.flags.writeable = values.flags.writeable = False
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


def _times(request: Request, keys: list[str], symbol: Symbol) -> np.ndarray:
    context, table = request.context, request.table
    if written := request.options.get("time"):
        header = text_of(context, written)
    else:
        others = [each for each in table.columns if each not in (*keys, request.column)]
        if not others:
            raise request.error("E244", "there is no column of times", "Add one, called t or date.")
        named = [each for each in others if each.casefold() in _TIME_HEADERS]
        header = (named or [each for each in others if each] or others)[0]
        if len(named) != 1 and len(others) > 1:
            message = f"the times of '{symbol.name}' are read from the column '{header}'"
            context.report("N303", message, request.call, 'To choose another, add time="column".')

    times = table.times(header)
    if times.kind == "number":
        return times.values
    if context.clock.origin is None:
        hint = "Give the run in dates, as in 'time 2020-03-01 to 2020-09-01'."
        raise request.error("E244", "the times are dates, but the model's are not", hint)
    if times.kind != "day":
        message = f"each value of '{symbol.name}' stands at the last day of its {times.kind}"
        context.report("N303", message, request.call, "To place it elsewhere, date it by a day.")
    return np.array([context.clock.time_of(day) for day in times.values])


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
