"""Numbers and dates as they are written."""

import math
from datetime import date

from compartmentc.language.context import Context
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Number


def read_number(context: Context, node: Node) -> Number:
    text = node.text
    if text[0] == "0" and text[1:2].isdigit():
        hint = "Write a date in full, as 2020-03-01, and a number as 3, 0.5 or 1000."
        raise context.error("E102", f"the number {text} begins with a zero", node, hint)
    value = float(text)
    if math.isinf(value) or (value == 0 and text.lower().partition("e")[0].strip("0.")):
        hint = "Numbers reach from about 1e-308 to 1e308."
        raise context.error("E111", f"{context.text(node)} is out of range", node, hint)
    return Number(value, text)


def read_day(context: Context, node: Node) -> date:
    try:
        return date(*map(int, node.text.split("-")))
    except ValueError:
        hint = "A date is year-month-day. If this is a subtraction, put spaces in it."
        raise context.error(
            "E112", f"{node.text} is not a day of the calendar", node, hint
        ) from None


def read_date(context: Context, node: Node) -> Number:
    day = read_day(context, node)
    if context.clock.origin is None:
        hint = "Give the run in dates, as in 'time 2020-03-01 to 2020-09-01'."
        raise context.error("E112", "this is a date, but the model's time is not", node, hint)
    return Number(context.clock.time_of(day.toordinal()), day.isoformat())
