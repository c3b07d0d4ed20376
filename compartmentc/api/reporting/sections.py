"""The one list of sections that both formats show. None can fail the others."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from compartmentc.api.fitting import Fit, fit_model
from compartmentc.api.remarks import announce, held_back
from compartmentc.api.reporting import model_parts, result_parts
from compartmentc.api.reporting.record import record
from compartmentc.api.reporting.subject import Subject
from compartmentc.codegen.equations.document import say
from compartmentc.diagnostics import CompartmentcError, Diagnostic, listing
from compartmentc.inference.problem import Problem
from compartmentc.report.document.blocks import Block, Notice, Report, Section, notice_of

_BEFORE_THE_FIT = {
    "Flow diagram": model_parts.diagram,
    "Equations": model_parts.equations,
    "Parameters": model_parts.parameters,
    "Basic reproduction number": result_parts.reproduction,
    "Equilibria": result_parts.equilibria,
    "Trajectories": result_parts.trajectories,
    "Scenarios": result_parts.scenarios,
}
_FIT = "Fit to data"


def report_on(subject: Subject, problem: Problem | None) -> Report:
    """The fit is made first, since the other sections use its estimates."""
    fits: list[Fit] = []

    def fitting(subject: Subject) -> Iterator[Block]:
        if problem is None:
            yield say("No data were given, so nothing was fitted.")
            return
        fits.append(fit_model(problem, profile=bool(subject.fitting.get("profile"))))
        yield from result_parts.fit(replace(subject, fit=fits[0]))

    fitted = _section(_FIT, fitting, subject)
    subject = replace(subject, fit=fits[0]) if fits else subject
    sections = [_section(title, part, subject) for title, part in _BEFORE_THE_FIT.items()]
    sections += [fitted, _section("How to repeat this", record, subject)]
    spec = subject.spec
    return Report(spec, spec.title or spec.name, list(_opening(subject)), sections)


def _section(title: str, part: Callable[[Subject], Iterable[Block]], subject: Subject) -> Section:
    """Warnings go above the numbers that they qualify. A failure keeps what came before it."""
    blocks: list[Block] = []
    failures: tuple[Diagnostic, ...] = ()
    with held_back() as heard:
        try:
            for block in part(subject):
                blocks.append(block)
        except CompartmentcError as error:
            failures = error.diagnostics
        except Exception as error:
            if os.environ.get("COMPARTMENTC_TRACEBACK"):
                raise
            message = f"this is a fault in compartmentc: {type(error).__name__}: {error}"
            failures = (Diagnostic("E509", message),)

    remarks = list(dict.fromkeys(heard))
    warnings = [each for each in remarks if each.severity == "warning"]
    notes = [each for each in remarks if each.severity == "note"]
    announce(warnings)
    for each in failures[:1]:
        message = f"the section '{title}' is incomplete: {each.message} ({each.code})"
        announce([Diagnostic("W560", message, hint=each.hint)])
    return Section(
        title, [*map(notice_of, warnings), *blocks, *map(notice_of, [*notes, *failures])]
    )


def _opening(subject: Subject) -> Iterator[Block]:
    """Whose values these are, and what casts doubt on all of them."""
    spec, fit = subject.spec, subject.fit
    fixed = [name for name in subject.given if name not in subject.estimates]
    changes = [
        spec.adopted and f"saved values for {listing(spec.adopted)}",
        subject.scenario and f"the scenario {subject.scenario}",
        fixed and f"the values set for {listing(fixed)}",
        fit and f"the estimates of {listing(fit.estimates)} from the data",
    ]
    added = ", then ".join(each for each in changes if isinstance(each, str))
    yield say(f"The results use the model's own values{', replaced by ' * bool(added)}{added}.")

    if fit and fit.warnings:
        codes = listing(dict.fromkeys(each.code for each in fit.warnings))
        text = f"the fit has warnings ({codes}), which hold for every result. See '{_FIT}'."
        yield Notice("warning", "Warning:", [text])
    elif subject.data is not None and not fit:
        text = f"the fit failed, so no result rests on the data. See '{_FIT}'."
        yield Notice("warning", "Warning:", [text])
    yield from map(notice_of, (*spec.diagnostics, *spec.doubts))
