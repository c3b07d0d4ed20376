"""The list of commands. A new command is a file in `commands/` and a line here."""

from typing import Annotated

import typer

from compartmentc.cli.commands.check import check
from compartmentc.cli.commands.data import data
from compartmentc.cli.commands.demo import demo
from compartmentc.cli.commands.equations import equations
from compartmentc.cli.commands.explain import explain
from compartmentc.cli.commands.fit import fit
from compartmentc.cli.commands.generate import generate
from compartmentc.cli.commands.models import models
from compartmentc.cli.commands.r0 import r0
from compartmentc.cli.commands.simulate import simulate
from compartmentc.cli.streams import show
from compartmentc.version import VERSION

COMMANDS = (demo, models, check, equations, r0, simulate, data, fit, generate, explain)

# Help is plain text, since Rich would read I[child] as markup.
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)

for command in COMMANDS:
    app.command()(command)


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
