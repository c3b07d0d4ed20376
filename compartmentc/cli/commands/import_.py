from typing import Annotated

from typer import Argument

import compartmentc as cc
from compartmentc.cli.options import Force, Output
from compartmentc.cli.streams import show, tell


def import_(
    file: Annotated[str, Argument(metavar="FILE", help="A model in SBML Level 2 or 3.")],
    output: Output = None,
    force: Force = False,
) -> None:
    """Translate an SBML file into a model file."""
    if output in (None, "-"):
        show([cc.import_sbml(file).text])
    else:
        cc.import_sbml(file, output, force=force)
        tell(f"Wrote {output}")
