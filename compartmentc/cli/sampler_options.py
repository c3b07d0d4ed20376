"""The options of the commands that run the sampler."""

from typing import Annotated

from typer import Option

Draws = Annotated[int, Option(metavar="N", help="How many draws to keep.")]
Steps = Annotated[
    int | None, Option(metavar="N", help="The sampler's steps. Until it converges if left out.")
]
