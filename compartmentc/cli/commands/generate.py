from typing import Annotated

from typer import Option

from compartmentc.cli.options import Force, Model
from compartmentc.cli.streams import show


def generate(
    model: Model,
    output: Annotated[str, Option("--output", "-o", metavar="DIR", help="The folder to write to.")],
    force: Force = False,
) -> None:
    """Write Python modules that need only NumPy and SciPy."""
    show(f"{path}\n" for path in model.generate(output, force=force))
