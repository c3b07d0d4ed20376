"""Lay a module out by its template, and add the imports and the machinery that it uses."""

import ast
import dataclasses
import functools
import itertools
import textwrap
from collections.abc import Sequence
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.expressions import Kinds
from compartmentc.codegen.modules.functions import Functions, Mathematics, keyword_lines
from compartmentc.codegen.modules.peephole import tidy
from compartmentc.codegen.modules.runtime import defined_names, global_names, runtime
from compartmentc.diagnostics import Diagnostic
from compartmentc.diagnostics.messages import brief_lines
from compartmentc.model.dependencies import switch_parameters
from compartmentc.model.elements import indices_of, loops_over, selected
from compartmentc.model.expressions import (
    Add,
    Call,
    Expr,
    Label,
    Number,
    Product,
    Ref,
    Sum,
    names_in,
    walk,
)
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Let, Observation, Output
from compartmentc.symbolic import algebra
from compartmentc.symbolic import program as p
from compartmentc.symbolic.definitions import assignments, desugar, in_order
from compartmentc.symbolic.lowering import lower_model
from compartmentc.symbolic.program import Assign, Probe, Program, names_read, prune
from compartmentc.version import VERSION

if TYPE_CHECKING:
    from compartmentc.standalone.next_generation import Transmission

_TEMPLATES_OWN = ("MODEL", "STATES", "TRANSMISSION", "OBSERVED", "FREE")


def reserved_names() -> list[str]:
    return [*_TEMPLATES_OWN, *runtime().definitions, *runtime().imports]


def assemble(template: str, mathematics: Mathematics, **parts: Any) -> str:
    spec = mathematics.spec
    warnings = dict.fromkeys(brief_lines(x for x in spec.diagnostics if x.severity == "warning"))
    render = functools.partial(
        _environment().get_template(template).render,
        version=VERSION,
        title=layout.docstring_text(spec.title or f"The model {spec.name}"),
        warnings=[layout.docstring_text(f"Warning {each}.") for each in warnings],
        mathematics=mathematics,
        description=keyword_lines(mathematics.fields),
        kind="Simulation" if len(mathematics.bases) > 1 else [*mathematics.bases, "Integrator"][0],
        **parts,
    )
    skeleton = ast.parse(render(imports="", machinery=""))
    needed = runtime().closure(global_names(skeleton))
    own = {name for node in skeleton.body for name in defined_names(node)}
    if twice := own & needed & {*runtime().definitions, *runtime().imports}:
        raise RuntimeError(f"{template} and the runtime both define {min(twice)}")
    imports = runtime().import_lines(needed, mathematics.names.imports)
    return render(imports=imports, machinery=runtime().source(needed))


@functools.cache
def _environment() -> jinja2.Environment:
    folder = resources.files("compartmentc.templates")
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )


# MERGED
# The solver module.


def solver_module(
    spec: Spec, r0: "Transmission | None", cautions: Sequence[Diagnostic] = ()
) -> str:
    mathematics = Mathematics(spec, reserved_names())
    is_stated = r0 is not None and bool(spec.disease_free)
    if is_stated:
        mathematics.functions.append(_stated_disease_free(mathematics))
    return assemble(
        "solver.py.j2",
        mathematics,
        transmission=r0 and _transmission_lines(r0),
        cautions=[_in_pieces(f"{each.message} ({each.code})") for each in cautions],
        is_stated=is_stated,
        is_at_rest=r0 is not None and _rests_without_infection(spec, r0),
        example=layout.string(spec.state_names[0]) if len(spec.states[0].name) < 20 else "name",
    )


def _in_pieces(text: str) -> list[str]:
    """String literals, one for each line, that join to the text."""
    return [layout.string(x) for x in textwrap.wrap(text, 70, drop_whitespace=False)]


def _rests_without_infection(spec: Spec, transmission: "Transmission") -> bool:
    """Whether nothing at all moves when no one is infected, so no equilibrium need be sought."""
    emptied = set(transmission.zero_at_dfe.tolist())
    slices = spec.state_slices.items()
    zeros = {name for name, at in slices if emptied.issuperset(range(at.start, at.stop))}

    def vanishes(expr: Expr) -> bool:
        match expr:
            case Product():
                return any(map(vanishes, expr.factors))
            case Add():
                return all(map(vanishes, expr.terms))
            case Sum():
                return vanishes(expr.body)
        return isinstance(expr, Ref) and expr.name in zeros

    lets = {let.name: assignments(spec, let) for let in spec.lets}
    for name in in_order(lets):
        if all(vanishes(line.value) for line in lets[name]):
            zeros.add(name)
    is_plain = not (spec.variables or spec.infected or spec.infections or spec.disease_free)
    return is_plain and all(vanishes(flow.rate) for flow in spec.flows)


def _stated_disease_free(mathematics: Mathematics) -> str:
    """A function that lists every state's `disease_free` values, with NaN where it has none."""
    spec, clauses = mathematics.spec, [each.clause for each in mathematics.spec.disease_free]
    probes = [Probe(f"free'{k}", "series", x.value, x.loops) for k, x in enumerate(clauses)]
    program = lower_model(spec, outputs=False, probes=probes)
    stages, results, lines = tidy(program), [], []
    for state in spec.states:
        name, loops = f"{state.name}'free", loops_over(state.dimensions)
        program.arrays[name] = state.dimensions
        results.append(mathematics.names.of(name))
        own = [each.clause for each in spec.disease_free if each.name == state.name]
        if not own or loops:
            lines.append(Assign(Ref(name, indices_of(loops)), loops, algebra.NAN))
        lines += [Assign(Ref(name, x.subscripts), x.loops, desugar(x.value)) for x in own]

    known = {line.target.name for line in mathematics.program.stages["setup"]}
    lets = [x for x in stages["setup"] + stages["report"] if x.target.name not in known]
    lines = [*prune(lets, names_read(lines)), *lines]
    unused = mathematics.fields["unused"]
    mathematics.fields["unused"] = tuple(name for name in unused if name not in program.needed)
    writer = Functions(spec, mathematics.names, mathematics.constants, Kinds(spec, program, stages))
    summary = "The state at which R0 is taken. NaN stands for the initial, less infection."
    return writer.write("stated_disease_free", summary, lines, results)


def _transmission_lines(transmission: "Transmission") -> list[str]:
    lines = []
    for name, value in dataclasses.asdict(transmission).items():
        code = _array(value) if isinstance(value, np.ndarray) else str(value)
        lines += layout.argument(f"{name}=", code)
    return lines


def _array(numbers: np.ndarray) -> str:
    """Runs of equal or consecutive numbers are written short, so strata add little."""
    if not numbers.size:
        return "np.arange(0)"
    parts = []
    if numbers.dtype.kind == "f":
        for value, same in itertools.groupby(numbers.tolist()):
            count = len(list(same))
            parts.append(f"[{value!r}] * {count}" if count > 1 else repr(value))
        return f"np.r_[{', '.join(parts)}]"

    # A place with no home is -1, and those come in runs too.
    for _, run in itertools.groupby(enumerate(numbers.tolist()), _run_of):
        first, *rest = (number for _, number in run)
        if len(rest) < 2:
            parts += map(str, [first, *rest])
        else:
            parts.append(f"[-1] * {len(rest) + 1}" if first < 0 else f"{first}:{rest[-1] + 1}")
    return f"np.r_[{', '.join(parts)}]"


def _run_of(item: tuple[int, int]) -> int | None:
    place, number = item
    return None if number < 0 else number - place


# MERGED
# The fitting module.


def fitting_module(spec: Spec) -> str:
    probes = [probe for observation in spec.observations for probe in _probes(observation)]
    mathematics = Mathematics(spec, reserved_names(), probes)
    dispersions = [name for x in spec.observations for name in x.dispersion_names]
    mathematics.fields |= {
        "only_reported": _only_reported(spec, mathematics.program),
        "spreads": tuple(dict.fromkeys(dispersions)),
        "switches": _switches(spec),
        "unit": spec.clock.unit,
    }
    observed = [_observed(mathematics, observation) for observation in spec.observations]
    free = layout.data("FREE = ", _free(spec))
    likelihood = "SwitchingEstimator" if mathematics.fields["switches"] else "Estimator"
    return assemble("fit.py.j2", mathematics, observed=observed, free=free, likelihood=likelihood)


def _switches(spec: Spec) -> dict[str, str]:
    every, timed, times = switch_parameters(spec)
    return {x: "time" if x in times else "timed" if x in timed else "level" for x in sorted(every)}


def _probes(observation: Observation) -> list[Probe]:
    roles = zip(observation.distribution.argument_names, observation.arguments, strict=False)
    return [Probe(f"{observation.name}'{r}", "series", x, observation.loops) for r, x in roles]


def _observed(mathematics: Mathematics, observation: Observation) -> list[str]:
    formulas = _formulas_behind(mathematics.spec, observation)
    calls = (node for formula in formulas for node in walk(formula) if isinstance(node, Call))
    widths = [x for call in calls if call.function == "incidence" for x in call.arguments[1:]]
    numbers = [width for width in widths if isinstance(width, Number)]
    fields = {
        "arguments": tuple(mathematics.names.of(probe.name) for probe in _probes(observation)),
        "period": max((width.value for width in numbers), default=0),
        # A width that the user did not spell out was taken from the step.
        "counts_by_step": not all(width.text for width in numbers),
    }
    indent = 2 * layout.INDENT
    family = f"{indent}family={type(observation.distribution).__name__}(),"
    name = keyword_lines({"name": observation.name}, indent)
    return [*name, family, *keyword_lines(fields, indent)]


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
