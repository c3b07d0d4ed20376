from typing import Annotated

from typer import Option

from compartmentc.cli import options
from compartmentc.cli.data_options import Matching
from compartmentc.cli.destination import draw_without_windows
from compartmentc.cli.streams import tell


def report(
    model: options.Model,
    matching: Matching,
    output: Annotated[
        str,
        Option("--output", "-o", metavar="FILE", help="A web page, .html, or a supplement, .tex."),
    ],
    data: Annotated[
        str | None, Option(metavar="FILE", help="Fit these data, and use the estimates throughout.")
    ] = None,
    profile: Annotated[
        bool, Option("--profile", help="Give the fit profile-likelihood intervals.")
    ] = False,
    until: options.Until = None,
    force: options.Force = False,
) -> None:
    """Write the model and its results as one web page, or as a LaTeX supplement."""
    draw_without_windows()
    paths = model.report(output, data=data, profile=profile, until=until, force=force, **matching)
    for path in paths:
        tell(f"Wrote {path}")
