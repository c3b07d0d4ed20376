"""The option that asks for a grid search."""

from typing import Annotated

from typer import Option

from compartmentc.cli import options

Grid = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=LOW:HIGH:STEP",
        help="Try every combination of these values, as in beta=0.1:1:0.01. "
        "A whole number in place of the step is a count. Repeat it for each estimate.",
    ),
]


def grid_of(entries: list[str] | None) -> dict[str, str] | None:
    return options.pairs("--grid", entries, "beta=0.1:1:0.01")
