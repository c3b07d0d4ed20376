"""The fitting module."""

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.assembly import assemble, reserved_names
from compartmentc.codegen.modules.description import keyword_lines
from compartmentc.codegen.modules.mathematics import Mathematics
from compartmentc.model.elements import selected
from compartmentc.model.expressions import Call, Expr, Label, Number, Ref
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Observation, Output
from compartmentc.model.switching import switching_of
from compartmentc.model.trees import names_in, walk
from compartmentc.symbolic import program as p
from compartmentc.symbolic.program import Probe, Program

_ARGUMENTS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sdlog"),
    "poisson": ("mean",),
    "negbin": ("mean", "size"),
    "binomial": ("n", "p"),
}


def fitting_module(spec: Spec) -> str:
    probes = [probe for observation in spec.observations for probe in _probes(observation)]
    mathematics = Mathematics(spec, reserved_names(), probes)
    spreads = [
        x.arguments[-1] for x in spec.observations if x.family != "binomial" and x.arguments[1:]
    ]
    mathematics.fields |= {
        "only_reported": _only_reported(spec, mathematics.program),
        "spreads": tuple(dict.fromkeys(x.name for x in spreads if isinstance(x, Ref))),
        "switches": _switches(spec),
        "unit": spec.clock.unit,
    }
    observed = [_observed(mathematics, observation) for observation in spec.observations]
    free = layout.data("FREE = ", _free(spec))
    likelihood = "SwitchingLikelihood" if mathematics.fields["switches"] else "Likelihood"
    return assemble("fit.py.j2", mathematics, observed=observed, free=free, likelihood=likelihood)


def _switches(spec: Spec) -> dict[str, str]:
    every, timed, times = switching_of(spec)
    return {x: "time" if x in times else "timed" if x in timed else "level" for x in sorted(every)}


def _probes(observation: Observation) -> list[Probe]:
    roles = zip(_ARGUMENTS[observation.family], observation.arguments, strict=False)
    return [Probe(f"{observation.name}'{r}", "series", x, observation.loops) for r, x in roles]


def _observed(mathematics: Mathematics, observation: Observation) -> list[str]:
    formulas = _formulas_behind(mathematics.spec, observation)
    calls = (node for formula in formulas for node in walk(formula) if isinstance(node, Call))
    widths = [x for call in calls if call.function == "incidence" for x in call.arguments[1:]]
    numbers = [width for width in widths if isinstance(width, Number)]
    fields = {
        "name": observation.name,
        "family": observation.family,
        "arguments": tuple(mathematics.names.of(probe.name) for probe in _probes(observation)),
        "period": max((width.value for width in numbers), default=0),
        # A width that the user did not spell out was taken from the step.
        "counts_by_step": not all(width.text for width in numbers),
    }
    return keyword_lines(fields, 2 * layout.INDENT)


def _formulas_behind(spec: Spec, observation: Observation) -> list[Expr]:
    formulas = list(observation.arguments)
    unread = {x.name: x for x in spec.quantities.values() if isinstance(x, Let | Output)}
    for formula in formulas:
        for name in unread.keys() & names_in(formula):
            formulas.extend(clause.value for clause in unread.pop(name).clauses)
    return formulas


def _only_reported(spec: Spec, program: Program) -> tuple[str, ...]:
    """The parameters that have no effect on the states."""
    running = [program.stages[stage] for stage in ("decide", "rates", "guards", "jump")]
    wanted = {*p.names_read(*running), *program.states, p.START}
    moving = {line.target.name for line in p.prune(program.stages["setup"], wanted)}
    return tuple(each.name for each in spec.parameters if each.name not in moving)


def _free(spec: Spec) -> list[str]:
    free = []
    for selection in spec.fitted:
        if any(isinstance(x, Label) for x in selection.subscripts):
            names = spec.element_names(selection.name, spec.quantities[selection.name].dimensions)
            free += [names[place] for place in selected(spec, selection)]
        else:
            free.append(selection.name)
    return free
