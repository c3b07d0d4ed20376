"""The options of the commands that work on measures."""

from typing import Annotated

from typer import Option

Measures = Annotated[
    list[str] | None,
    Option("--measures", metavar="A,B", help="Report these measures only. R0 can be one."),
]
Until = Annotated[
    str | None, Option(metavar="T", help="Run to this time or date, not the model's own.")
]
MaxStep = Annotated[float | None, Option(metavar="H", help="The solver's longest step.")]
