"""Where the result of a surveillance method goes, and in what form."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.destination import Destination
from compartmentc.cli.groups import Group

if TYPE_CHECKING:
    from compartmentc.surveillance.result import Result

Latex = Annotated[bool, Option("--latex", help="Give the main table as LaTeX.")]


class StatisticsDestination(Destination):
    def __init__(
        self,
        plot: options.Plot = None,
        latex: Latex = False,
        json: options.Json = False,
        output: options.Output = None,
        force: options.Force = False,
    ) -> None:
        super().__init__(output, force, json, plot)
        self._wants_latex = latex or self.suffix == ".tex"

    def result(self, result: "Result") -> None:
        from compartmentc.surveillance.result import sheet_of

        if self.wants_json:
            self.json(result.to_dict())
        elif self._wants_latex:
            self.text(result.latex())
        elif self.wants_table:
            self.table(sheet_of(result))
        else:
            # The warnings are on the screen already, but a saved summary must keep them.
            self.text(result.summary(warnings=not self.is_terminal))


def _without_plot(
    latex: Latex = False,
    json: options.Json = False,
    output: options.Output = None,
    force: options.Force = False,
) -> StatisticsDestination:
    return StatisticsDestination(None, latex, json, output, force)


Output = Annotated[StatisticsDestination, Group(_without_plot)]
OutputWithPlot = Annotated[StatisticsDestination, Group(StatisticsDestination)]
