from typing import Annotated

from typer import Option

from compartmentc.api.arguments import path_of
from compartmentc.cli import options
from compartmentc.cli.destination import draw_without_windows
from compartmentc.cli.streams import show, tell
from compartmentc.diagnostics import refuse


def diagram(
    model: options.Model,
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="FILE", help="A .svg, .png, .pdf, .dot, .mmd or .tex."),
    ] = None,
    format: Annotated[
        str | None,
        Option(
            metavar="NAME", help="svg, png, pdf, dot, mermaid or tikz. Else the file's, or dot."
        ),
    ] = None,
    expand: Annotated[
        list[str] | None,
        Option(
            metavar="NAMES", help="The dimensions whose strata each get a box, or all, or none."
        ),
    ] = None,
    labels: Annotated[
        str | None,
        Option(metavar="KIND", help="What the arrows carry: rates, per-head, names or none."),
    ] = None,
    no_title: Annotated[bool, Option("--no-title", help="Leave the title to a caption.")] = False,
    force: options.Force = False,
) -> None:
    """Draw the compartments and flows."""
    from compartmentc.api.diagram import content_of, format_of

    file = None if output in (None, "-") else path_of("--output", output)
    format = format_of(file, format)
    if file is None and format in ("png", "pdf"):
        raise refuse("E551", f"a {format} cannot be printed", hint=f"Add -o diagram.{format}.")

    draw_without_windows()
    drawn = model.diagram(expand=options.joined(expand), labels=labels, title=not no_title)
    if file is None:
        show([str(content_of(drawn, format))])
    else:
        tell(f"Wrote {drawn.save(file, format=format, force=force)}")
