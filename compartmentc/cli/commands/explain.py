from typing import Annotated

from typer import Argument

import compartmentc as cc
from compartmentc.cli.streams import show


def explain(code: Annotated[str, Argument(metavar="CODE", help="Such as E201.")]) -> None:
    """Say what an error, warning or note means."""
    show([cc.explain(code), "\n"])
