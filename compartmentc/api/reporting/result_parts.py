"""The sections that are worked out. Each is the call that its own command makes."""

from collections.abc import Iterator

import numpy as np

from compartmentc.api.reporting.subject import Subject
from compartmentc.api.reporting.tables import number, table
from compartmentc.codegen.equations import document as d
from compartmentc.codegen.notation import marks
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.inference.result_text import estimate_row
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Setting
from compartmentc.report.document.blocks import Block, Heading
from compartmentc.report.document.figures import figure_of
from compartmentc.report.equilibrium_text import equilibrium_remarks, verdict_on

_OPTIONS_ACROSS = 4
_ESTIMATES = ("Estimate", "Standard error", "95% interval", "Remark")


def reproduction(subject: Subject) -> Iterator[Block]:
    result = subject.model.r0(subject.values, scenario=subject.scenario)
    yield d.Display([_equation(e.Call("R0"), result._expr, result.value)])
    if result._consequences:
        yield d.say(" ".join(result._consequences))
    yield Heading("Assumptions")
    yield from map(d.say, result.assumptions)


def equilibria(subject: Subject) -> Iterator[Block]:
    result = subject.model.equilibria(subject.values, scenario=subject.scenario)
    found = result._found
    yield from map(d.say, [*verdict_on(found), *result.assumptions])
    parts = zip(result._headings(), result, found.rests, found.closed_forms, strict=True)
    for heading, each, rest, form in parts:
        yield Heading(heading)
        if form.expressions:
            states = _states(subject.spec)
            lines = form.expressions.items()
            yield d.Display([_equation(states[x], y, each.state.get(x)) for x, y in lines])
        elif each.state:
            yield from table(("State", "Value"), list(each.state.items()), "equilibria -o FILE.csv")
        else:
            yield d.say("It has no closed form, and the model lacks the values for numbers.")
        if remarks := equilibrium_remarks(found, rest, each.growing):
            yield d.say(" ".join(remarks))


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
        yield d.say("The model has no scenarios.")
        return
    rows = [
        (x.name, ", ".join(_setting(spec, each) for each in x.settings), x.description)
        for x in spec.scenarios
    ]
    yield from table(("Scenario", "What it sets", "Description"), rows, "compare")
    if subject.scenario:
        yield d.say("The baseline here is the model with no scenario.")
    if not spec.measures:
        yield d.say("The model has no measures, so the scenarios are compared by R0.")

    # A scenario wins over an estimate, as it does over a saved fit.
    fitted = model.with_params(subject.estimates) if subject.estimates else model
    fixed = {name: x for name, x in subject.given.items() if name not in subject.estimates}
    result = fitted.compare(fixed, measures=model.measures or "R0", until=subject.until)
    names, found = result._compared.columns.names, result._compared.found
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
    yield d.say(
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


def _equation(left: e.Expr, formula: e.Expr | None, value: float | None) -> d.Equation:
    if formula is None:
        assert value is not None
        return d.Equation(left, number(value))
    if value is None or isinstance(formula, e.Number):
        return d.Equation(left, formula)
    return d.Equation(left, marks.equality(formula, number(value)))


def _states(spec: Spec) -> dict[str, e.Ref]:
    symbols = (
        e.Ref(
            state.name,
            tuple(
                e.Label(at, spec.dimensions[name].labels[at])
                for name, at in zip(state.dimensions, index, strict=True)
            ),
        )
        for state in spec.states
        for index in np.ndindex(spec.shape(state.dimensions))
    )
    return dict(zip(spec.state_names, symbols, strict=True))


def _setting(spec: Spec, setting: Setting) -> str:
    target, value = e.Ref(setting.name, setting.clause.subscripts), setting.clause.value
    if isinstance(value, e.Values) and not value.file:
        return f"{plain_text(target, spec)} = {value.numbers.tolist()}"
    return f"{plain_text(target, spec)} = {plain_text(value, spec)}"
