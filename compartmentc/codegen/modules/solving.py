"""The solver module."""

import dataclasses
import itertools
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.assembly import assemble, reserved_names
from compartmentc.codegen.modules.functions import Functions
from compartmentc.codegen.modules.kinds import Kinds
from compartmentc.codegen.modules.mathematics import Mathematics
from compartmentc.codegen.modules.tidying import tidy
from compartmentc.diagnostics import Diagnostic
from compartmentc.model.elements import each_of, loops_over
from compartmentc.model.expressions import Add, Expr, Product, Ref, Sum
from compartmentc.model.spec import Spec
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.definitions import assignments, in_order, without_filters
from compartmentc.symbolic.derivation import derive
from compartmentc.symbolic.program import Assign, Probe, names_read, prune

if TYPE_CHECKING:
    from compartmentc.standalone.next_generation import Transmission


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
    emptied = set(transmission.emptied.tolist())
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
    program = derive(spec, outputs=False, probes=probes)
    stages, results, lines = tidy(program), [], []
    for state in spec.states:
        name, loops = f"{state.name}'free", loops_over(state.dimensions)
        program.arrays[name] = state.dimensions
        results.append(mathematics.names.of(name))
        own = [each.clause for each in spec.disease_free if each.name == state.name]
        if not own or loops:
            lines.append(Assign(Ref(name, each_of(loops)), loops, a.UNDEFINED))
        lines += [Assign(Ref(name, x.subscripts), x.loops, without_filters(x.value)) for x in own]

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
