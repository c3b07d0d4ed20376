"""An equilibrium in closed form, kept only if the model is at rest there at other values too."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import sympy

from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import listing
from compartmentc.engine.evaluator import Evaluator, Point
from compartmentc.equilibria.solve import Rest
from compartmentc.equilibria.system import System
from compartmentc.model.evaluation import COMPARISONS
from compartmentc.model.expressions import Expr, Ref
from compartmentc.model.spec import Spec
from compartmentc.r0.batch import input_name
from compartmentc.r0.generic_values import nudged
from compartmentc.symbolic.simplify import Simplifier, evaluate_at, factored, is_small
from compartmentc.symbolic.solve import solve_by_elimination
from compartmentc.symbolic.sympy_bridge import (
    NoClosedForm,
    ScalarModel,
    exact,
    from_sympy,
    order_terms,
)

# MERGED
# Between a written-out model's symbols, their numbers, and text in the language.

MOST_OPERATIONS = 120
IN_TIME_UNITS = "In a formula, a parameter has its value in the model's time unit."


def values_at(written: ScalarModel, point: Point, time: float, y: np.ndarray) -> dict[Any, float]:
    """`point` comes from `evaluator_for`, which reads off the inputs."""
    spec, inputs = written.spec, point.probed(time, y)
    arrays = {each.name: inputs[input_name(each.name)] for each in spec.series}
    arrays |= {each.name: point.parameters[each.name] * each.scale for each in spec.parameters}
    values = {written.time: time, **dict(zip(written.states, y.tolist(), strict=True))}
    for name, array in arrays.items():
        values |= dict(zip(written.symbols(name), np.ravel(array).tolist(), strict=True))
    return values


def text_of(written: ScalarModel, expr: Any, names: Mapping[Any, str] | None = None) -> str:
    return plain_text(expression_of(written, expr, names), written.spec)


def expression_of(written: ScalarModel, expr: Any, names: Mapping[Any, str] | None = None) -> Expr:
    """`names` are for symbols that stand for nothing in the model."""
    spec = written.spec
    if sympy.count_ops(expr) > MOST_OPERATIONS:
        raise NoClosedForm
    leaves = written.leaves | {symbol: Ref(name) for symbol, name in (names or {}).items()}
    try:
        return order_terms(from_sympy(expr, leaves), spec)
    except KeyError:
        raise NoClosedForm from None


def unused_name(spec: Spec, name: str) -> str:
    while name in spec.quantities:
        name += "_"
    return name


def has_units(spec: Spec) -> bool:
    return any(parameter.scale != 1 for parameter in spec.parameters)


# MERGED
# What to call a conserved total in a formula.


@dataclass(frozen=True)
class NamedTotal:
    members: Any
    # A parameter, the number 1, or a symbol of its own that is called `name`.
    size: Any
    name: str | None = None
    # For a name that the model does not have.
    definition: str = ""


def named_totals(written: ScalarModel, totals: np.ndarray, given: np.ndarray) -> list[NamedTotal]:
    """The parameter that sets it if there is one, else the let that adds it up, else a new name."""
    spec, overrides = written.spec, given[-len(written.states) :]
    is_set = np.flatnonzero(~np.isnan(overrides))
    initial = written.initial({int(each): exact(overrides[each]) for each in is_set})
    lets = {
        written.element(let.name, at): name
        for let in spec.lets
        for at, name in zip(
            written.elements(let), spec.element_names(let.name, let.dimensions), strict=True
        )
    }

    named = []
    for number, weights in enumerate(totals, 1):
        members, start = (
            sympy.Add(*(exact(weight) * x for weight, x in zip(weights, parts, strict=True)))
            for parts in (written.states, initial)
        )
        if members not in lets and (start.is_Symbol or (start == 1 and not is_set.size)):
            named.append(NamedTotal(members, start))
        else:
            spare = unused_name(spec, "N" if len(totals) == 1 else f"N{number}")
            name = lets.get(members, spare)
            meaning = f"{name} stands for the total {sum_in_words(spec, weights)}."
            size = sympy.Dummy(name, real=True)
            named.append(NamedTotal(members, size, name, "" if members in lets else meaning))
    return named


def names_of(totals: list[NamedTotal]) -> dict[Any, str]:
    return {each.size: each.name for each in totals if each.name}


def definitions(totals: list[NamedTotal], formulas: list[Any]) -> list[str]:
    """A sentence for each name of ours that these formulas use."""
    return [x.definition for x in totals if x.definition and any(y.has(x.size) for y in formulas)]


def sum_in_words(spec: Spec, weights: np.ndarray) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.7g}*'}{name}"
        for name, weight in zip(spec.state_names, weights, strict=True)
        if weight
    ]
    return " ".join(terms if len(terms) <= 6 else [*terms[:3], "+ ...", terms[-1]]).lstrip("+ ")


# MERGED

_MOST_OPERATIONS_IN_RATES = 1500
# Past this length, a state is left in terms of the states that are given before it.
_READABLE = 25


@dataclass(frozen=True)
class ClosedForm:
    formulas: dict[str, str] = field(default_factory=dict)
    assumptions: list[str] = field(default_factory=list)
    expressions: dict[str, Expr] = field(default_factory=dict)


def closed_form(evaluator: Evaluator, given: np.ndarray, system: System, rest: Rest) -> ClosedForm:
    """First for any value of a parameter that is now 0; failing that, with it left at 0."""
    has_zeros = any(not value.any() for value in system.point.parameters.values())
    for raising_zeros in (True, False) if has_zeros else (True,):
        with contextlib.suppress(NoClosedForm):
            return _Derivation(evaluator, given, system, rest, raising_zeros).result()
    return ClosedForm()


class _Derivation:
    def __init__(
        self, evaluator: Evaluator, given: np.ndarray, system: System, rest: Rest, raising: bool
    ) -> None:
        self.system, self.state, self.has_switches = system, rest.state, False
        self.written = written = ScalarModel(evaluator.spec, self._decide)
        self.values = values_at(written, system.point, system.time, rest.state)
        self.totals = named_totals(written, system.totals, given)
        self.values |= self._sizes(system)

        others = (nudged(evaluator, given, seed, raising) for seed in (11, 12))
        self.nearby = [replace(system, point=evaluator.at(x, check=False)) for x in others]
        typical = values_at(written, self.nearby[0].point, system.time, rest.state)
        parameters = (x for each in written.spec.parameters for x in written.symbols(each.name))
        self.zeros = [symbol for symbol in parameters if typical[symbol] == 0]

    def result(self) -> ClosedForm:
        written = self.written
        unknowns = [x for x, size in zip(written.states, self.state, strict=True) if size]
        steps = solve_by_elimination(self._equations(), unknowns, self.values) if unknowns else {}
        formulas = self._tidied(steps)
        if not np.allclose(self._state_from(formulas, self.system), self.state, 1e-7, 0):
            raise NoClosedForm
        if not all(x.is_at_rest(self._state_from(formulas, x), 1e-9) for x in self.nearby):
            raise NoClosedForm

        names, found = names_of(self.totals), {}
        for place in np.flatnonzero(self.system.live):
            formula = formulas.get(written.states[place], sympy.S.Zero)
            found[written.spec.state_names[place]] = expression_of(written, formula, names)
        texts = {name: plain_text(expr, written.spec) for name, expr in found.items()}
        assumptions = self._assumptions(list(formulas.values())) if formulas else []
        return ClosedForm(texts, assumptions, found)

    def _decide(self, relation: Any) -> bool:
        self.has_switches = True
        sides = (evaluate_at(side, self.values) for side in relation.args)
        return bool(COMPARISONS[relation.rel_op](*sides))

    def _sizes(self, system: System) -> dict[Any, float]:
        levels = self.system.totals @ system.point.initial
        return {x.size: level for x, level in zip(self.totals, levels, strict=True) if x.name}

    def _equations(self) -> list[Any]:
        written = self.written
        if sum(map(sympy.count_ops, written.dydt)) > _MOST_OPERATIONS_IN_RATES:
            raise NoClosedForm
        sizes = {each.members: each.size for each in self.totals if each.members.is_Add}
        present, population = np.flatnonzero(self.state), self.system.population
        equations = [written.dydt[k].xreplace(sizes) for k in present]
        # Infection cancels out of a population's whole change, which is often linear.
        for members in (population[present] == k for k in np.unique(population[present])):
            whole = sympy.Add(*(equations[k] for k in np.flatnonzero(members)))
            equations += [whole] if members.sum() > 1 and is_small(whole) else []
        equations += [each.members - each.size for each in self.totals]

        # The infected go first, so that an empty group's terms vanish before they are 0/0.
        for is_empty in (self.system.infected & (self.state == 0), self.state == 0):
            empty = {written.states[k]: sympy.S.Zero for k in np.flatnonzero(is_empty)}
            equations = [each.xreplace(empty) for each in equations]
        self.zeros = [x for x in self.zeros if any(each.has(x) for each in equations)]
        equations = [each.xreplace(dict.fromkeys(self.zeros, sympy.S.Zero)) for each in equations]
        if any(each.has(sympy.nan, sympy.zoo) for each in equations):
            raise NoClosedForm
        return equations

    def _tidied(self, steps: dict[Any, Any]) -> dict[Any, Any]:
        tidy = Simplifier(self.values)
        formulas: dict[Any, Any] = {}
        for unknown, step in steps.items():
            formulas[unknown] = _as_differences(tidy(step))
            short = {x: y for x, y in formulas.items() if not y.has(*self.written.states)}
            with contextlib.suppress(NoClosedForm):
                whole = _as_differences(tidy(step.xreplace(short)))
                if sympy.count_ops(whole) <= max(_READABLE, sympy.count_ops(formulas[unknown])):
                    formulas[unknown] = whole

        for total in self.totals:
            last = next((x for x in reversed(formulas) if total.members.has(x)), None)
            if last is not None and sympy.count_ops(formulas[last]) > _READABLE:
                others = [x for x in formulas if x != last]
                kept = sympy.Add(*(total.members.coeff(x) * x for x in others))
                formulas[last] = (total.size - kept) / total.members.coeff(last)
        return formulas

    def _state_from(self, formulas: dict[Any, Any], system: System) -> np.ndarray:
        empty = np.zeros(len(self.state))
        values = values_at(self.written, system.point, system.time, empty) | self._sizes(system)
        for unknown, formula in formulas.items():
            values[unknown] = evaluate_at(formula, values)
        return np.array([values[symbol] for symbol in self.written.states])

    def _assumptions(self, formulas: list[Any]) -> list[str]:
        written = self.written
        sentences = definitions(self.totals, formulas)
        if any(formula.has(*written.states) for formula in formulas):
            sentences.append("In a formula, a state stands for its value at this equilibrium.")
        if self.zeros:
            names = listing(text_of(written, symbol) for symbol in self.zeros)
            sentences.append(f"The formulas take {names} to be 0.")
        if self.has_switches:
            sentences.append("The formulas hold while each condition is as it is here.")
        if has_units(written.spec):
            sentences.append(IN_TIME_UNITS)
        return sentences


def _as_differences(formula: Any) -> Any:
    """beta*sigma - (sigma + mu)*(gamma + mu), in which R0 shows, for a sum multiplied out."""

    def split(part: Any) -> Any:
        losses = sympy.Add(*(term for term in part.args if term.could_extract_minus_sign()))
        gains, losses = factored(part - losses), factored(-losses)
        return min(part, gains - losses, key=sympy.count_ops)

    return formula.replace(lambda part: part.is_Add and is_small(part), split)
