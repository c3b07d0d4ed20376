"""A model as equations with names on the left, ready to be shown or differentiated."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from graphlib import TopologicalSorter

import numpy as np

from compartmentc.codegen.equations import indices as ix
from compartmentc.codegen.equations.document import Equation
from compartmentc.codegen.equations.net_changes import filters, net_changes
from compartmentc.codegen.equations.numbers import rounded, summary
from compartmentc.codegen.notation import marks
from compartmentc.codegen.notation.symbols import dimension_letters
from compartmentc.model import expressions as e
from compartmentc.model import statements as s
from compartmentc.model.elements import each_of, loops_over
from compartmentc.model.spec import Spec
from compartmentc.model.trees import map_children, mentions_time, names_in, walk
from compartmentc.symbolic import algebra as a

Definitions = dict[str, list[Equation]]
# A transfer's first time, and its period if it has one.
Timing = tuple[e.Expr, e.Expr | None]

_MOST_LISTED = 6


class System:
    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.start = spec.clock.start or e.Number(spec.clock.begin)
        self.slopes = net_changes(spec, spec.flows) + [
            line for x in spec.variables for line in clause_equations(spec, x, x.slopes)
        ]
        self.initial = {x.name: clause_equations(spec, x, _with_zero(x)) for x in spec.states}

        formulas = {x.name: _formulas(spec, x) for x in spec.parameters if has_formula(x)}
        formulas |= {x.name: clause_equations(spec, x, x.clauses) for x in spec.lets}
        formulas |= {flow.name: [_rate(spec, flow)] for flow in spec.flows + spec.transfers}
        self.definitions = in_order(formulas)

        # What changes as time goes by.
        self.moving = {x.name for x in spec.states + spec.series}
        for name, lines in self.definitions.items():
            if any(self.moves(line.right) for line in lines):
                self.moving.add(name)

        timed: dict[Timing, list[s.Flow]] = defaultdict(list)
        for transfer in spec.transfers:
            timed[transfer.at, transfer.period].append(transfer)
        self.transfers = {
            timing: [line for line in net_changes(spec, group) if not a.is_zero(line.right)]
            for timing, group in timed.items()
        }

    def moves(self, expr: e.Expr) -> bool:
        return mentions_time(expr) or not self.moving.isdisjoint(names_in(expr))

    def at_start(self, expr: e.Expr) -> e.Expr:
        if isinstance(expr, e.Ref) and expr.name in self.moving:
            return marks.at(expr, self.start)
        return map_children(expr, self.at_start)

    def free_name(self, *choices: str) -> e.Ref:
        """A name for something that the equations bring in, which the model does not use."""
        lines = itertools.chain(self.slopes, *self.definitions.values())
        loops = (
            x.loops
            for line in lines
            for x in (line, *walk(line.right))
            if isinstance(x, Equation | e.Sum)
        )
        taken = {loop.variable for group in loops for loop in group}
        taken.update(
            self.spec.quantities, self.spec.dimensions, dimension_letters(self.spec).values()
        )
        name = next((x for x in choices if x not in taken), choices[0])
        while name in taken:
            name += "_0"
        return e.Ref(name)


def in_order(definitions: Definitions) -> Definitions:
    """Each after those that it reads."""
    reads = {
        name: [x for x in names_read(lines) if x != name] for name, lines in definitions.items()
    }
    order = TopologicalSorter(reads).static_order()
    return {name: definitions[name] for name in order if name in definitions}


def names_read(equations: Iterable[Equation]) -> list[str]:
    return [name for equation in equations for name in names_in(equation.right)]


def needed_for(names: Iterable[str], definitions: Definitions) -> Definitions:
    """The ordered definitions that these names rest on."""
    needed = set(names)
    for name in reversed(definitions):
        if name in needed:
            needed.update(names_read(definitions[name]))
    return {name: lines for name, lines in definitions.items() if name in needed}


def has_formula(parameter: s.Parameter) -> bool:
    return any(names_in(clause.value) for clause in parameter.clauses)


def clause_equations(
    spec: Spec, quantity: s.Quantity, clauses: Sequence[s.Clause]
) -> list[Equation]:
    """Each clause, with a filter that leaves out what later clauses override."""
    equations = []
    for place, clause in enumerate(clauses):
        is_single = not clause.loops
        tests = []
        for later in () if is_single and place else clauses[place + 1 :]:
            _, same = ix.matched(
                spec, e.Ref(quantity.name, later.subscripts), clause.subscripts, {}
            )
            if (overlap := ix.settled(spec, same, clause.loops)) is not None:
                tests.append(ix.denied(a.both(*overlap)) if overlap else a.ZERO)
        if (kept := ix.settled(spec, tests, clause.loops)) is not None:
            left = e.Ref(quantity.name, clause.subscripts)
            equations += _listed(spec, Equation(left, clause.value, clause.loops, ix.all_of(kept)))
    return equations


def _listed(spec: Spec, equation: Equation) -> list[Equation]:
    """A short list or table, number by number. A long one, with a summary."""
    values, loops = equation.right, equation.loops
    if not isinstance(values, e.Values):
        return [equation]
    if values.numbers.size > _MOST_LISTED or values.subscripts != each_of(loops):
        return [replace(equation, remark=summary(values.numbers))]

    lines = []
    for place, value in np.ndenumerate(values.numbers):
        binding = {
            loop.variable: e.Label(k, spec.dimensions[loop.dimension].labels[k])
            for loop, k in zip(loops, place, strict=True)
        }
        tests = [ix.rebound(spec, test, binding) for test in ix.conjuncts(equation.where)]
        if ix.settled(spec, tests, ()) is not None:
            lines.append(Equation(ix.rebound(spec, equation.left, binding), rounded(value, 15)))
    return lines


def _with_zero(state: s.Quantity) -> tuple[s.Clause, ...]:
    loops = loops_over(state.dimensions)
    return (s.Clause(each_of(loops), loops, a.ZERO), *state.clauses)


def _formulas(spec: Spec, parameter: s.Parameter) -> list[Equation]:
    lines = clause_equations(spec, parameter, parameter.clauses)
    return [replace(x, right=a.multiply(e.Number(parameter.scale), x.right)) for x in lines]


def _rate(spec: Spec, flow: s.Flow) -> Equation:
    tests = ix.settled(spec, filters(spec, flow, {}), flow.loops)
    rate = a.ZERO if tests is None else a.choose(ix.all_of(tests), flow.rate)
    return Equation(e.Ref(flow.name, each_of(flow.loops)), rate, flow.loops)
