"""The options of commands that draw random numbers, or that make many runs."""

from typing import Annotated

from typer import Option

from compartmentc.cli import options

Seed = Annotated[
    int | None, Option(metavar="S", help="Fix the random numbers. Drawn and shown if left out.")
]
Threads = Annotated[int | None, Option(metavar="N", help="Use this many cores, not all.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://127.0.0.1:8786."),
]
Quantiles = Annotated[
    str | None,
    Option(metavar="A,B,C", help="The quantiles to give. 0.025,0.25,0.5,0.75,0.975 if left out."),
]
Bands = Annotated[
    bool, Option("--bands", help="Give the table of quantiles over time, not the measures.")
]
Vary = Annotated[
    list[str] | None,
    Option(
        metavar="NAME[=LOW:HIGH]",
        help="Draw this parameter from its prior or bounds, or evenly from this range. Repeatable.",
    ),
]
Design = Annotated[
    str, Option(metavar="NAME", help="How draws are spread out: lhs, sobol or random.")
]
Paired = Annotated[bool, Option("--paired", help="Give baseline(...) the drawn values too.")]
Dt = Annotated[
    float | None, Option(metavar="H", help="The length of tau's leaps. Fitted if left out.")
]
Draws = Annotated[int, Option(metavar="N", help="How many draws to keep.")]
Steps = Annotated[
    int | None, Option(metavar="N", help="The sampler's steps. Until it converges if left out.")
]


def ranges(vary: list[str] | None) -> dict[str, str | None] | None:
    return options.ranges("--vary", vary) if vary else None
