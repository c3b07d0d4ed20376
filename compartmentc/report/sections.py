"""The one list of sections that both formats show. None can fail the others."""

import hashlib
import json
import math
import os
import platform
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from compartmentc.arguments import name_list
from compartmentc.codegen.equations import document
from compartmentc.codegen.equations.document import paragraph, rounded
from compartmentc.codegen.equations.sections import legend_sections, model_sections
from compartmentc.codegen.equations.system import EquationSystem
from compartmentc.codegen.notation import marks
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import CompartmentcError, Diagnostic, listing
from compartmentc.diagnostics.emit import announce, capture_diagnostics
from compartmentc.equilibria.result import equilibrium_remarks, verdict_on
from compartmentc.inference.fit import Fit, fit_model
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.result import estimate_row
from compartmentc.inference.with_params import with_params
from compartmentc.model import expressions
from compartmentc.model.expressions import Expr
from compartmentc.model.spec import Spec, with_scenario
from compartmentc.model.statements import Quantity, Setting
from compartmentc.report.blocks import (
    Block,
    Drawing,
    Heading,
    Listing,
    Notice,
    Report,
    Section,
    figure_of,
    notice_of,
)
from compartmentc.results.data_summary import locate_data
from compartmentc.standalone.multistart import DEFAULT_STARTS
from compartmentc.version import VERSION

if TYPE_CHECKING:
    from compartmentc.api.model import Model


# MERGED
# What a report is about: a model, the values that it is given, and perhaps a fit.

Settable = TypeVar("Settable", bound=Quantity)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """`given` is `params` by element, and `fitting` the options that came with `data`."""

    model: "Model"
    given: Mapping[str, float]
    scenario: str | None
    until: Any
    is_page: bool
    data: Any = None
    fitting: Mapping[str, Any] = field(default_factory=dict)
    fit: "Fit | None" = None

    @property
    def spec(self) -> Spec:
        return self.model._spec

    @property
    def estimates(self) -> dict[str, float]:
        return self.fit.estimates if self.fit else {}

    @property
    def values(self) -> dict[str, float]:
        """What was set for an estimated parameter was only a first guess."""
        return {**self.given, **self.estimates}

    @cached_property
    def shown(self) -> Spec:
        """The model as if the values in force had been written into it."""
        with capture_diagnostics():
            spec = with_params(with_scenario(self.spec, self.scenario), self.values)
        return replace(
            spec,
            parameters=tuple(map(_in_force, spec.parameters)),
            compartments=tuple(map(_in_force, spec.compartments)),
            variables=tuple(map(_in_force, spec.variables)),
        )


def _in_force(quantity: Settable) -> Settable:
    """Without the lines that a later one replaces whole."""
    clauses, size = quantity.clauses, len(quantity.dimensions)
    whole = [place for place, each in enumerate(clauses) if len(each.loops) == size]
    return replace(quantity, clauses=clauses[max(whole, default=0) :])


# MERGED
# The sections that are read off the model: its diagram, equations and parameters.


def diagram(subject: Subject) -> Iterator[Block]:
    caption = "The compartments, and the flows between them."
    chart = subject.model.diagram(title=False)
    yield Drawing(caption, chart.svg() if subject.is_page else chart.tikz())


def equations(subject: Subject) -> Iterator[Block]:
    dynamics, *others = model_sections(EquationSystem(subject.shown))
    yield from dynamics.blocks
    for section in others:
        if section.blocks:
            yield Heading(section.title)
            yield from section.blocks


def parameters(subject: Subject) -> Iterator[Block]:
    symbols, values = legend_sections(subject.shown)
    yield from values.blocks or [document.paragraph("The model has no parameters.")]
    if subject.estimates:
        yield document.paragraph(f"Estimated from the data: {listing(subject.estimates, 30)}.")
    if symbols.blocks:
        yield Heading("Other symbols")
        yield from symbols.blocks


# MERGED
# Numbers and rows as a report's tables show them.

_MOST_ROWS = 60

Cell = str | float | Expr


def table(
    headings: Sequence[str], rows: Sequence[Sequence[Cell]], rest: str
) -> Iterator[document.Block]:
    """A long table is cut, and `rest` names the command that gives all of it."""
    yield from document.compact_table(
        headings, [list(map(_phrase, row)) for row in rows[:_MOST_ROWS]]
    )
    if len(rows) > _MOST_ROWS:
        yield document.paragraph(
            f"These are {_MOST_ROWS} of {len(rows):,} rows. '{rest}' gives them all."
        )


def number(value: float) -> Expr:
    return rounded(round(value) if 1e6 <= abs(value) < 1e12 else value, 7)


def _phrase(cell: Cell) -> document.Phrase:
    if isinstance(cell, float | int):
        return ("undefined" if math.isnan(cell) else number(cell),)
    return (cell,)


# MERGED
# The sections that are worked out. Each is the call that its own command makes.

_OPTIONS_ACROSS = 4
_ESTIMATES = ("Estimate", "Standard error", "95% interval", "Remark")


def reproduction(subject: Subject) -> Iterator[Block]:
    result = subject.model.r0(subject.values, scenario=subject.scenario)
    yield document.Display([_equation(expressions.Call("R0"), result._expr, result.value)])
    if result._consequences:
        yield document.paragraph(" ".join(result._consequences))
    yield Heading("Assumptions")
    yield from map(document.paragraph, result.assumptions)


def equilibria(subject: Subject) -> Iterator[Block]:
    result = subject.model.equilibria(subject.values, scenario=subject.scenario)
    found = result._found
    yield from map(document.paragraph, [*verdict_on(found), *result.assumptions])
    parts = zip(result._headings(), result, found.rests, found.closed_forms, strict=True)
    for heading, each, rest, form in parts:
        yield Heading(heading)
        if form.expressions:
            states = _states(subject.spec)
            lines = form.expressions.items()
            yield document.Display([_equation(states[x], y, each.state.get(x)) for x, y in lines])
        elif each.state:
            yield from table(("State", "Value"), list(each.state.items()), "equilibria -o FILE.csv")
        else:
            yield document.paragraph(
                "It has no closed form, and the model lacks the values for numbers."
            )
        if remarks := equilibrium_remarks(found, rest, each.growing):
            yield document.paragraph(" ".join(remarks))


def trajectories(subject: Subject) -> Iterator[Block]:
    model, values, scenario = subject.model, subject.values, subject.scenario
    run = model.simulate(values, scenario=scenario, until=subject.until)
    caption = "The solution of the equations."
    yield figure_of(run.plot(), "trajectories", caption, subject.is_page)
    if model.measures:
        yield Heading("Measures")
        measures = model.measure(values, scenario=scenario, until=subject.until).to_dict()
        rows = [(name, np.nan if value is None else value) for name, value in measures.items()]
        yield from table(("Measure", "Value"), rows, "measure")


def scenarios(subject: Subject) -> Iterator[Block]:
    spec, model = subject.spec, subject.model
    if not spec.scenarios:
        yield document.paragraph("The model has no scenarios.")
        return
    rows = [
        (x.name, ", ".join(_setting(spec, each) for each in x.settings), x.description)
        for x in spec.scenarios
    ]
    yield from table(("Scenario", "What it sets", "Description"), rows, "compare")
    if subject.scenario:
        yield document.paragraph("The baseline here is the model with no scenario.")
    if not spec.measures:
        yield document.paragraph("The model has no measures, so the scenarios are compared by R0.")

    # A scenario wins over an estimate, as it does over a saved fit.
    fitted = model.with_params(subject.estimates) if subject.estimates else model
    fixed = {name: x for name, x in subject.given.items() if name not in subject.estimates}
    result = fitted.compare(fixed, measures=model.measures or "R0", until=subject.until)
    names, found = result._data.columns.names, result._data.paired
    for heading, options, values in (
        ("Measures", result.options, found.values),
        ("Differences from the baseline", result.options[1:], found.differences[1:]),
    ):
        yield Heading(heading)
        for first in range(0, len(options), _OPTIONS_ACROSS):
            some = slice(first, first + _OPTIONS_ACROSS)
            cells = list(zip(names, *values[some].tolist(), strict=True))
            yield from table(("Measure", *options[some]), cells, "compare")
    yield figure_of(result.plot(), "scenarios", "The scenarios side by side.", subject.is_page)


def fit(subject: Subject) -> Iterator[Block]:
    result = subject.fit
    assert result is not None
    rows = []
    for name, value in result.estimates.items():
        profile = result.profiles.get(name)
        kind = ["profile", profile.remark] if profile else ["Wald"]
        error, interval = result.standard_errors[name], result.intervals[name]
        rows.append(
            estimate_row(name, value, error, interval, [*kind, result._remarks.get(name, "")])
        )
    yield from table(("Parameter", *_ESTIMATES), rows, "fit")
    yield document.paragraph(
        f"Maximum likelihood on {result.points} values in {len(result._series)} series: "
        f"log-likelihood {result.loglik:.3f}, AIC {result.aic:.2f}, BIC {result.bic:.2f}, "
        f"sum of squares {result.sse:.7g}."
    )
    yield figure_of(result.plot(), "fit", "The data and the fitted curves.", subject.is_page)

    yield Heading("Residuals")
    checks = [(x.name, x.residuals.verdict()) for x in result._series]
    yield from table(("Series", "Verdict"), checks, "fit --json")
    caption = "Quantile residuals over time, and against the normal distribution."
    yield figure_of(result.plot_residuals(), "residuals", caption, subject.is_page)

    if result.measures:
        yield Heading("What follows from the estimates")
        rows = []
        for name, x in result.measures.items():
            kind = ["profile" if name in result.profiles else "delta method"] * bool(x.interval)
            rows.append(estimate_row(name, x.estimate, x.se, x.interval, [*kind, x.remark]))
        yield from table(("Measure", *_ESTIMATES), rows, "fit --json")


def _equation(
    left: expressions.Expr, formula: expressions.Expr | None, value: float | None
) -> document.Equation:
    if formula is None:
        assert value is not None
        return document.Equation(left, number(value))
    if value is None or isinstance(formula, expressions.Number):
        return document.Equation(left, formula)
    return document.Equation(left, marks.equality(formula, number(value)))


def _states(spec: Spec) -> dict[str, expressions.Ref]:
    symbols = (
        expressions.Ref(
            state.name,
            tuple(
                expressions.Label(at, spec.dimensions[name].labels[at])
                for name, at in zip(state.dimensions, index, strict=True)
            ),
        )
        for state in spec.states
        for index in np.ndindex(spec.shape(state.dimensions))
    )
    return dict(zip(spec.state_names, symbols, strict=True))


def _setting(spec: Spec, setting: Setting) -> str:
    target, value = expressions.Ref(setting.name, setting.clause.subscripts), setting.clause.value
    if isinstance(value, expressions.Values) and not value.file:
        return f"{plain_text(target, spec)} = {value.numbers.tolist()}"
    return f"{plain_text(target, spec)} = {plain_text(value, spec)}"


# MERGED
# The last section: all that a reader needs to get the same numbers.

_LIBRARIES = ("numpy", "scipy", "sympy", "numba", "llvmlite", "pandas", "matplotlib")


def record(subject: Subject) -> Iterator[Block]:
    spec = subject.spec
    yield document.paragraph("With the files below, and any tables that the model names, run:")
    yield Listing(shlex.join(_command(subject)))
    yield Heading(f"The model, {spec.name}.cm")
    yield Listing(spec.text)
    if spec.adopted:
        yield Heading("The values taken from --params, values.json")
        yield Listing(json.dumps(spec.adopted, ensure_ascii=False))
    if subject.given:
        yield Heading("The values given by --set")
        yield Listing(", ".join(f"{name} = {x!r}" for name, x in subject.given.items()))
    if subject.estimates:
        yield Heading("The estimates in full")
        yield Listing(json.dumps(subject.estimates, ensure_ascii=False))
    if subject.data is not None:
        yield Heading("The data")
        yield from _data(subject)

    yield Heading("Seeds and versions")
    seeds = "The searches use fixed seeds, so there is none to pass."
    if subject.fit:
        seeds += f" The fit uses {DEFAULT_STARTS} starts, and more while its best is in doubt."
    yield document.paragraph(seeds)
    yield document.paragraph(
        f"{', '.join(_versions())}, on {platform.system()} {platform.machine()}."
    )


def _command(subject: Subject) -> Iterator[str]:
    yield from ("compartmentc", "report", f"{subject.spec.name}.cm")
    options = {
        "params": "values.json" if subject.spec.adopted else None,
        "scenario": subject.scenario,
        "set": subject.given,
        "until": subject.until,
        "data": None if subject.data is None else _data_name(subject),
        **subject.fitting,
    }
    for name, value in options.items():
        option = f"--{name.replace('_', '-')}"
        if isinstance(value, Mapping):
            yield from (word for key in value for word in (option, f"{key}={value[key]}"))
        elif value is True:
            yield option
        elif value is not None:
            yield from (option, ",".join(name_list(name, value)) if name == "free" else str(value))
    yield from ("-o", "report.html" if subject.is_page else "appendix.tex")


def _data_name(subject: Subject) -> str:
    return Path(subject.data).name if isinstance(subject.data, str | os.PathLike) else "data.csv"


def _data(subject: Subject) -> Iterator[Block]:
    """The data may be private, so they are identified and not copied."""
    if not isinstance(subject.data, str | os.PathLike):
        yield document.paragraph(
            "They came from a table in memory, for which data.csv stands above."
        )
    elif os.path.isfile(path := locate_data(subject.data)):
        with open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        yield document.paragraph(f"They are in {_data_name(subject)}, whose SHA-256 is:")
        yield Listing(digest)
    else:
        yield document.paragraph("They came through a pipe, so there is no checksum.")


def _versions() -> Iterator[str]:
    yield f"compartmentc {VERSION}"
    yield f"Python {platform.python_version()}"
    for name in _LIBRARIES:
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            yield f"{name} of unknown version"


# MERGED

_BEFORE_THE_FIT = {
    "Flow diagram": diagram,
    "Equations": equations,
    "Parameters": parameters,
    "Basic reproduction number": reproduction,
    "Equilibria": equilibria,
    "Trajectories": trajectories,
    "Scenarios": scenarios,
}
_FIT = "Fit to data"


def report_on(subject: Subject, problem: FitProblem | None) -> Report:
    """The fit is made first, since the other sections use its estimates."""
    fits: list[Fit] = []

    def fitting(subject: Subject) -> Iterator[Block]:
        if problem is None:
            yield paragraph("No data were given, so nothing was fitted.")
            return
        fits.append(fit_model(problem, profile=bool(subject.fitting.get("profile"))))
        yield from fit(replace(subject, fit=fits[0]))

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
    with capture_diagnostics() as heard:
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
    yield paragraph(
        f"The results use the model's own values{', replaced by ' * bool(added)}{added}."
    )

    if fit and fit.warnings:
        codes = listing(dict.fromkeys(each.code for each in fit.warnings))
        text = f"the fit has warnings ({codes}), which hold for every result. See '{_FIT}'."
        yield Notice("warning", "Warning:", [text])
    elif subject.data is not None and not fit:
        text = f"the fit failed, so no result rests on the data. See '{_FIT}'."
        yield Notice("warning", "Warning:", [text])
    yield from map(notice_of, (*spec.diagnostics, *spec.fit_warnings))
