"""The `time` and `title` lines."""

from dataclasses import replace

from compartmentc.diagnostics import listing, suggest
from compartmentc.language.context import Context
from compartmentc.language.literals import read_day
from compartmentc.language.resolver import constant, limit, resolve
from compartmentc.language.scope import Scope
from compartmentc.language.syntax import Node
from compartmentc.language.unit_words import time_unit
from compartmentc.model.clock import DAYS_IN, Clock


def read_title(context: Context) -> str:
    line = only_one(context, context.lines("title"), "title")
    return line.description if line else ""


def read_clock(context: Context) -> None:
    line = only_one(context, context.lines("time"), "time")
    if line is None:
        return

    origin = read_day(context, line[0]) if line[0].kind == "DATE" else None
    unit = _unit(context, only_one(context, line.all("unit"), "unit"))
    context.clock = Clock(unit=unit or ("day" if origin else ""), origin=origin)

    begin, end = constant(context, line[0]), limit(context, line[1])
    if end <= begin:
        raise context.error("E113", "the run has to end after it begins", line[1])
    step = 1.0
    if written := only_one(context, line.all("step"), "step"):
        step = constant(context, written[0])
        if step <= 0 or written[0].kind == "DATE":
            raise context.error("E113", "the step has to be a positive number", written)
    context.clock = replace(context.clock, begin=begin, end=end, step=step)


def read_start(context: Context) -> None:
    """It may name parameters, so it is read once they are known."""
    for line in context.lines("time"):
        if written := only_one(context, line.all("start_time"), "start"):
            start = resolve(context, Scope("start"), written[0])
            context.clock = replace(context.clock, start=start)


def only_one(context: Context, nodes: list[Node], word: str) -> Node | None:
    if len(nodes) > 1:
        raise context.error("E202", f"'{word}' is given twice", nodes[1], "Remove one of them.")
    return nodes[0] if nodes else None


def _unit(context: Context, node: Node | None) -> str:
    if node is None:
        return ""
    if unit := time_unit(node[0].word):
        return unit
    text = context.text(node)
    hint = suggest(text, DAYS_IN, f"The units of time are {listing(DAYS_IN)}.")
    raise context.error("E113", f"'{text}' is not a unit of time", node, hint)
