"""The list of commands. A new command is a file in `commands/` and a line here."""

from importlib import import_module
from typing import Annotated

import typer

from compartmentc.cli.groups import with_groups
from compartmentc.cli.streams import show
from compartmentc.version import VERSION

# Each name is a file in `commands/` with a function of that name. A final _ is not typed.
COMMANDS = [
    "demo",
    "models",
    "check",
    "equations",
    "diagram",
    "report",
    "generate",
    "simulate",
    "chance",
    "measure",
    "compare",
    "optimize",
    "uncertainty",
    "sensitivity",
    "r0",
    "equilibria",
    "threshold",
    "outbreak",
    "takeoff",
    "data",
    "fit",
    "refit",
    "sample",
    "predict",
    "export",
    "recapture",
    "backcalc",
    "forecast",
    "regress",
    "calculate",
    "import_",
    "explain",
]

# Help is plain text, since Rich would read I[child] as markup.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)

for name in COMMANDS:
    command = getattr(import_module(f"compartmentc.cli.commands.{name}"), name)
    if isinstance(command, typer.Typer):
        app.add_typer(command, name=name)
    else:
        app.command(name.rstrip("_"))(with_groups(command))


def _show_version(is_wanted: bool) -> None:
    if is_wanted:
        show([f"compartmentc {VERSION}\n"])
        raise typer.Exit


@app.callback()
def compartmentc(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """A compiler for epidemic models: from flows to equations, R0, solvers and fits.

    MODEL is a .cm file or the name of a bundled model. Try: compartmentc simulate sir
    """
