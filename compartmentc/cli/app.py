"""The list of commands. A new command is a file in `commands/` and a name here."""

from importlib import import_module
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from compartmentc.cli.groups import with_groups
from compartmentc.cli.parsing import Command, OwnHelp
from compartmentc.cli.streams import show
from compartmentc.version import VERSION

# Each name is a file in `commands/` with a function of that name. A final _ is not typed.
COMMANDS = {
    "Getting started": ["demo", "models", "check", "explain"],
    "Showing and sharing a model": [
        "equations",
        "diagram",
        "report",
        "generate",
        "export",
        "import_",
    ],
    "Running a model": ["simulate", "measure", "chance", "takeoff"],
    "Thresholds and equilibria": ["r0", "equilibria", "threshold", "outbreak"],
    "Policy and uncertainty": ["compare", "optimize", "uncertainty", "sensitivity"],
    "Fitting a model to data": ["data", "fit", "refit", "sample", "predict"],
    "Statistics that need no model": ["recapture", "backcalc", "forecast", "regress", "calculate"],
}


class _ByTask(OwnHelp, TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, files in COMMANDS.items():
            names = [file.rstrip("_") for file in files]
            with formatter.section(task):
                formatter.write_dl([(x.ljust(width), self.commands[x].help) for x in names])


# Help is plain text, since Rich would read I[child] as markup.
app = typer.Typer(
    cls=_ByTask,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)

for name in chain.from_iterable(COMMANDS.values()):
    command = getattr(import_module(f"compartmentc.cli.commands.{name}"), name)
    if isinstance(command, typer.Typer):
        for each in command.registered_commands:
            each.cls = Command
        app.add_typer(command, name=name)
    else:
        app.command(name.rstrip("_"), cls=Command)(with_groups(command))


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
