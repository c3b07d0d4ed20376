"""The Typer application: the list of commands, the help page and repeated options."""

from collections import Counter
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from compartmentc.cli import analyse, fit, policy, run, share, start, surveillance
from compartmentc.cli.options import with_groups
from compartmentc.cli.streams import show, tell
from compartmentc.diagnostics import Diagnostic
from compartmentc.version import VERSION

# In the order of the help page. A final _ of a function's name is not typed.
COMMANDS: dict[str, list[Any]] = {
    "Getting started": [start.demo, start.models, start.check, start.explain],
    "Showing and sharing a model": [
        *(share.equations, share.diagram, share.report),
        *(share.generate, share.export, share.import_),
    ],
    "Running a model": [run.simulate, run.measure, run.chance, run.takeoff],
    "Thresholds and equilibria": [
        analyse.r0,
        analyse.equilibria,
        analyse.threshold,
        analyse.outbreak,
    ],
    "Policy and uncertainty": [
        policy.compare,
        policy.optimize,
        policy.uncertainty,
        policy.sensitivity,
    ],
    "Fitting a model to data": [fit.data, fit.fit, fit.refit, fit.sample, fit.predict],
    "Statistics that need no model": [
        *(surveillance.recapture, surveillance.backcalc, surveillance.forecast),
        *(surveillance.regress, surveillance.calculate),
    ],
}


def command_name(command: Any) -> str:
    name = str(command.info.name) if isinstance(command, typer.Typer) else command.__name__
    return name.rstrip("_")


class _PipeSafeHelp:
    """Writes --help as results are written, so that a closed pipe is no error."""

    def get_help_option(self, ctx: Any) -> Any:
        option = super().get_help_option(ctx)  # type: ignore[misc]
        if option is not None:
            option.callback = _show_help
        return option


def _show_help(ctx: Any, _: Any, is_wanted: bool) -> None:
    if is_wanted and not ctx.resilient_parsing:
        show([ctx.get_help(), "\n"])
        ctx.exit()


class _Command(_PipeSafeHelp, TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warn of an option that takes one value and was given several."""
        values, _, seen = self.make_parser(ctx).parse_args(args=list(args))
        option: Any
        for option, count in Counter(seen).items():
            if count > 1 and not (option.multiple or option.is_flag):
                name, last = max(option.opts, key=len), values[option.name]
                message = f"{name} is given {count} times, and only the last counts: {last}"
                hint = "To set scenarios side by side, use 'compare'." * (name == "--scenario")
                tell(str(Diagnostic("W512", message, hint=hint)))
        return super().parse_args(ctx, args)


class _CommandsByTask(_PipeSafeHelp, TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for task, commands in COMMANDS.items():
            names = map(command_name, commands)
            with formatter.section(task):
                formatter.write_dl([(x.ljust(width), self.commands[x].help) for x in names])


# Help is plain text, since Rich would read I[child] as markup.
app = typer.Typer(
    cls=_CommandsByTask,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)

for command in chain.from_iterable(COMMANDS.values()):
    if isinstance(command, typer.Typer):
        for subcommand in command.registered_commands:
            assert subcommand.callback is not None
            subcommand.cls, subcommand.callback = _Command, with_groups(subcommand.callback)
        app.add_typer(command)
    else:
        app.command(command_name(command), cls=_Command)(with_groups(command))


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
