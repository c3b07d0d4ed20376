from typing import Annotated

from typer import Option

import compartmentc as cc
from compartmentc.cli.options import Force, ModelName
from compartmentc.cli.streams import show


def generate(
    model: ModelName,
    output: Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder to write to.")],
    force: Force = False,
) -> None:
    """Write Python modules that need only NumPy and SciPy."""
    show(f"{path}\n" for path in cc.load(model).generate(output, force=force))
