from typing import Annotated

from typer import Argument, Option

import compartmentc as cc
from compartmentc.cli.destination import Destination
from compartmentc.cli.options import Force
from compartmentc.cli.streams import show, tell


def models(
    name: Annotated[str | None, Argument(metavar="NAME", help="A bundled model.")] = None,
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="PATH", help="Save the model, with its tables beside it."),
    ] = None,
    force: Force = False,
) -> None:
    """List the bundled models, or print one to start from."""
    from compartmentc.language import bundled
    from compartmentc.report.sheet import Sheet

    if name is None:
        titles = cc.bundled_models()
        table = Sheet(["name", "title"], [list(titles), list(titles.values())])
        Destination(output, force).table(table)
    elif output not in (None, "-"):
        for path in cc.copy_bundled(name, output, force=force):
            tell(f"Wrote {path}")
    else:
        show([bundled.text(name)])
        if tables := ", ".join(table.name for table in bundled.data_files(name)):
            tell(f"To save this model together with {tables}, add -o {name}.cm")
