"""The sections that are read off the model: its diagram, equations and parameters."""

from collections.abc import Iterator

from compartmentc.api.reporting.subject import Subject
from compartmentc.codegen.equations import document as d
from compartmentc.codegen.equations import model_sections
from compartmentc.codegen.equations.legend import legend_sections
from compartmentc.codegen.equations.system import System
from compartmentc.diagnostics import listing
from compartmentc.report.document.blocks import Block, Drawing, Heading


def diagram(subject: Subject) -> Iterator[Block]:
    caption = "The compartments, and the flows between them."
    chart = subject.model.diagram(title=False)
    yield Drawing(caption, chart.svg() if subject.is_page else chart.tikz())


def equations(subject: Subject) -> Iterator[Block]:
    dynamics, *others = model_sections.sections(System(subject.shown))
    yield from dynamics.blocks
    for section in others:
        if section.blocks:
            yield Heading(section.title)
            yield from section.blocks


def parameters(subject: Subject) -> Iterator[Block]:
    symbols, values = legend_sections(subject.shown)
    yield from values.blocks or [d.say("The model has no parameters.")]
    if subject.estimates:
        yield d.say(f"Estimated from the data: {listing(subject.estimates, 30)}.")
    if symbols.blocks:
        yield Heading("Other symbols")
        yield from symbols.blocks
