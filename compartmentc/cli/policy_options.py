"""The options of the commands that work on measures."""

from typing import Annotated

from typer import Option

from compartmentc.api.arguments import name_list
from compartmentc.cli import options

Measures = Annotated[
    list[str] | None,
    Option("--measures", metavar="A,B", help="Report these measures only. R0 can be one."),
]
Until = Annotated[
    str | None, Option(metavar="T", help="Run to this time or date, not the model's own.")
]
MaxStep = Annotated[float | None, Option(metavar="H", help="The solver's longest step.")]


def ranges(free: list[str] | None, option: str = "--free") -> dict[str, str | None]:
    entries = name_list(option, options.joined(free) or "")
    # An equals sign inside brackets is part of a label.
    ranged = [entry for entry in entries if "=" in entry.rpartition("]")[2]]
    bare = dict.fromkeys(entry for entry in entries if entry not in ranged)
    return {**bare, **(options.pairs(option, ranged, "M=0:100") or {})}
