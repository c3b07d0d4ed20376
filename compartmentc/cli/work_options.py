"""The options of commands that draw random numbers, or that make many runs."""

from typing import Annotated

from typer import Option

Seed = Annotated[
    int | None, Option(metavar="S", help="Fix the random numbers. Drawn and shown if left out.")
]
Threads = Annotated[int | None, Option(metavar="N", help="Use this many cores, not all.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://127.0.0.1:8786."),
]
