"""What every command adds to Typer's handling of its options."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from compartmentc.cli.streams import show, tell
from compartmentc.diagnostics import Diagnostic


class OwnHelp:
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


class Command(OwnHelp, TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Warn of an option that takes one value and was given several."""
        values, _, met = self.make_parser(ctx).parse_args(args=list(args))
        option: Any
        for option, count in Counter(met).items():
            if count > 1 and not (option.multiple or option.is_flag):
                name, last = max(option.opts, key=len), values[option.name]
                message = f"{name} is given {count} times, and only the last counts: {last}"
                hint = "To set scenarios side by side, use 'compare'." * (name == "--scenario")
                tell(str(Diagnostic("W512", message, hint=hint)))
        return super().parse_args(ctx, args)
