"""Check what was asked for, so that no work is done in vain, then write the report's files."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from compartmentc.diagnostics import listing, refuse
from compartmentc.engine.overrides import Slots, as_number
from compartmentc.files import check_destination, write_file
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.saved_fits import named_values
from compartmentc.report.blocks import Figure
from compartmentc.report.html import as_page
from compartmentc.report.latex import as_supplement, figure_file
from compartmentc.report.sections import Subject, report_on

if TYPE_CHECKING:
    from compartmentc.api.model import Model

_IS_PAGE = {".html": True, ".htm": True, ".tex": False}


def write_report(
    model: "Model",
    path: Path,
    params: Mapping[str, Any] | None,
    scenario: str | None,
    until: Any,
    data: Any,
    fitting: Mapping[str, Any],
    force: bool,
) -> list[Path]:
    is_page = _IS_PAGE.get(path.suffix.lower())
    if is_page is None:
        hint = "End its name with .html for a web page, or .tex for a paper's supplement."
        raise refuse("E561", f"cannot write a report as '{path}'", hint=hint)
    check_destination(path, force)
    slots = Slots(model._under(scenario))
    if until is not None:
        as_number(slots.spec, until, "until")

    subject = Subject(
        model=model,
        given=named_values(slots, slots.overrides(params)),
        scenario=scenario,
        until=until,
        is_page=is_page,
        data=data,
        fitting={name: x for name, x in fitting.items() if x is not None and x is not False},
    )
    report = report_on(subject, _problem(subject))

    files: dict[Path, str | bytes] = {}
    if not is_page:
        figures = (x for each in report.sections for x in each.blocks if isinstance(x, Figure))
        files = {path.with_name(figure_file(path.stem, x.name)): x.content for x in figures}
    files[path] = as_page(report) if is_page else as_supplement(report, path.stem)
    for file in files:
        check_destination(file, force)
    for file, content in files.items():
        write_file(file, [content], force)
    return [path, *(file for file in files if file != path)]


def _problem(subject: Subject) -> FitProblem | None:
    """Data that cannot be read or matched are a mistake in the call, not a gap in the report."""
    options = dict(subject.fitting)
    if subject.data is None:
        if options:
            message = f"there are no data for {listing(options)} to apply to"
            raise refuse("E562", message, hint="Add --data FILE, or data=... in Python.")
        return None
    options.pop("profile", None)
    free, column, time, where = (
        options.pop(name, None) for name in ("free", "column", "time_column", "where")
    )
    return subject.model._problem(
        subject.data, subject.given, subject.scenario, free, column, time, where, options
    )
