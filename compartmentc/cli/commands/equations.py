from typing import Annotated

from typer import Option

from compartmentc.cli.destination import Destination
from compartmentc.cli.options import Force, Model, Output


def equations(
    model: Model,
    latex: Annotated[bool, Option("--latex", help="Give LaTeX to paste into a paper.")] = False,
    document: Annotated[bool, Option("--document", help="Give a whole LaTeX document.")] = False,
    jacobian: Annotated[bool, Option("--jacobian", help="Add the Jacobian.")] = False,
    sensitivities: Annotated[
        bool, Option("--sensitivities", help="Add the sensitivity equations.")
    ] = False,
    output: Output = None,
    force: Force = False,
) -> None:
    """Print the differential equations, as text or LaTeX."""
    destination = Destination(output, force, latex=latex or document)
    if destination.wants_latex:
        text = model.latex(document=document, jacobian=jacobian, sensitivities=sensitivities)
    else:
        text = model.equations(jacobian=jacobian, sensitivities=sensitivities)
    destination.text(text)
