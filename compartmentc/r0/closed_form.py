"""Closed forms for R0 and its matrix, kept only if they give the right numbers, also nearby."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import InputError, listing
from compartmentc.engine.overrides import Slots
from compartmentc.model.evaluation import COMPARISONS
from compartmentc.model.expressions import Expr, Ref
from compartmentc.model.statements import Let
from compartmentc.r0.batch import NgmAtParameters, evaluate_ngm, input_name
from compartmentc.r0.generic_values import is_derived, lacking_values, nudged
from compartmentc.r0.linearisation import Linearisation, beginnings, leading_to_infection, matrix_on
from compartmentc.r0.network import populations
from compartmentc.r0.structure import Structure
from compartmentc.standalone.next_generation import NextGeneration, NoReproductionNumber, with_trace
from compartmentc.symbolic.simplify import Simplifier, evaluate_at, is_small, product
from compartmentc.symbolic.sympy_bridge import (
    NoClosedForm,
    ScalarModel,
    exact,
    from_sympy,
    order_terms,
)

# MERGED
# The numbers that a written-out model's symbols stand for.

# The size of a population that the model leaves open.
TOTAL = sympy.Dummy("N", real=True)


class Branches:
    """The model written out, with each switch, min, max and abs as it is in one case."""

    def __init__(self, structure: Structure, case: NgmAtParameters, lacking: np.ndarray) -> None:
        spec = structure.network.spec
        self.written = ScalarModel(spec, self._decide)
        self._structure = structure
        self._values = self.without_disease(case)
        slices = Slots(spec).slices
        self._unknown = {
            self.written.symbols(parameter.name)[element]
            for parameter in spec.parameters
            for element in np.flatnonzero(lacking[slices[parameter.name]])
        }

    def without_disease(self, case: NgmAtParameters) -> dict[Any, float]:
        """Each symbol's value, with the states in the disease-free state."""
        written, point = self.written, case.point
        state = with_trace(self._structure.transmission, case.disease_free.state)
        inputs = point.probed(point.start, state)
        arrays = {each.name: inputs[input_name(each.name)] for each in written.spec.series}
        for parameter in written.spec.parameters:
            arrays[parameter.name] = point.parameters[parameter.name] * parameter.scale

        values = {written.time: point.start, **dict(zip(written.states, state, strict=True))}
        for name, array in arrays.items():
            values |= dict(zip(written.symbols(name), np.ravel(array), strict=True))
        return values

    def at_the_start(self, case: NgmAtParameters) -> dict[Any, float]:
        """Each symbol's value in a finished formula, where a state stands for its initial size."""
        initial = dict(zip(self.written.states, case.initial, strict=True))
        total = case.initial[self._structure.susceptible].sum()
        return self.without_disease(case) | initial | {TOTAL: total}

    def smooth(self, rate: Any) -> Any:
        return rate.replace(self._is_kink, self._side_taken)

    def _decide(self, relation: Any) -> bool:
        if relation.free_symbols & self._unknown:
            raise NoClosedForm
        sides = (evaluate_at(side, self._values) for side in relation.args)
        return bool(COMPARISONS[relation.rel_op](*sides))

    def _is_kink(self, part: Any) -> bool:
        is_kinked = isinstance(part, sympy.Min | sympy.Max | sympy.Abs)
        return is_kinked and part.has(*self.written.states)

    def _side_taken(self, kink: Any) -> Any:
        sides = (*kink.args, -kink.args[0]) if isinstance(kink, sympy.Abs) else kink.args
        pick = min if isinstance(kink, sympy.Min) else max
        return pick(sides, key=lambda side: evaluate_at(side, self._values))


# MERGED
# The state that a small linear or logistic system comes to rest in.

_MOST_UNKNOWNS = 6
_MOST_TERMS = 40


def resting_state(slopes: list[Any], start: dict[Any, Any]) -> dict[Any, Any]:
    """`start` has a value for the state of each slope. It settles the totals that are kept."""
    if not all(map(is_small, slopes)):
        raise NoClosedForm
    slopes = [sympy.cancel(slope) for slope in slopes]
    at_start = [slope.xreplace(start) for slope in slopes]
    if all(is_small(slope) and sympy.cancel(slope) == 0 for slope in at_start):
        return start

    # The start may be written in the states' own symbols, so it is kept apart while solving.
    states, firsts = list(start), [sympy.Dummy() for _ in start]
    rest: dict[Any, Any] = {}
    for group in _coupled(slopes, states):
        rest |= _solved_CLASH_closed_equilibrium(
            [slopes[k] for k in group], {states[k]: firsts[k] for k in group}
        )
    values = dict(zip(firsts, start.values(), strict=True))
    return {state: value.xreplace(values) for state, value in rest.items()}


def _coupled(slopes: list[Any], states: list[Any]) -> list[list[int]]:
    places = list(range(len(states)))
    links = [(i, j) for i in places for j in places if slopes[i].has(states[j])]
    return sympy.utilities.iterables.connected_components((places, links))


def _solved_CLASH_closed_equilibrium(slopes: list[Any], start: dict[Any, Any]) -> dict[Any, Any]:
    states = list(start)
    terms = sum(len(sympy.Add.make_args(sympy.numer(slope))) for slope in slopes)
    if len(states) > _MOST_UNKNOWNS or terms > _MOST_TERMS:
        raise NoClosedForm

    if _is_linear(slopes, states):
        kept = _null_space(sympy.Matrix(slopes).jacobian(states).T)
        moved = sympy.Matrix([state - value for state, value in start.items()])
        equations = [*slopes, *(kept * moved)]
    else:
        # Logistic growth is linear per head.
        per_head = zip(slopes, states, strict=True)
        equations = [sympy.numer(sympy.cancel(slope / state)) for slope, state in per_head]
        if not _is_linear(equations, states):
            raise NoClosedForm

    solutions = sympy.linsolve(equations, states)
    if not solutions:
        raise NoClosedForm
    return dict(zip(states, next(iter(solutions)), strict=True))


def _is_linear(equations: list[Any], states: list[Any]) -> bool:
    return not sympy.Matrix(equations).jacobian(states).has(*states)


def _null_space(matrix: Any) -> Any:
    return DomainMatrix.from_Matrix(matrix).to_field().nullspace().to_Matrix()


# MERGED
# The disease-free state in terms of the parameters.


def state_in_symbols(
    written: ScalarModel, structure: Structure, case: NgmAtParameters, slopes: list[Any]
) -> dict[Any, Any]:
    """`slopes` leave new infections out."""
    transmission, symbols = structure.transmission, written.states
    initial = _initial(written, structure, case)
    state = list(initial)
    for emptied, home in zip(transmission.zero_at_dfe, transmission.origin_states, strict=True):
        if home >= 0:
            state[home] += initial[emptied]
        state[emptied] = sympy.S.Zero
    found = dict(zip(symbols, state, strict=True))

    if case.disease_free.kind == "stated":
        return found | _stated(written, dict(zip(symbols, initial, strict=True)))
    if case.disease_free.kind not in ("equilibrium", "shares"):
        return found

    # A state that drains away still hands its people on.
    moving = [x for x in transmission.dfe_unknowns if case.disease_free.state[x] or state[x] != 0]
    held = transmission.absorbing if case.disease_free.holds_counters else ()
    moving = [x for x in moving if x not in held]
    empty = np.setdiff1d(np.flatnonzero(case.disease_free.state == 0), moving)
    fixed = {symbols[each]: sympy.S.Zero for each in empty} | derived_parameters(
        written, case.given
    )
    nobody = {symbols[each]: sympy.S.Zero for each in transmission.infected}
    equations = [slopes[each].xreplace(nobody).xreplace(fixed) for each in moving]
    if case.disease_free.kind == "shares":
        members = case.disease_free.populations[:, moving].toarray()
        equations = _less_growth(equations, [symbols[each] for each in moving], members)
    return found | resting_state(equations, {symbols[each]: state[each] for each in moving})


def _less_growth(slopes: list[Any], states: list[Any], members: np.ndarray) -> list[Any]:
    """f - g x, in each population whose growth rate g does not depend on its shares."""
    if not all(map(is_small, slopes)):
        raise NoClosedForm
    slopes = list(slopes)
    for own in map(np.flatnonzero, members):
        growth = sympy.cancel(sum(slopes[k] for k in own) / sum(states[k] for k in own))
        for k in () if growth.has(*states) else own:
            slopes[k] -= growth * states[k]
    return slopes


def _initial(written: ScalarModel, structure: Structure, case: NgmAtParameters) -> list[Any]:
    overrides = case.given[-len(written.states) :]
    is_set = np.flatnonzero(~np.isnan(overrides))
    initial = written.initial({int(each): exact(overrides[each]) for each in is_set})
    if not case.has_stand_ins or not structure.susceptible.size:
        return initial

    for each in structure.susceptible:
        initial[each] = written.states[each]
    if _only_the_total_counts(structure, case):
        first, *others = structure.susceptible
        initial[first] = TOTAL - sum(initial[each] for each in others)
    return initial


def _only_the_total_counts(structure: Structure, case: NgmAtParameters) -> bool:
    """Whether the susceptibles are one population that mixes, and N is free to name it."""
    named = structure.network.spec.quantities.get("N")
    if named is not None and not (isinstance(named, Let) and named.implicit):
        return False
    first, *others = states = structure.susceptible
    population = populations(structure.network.moves())
    has_mixed = (case.disease_free.state[others] != case.initial[others]).all()
    return bool(has_mixed and (population[states] == population[first]).all())


def _stated(written: ScalarModel, initial: dict[Any, Any]) -> dict[Any, Any]:
    stated = {}
    for state in written.spec.states:
        clauses = [each.clause for each in written.spec.disease_free if each.name == state.name]
        for at in written.elements(state):
            if (value := written.by_clauses(clauses, at, None)) is not None:
                stated[written.element(state.name, at)] = value.xreplace(initial)
    return stated


def derived_parameters(written: ScalarModel, given: np.ndarray) -> dict[Any, Any]:
    """Parameters that follow others, since `param births = deaths` decides what is at rest."""
    slices = Slots(written.spec).slices
    derived: dict[Any, Any] = {}
    for parameter in filter(is_derived, written.spec.parameters):
        overrides = given[slices[parameter.name]]
        for at, override in zip(written.elements(parameter), overrides, strict=True):
            if np.isnan(override):
                value = exact(parameter.scale) * written.by_clauses(parameter.clauses, at)
                derived[written.element(parameter.name, at)] = value
    for _ in range(min(len(derived), 3)):
        derived = {symbol: value.xreplace(derived) for symbol, value in derived.items()}
    return derived


# MERGED
# The next-generation matrix in symbols, and its spectral radius where that has a closed form.

_MOST_INFECTED = 24


def next_generation_matrix(new: Any, transitions: Any, begins: list[int], tidy: Simplifier) -> Any:
    """F V^-1, on the states in which infection begins."""
    if new.rows > _MOST_INFECTED:
        raise NoClosedForm
    new, transitions = new.applyfunc(tidy), transitions.applyfunc(tidy)
    stays = _solved(transitions, sympy.eye(new.rows)[:, begins], tidy)
    return (new[begins, :] * stays).applyfunc(tidy)


def spectral_radius(matrix: Any, rank: int, tidy: Simplifier) -> Any:
    """For a non-negative matrix with `rank` eigenvalues other than 0, which is one or two."""
    if rank == 1:
        return tidy(matrix.trace())

    pairs = itertools.combinations(range(matrix.rows), 2)
    if matrix.trace() == 0:
        return _root(tidy(sum(matrix[i, j] * matrix[j, i] for i, j in pairs)))

    common = _common_factor([entry for entry in matrix if entry != 0])
    k = (matrix / common).applyfunc(tidy)
    if k.rows == 2:
        gap = (k[0, 0] - k[1, 1]) ** 2 + 4 * tidy(k[0, 1] * k[1, 0])
    else:
        minors = sum(k[i, i] * k[j, j] - k[i, j] * k[j, i] for i, j in pairs)
        gap = tidy(k.trace()) ** 2 - 4 * tidy(minors)
    return product(sympy.S.Half, common, tidy(k.trace()) + sympy.sqrt(gap))


def largest(radii: list[Any], tidy: Simplifier) -> Any:
    radii = list(dict.fromkeys(radii))
    if len(radii) == 1:
        return radii[0]
    common = _common_factor(radii)
    return product(common, sympy.Max(*(tidy(radius / common) for radius in radii), evaluate=False))


def _solved(matrix: Any, right: Any, tidy: Simplifier) -> Any:
    """Gauss-Jordan elimination. An M-matrix needs no pivoting."""
    rows = matrix.row_join(right).tolist()
    for k, pivot in enumerate(rows):
        pivot[:] = [tidy(entry / pivot[k]) for entry in pivot]
        for row in rows:
            if row is not pivot and row[k] != 0:
                row[:] = [tidy(x - row[k] * y) for x, y in zip(row, pivot, strict=True)]
    return sympy.Matrix(rows)[:, matrix.cols :]


def _common_factor(entries: list[Any]) -> Any:
    shared = set.intersection(*(set(sympy.Mul.make_args(entry)) for entry in entries))
    return sympy.Mul(*shared)


def _root(square: Any) -> Any:
    """SymPy would take each squared factor out of the root as an absolute value."""
    return sympy.Pow(square, sympy.S.Half, evaluate=False)


# MERGED

_MOST_OPERATIONS_IN_RATES = 2500
_MOST_OPERATIONS_IN_RESULT = 150
_MOST_ROWS = 4


@dataclass(frozen=True)
class Formula:
    expr: Expr
    assumptions: list[str]


def closed_form(invasion: Linearisation) -> Formula | None:
    found = _verified(invasion, _radius, lambda case: [case.value])
    return found[0] if found else None


def closed_matrix(invasion: Linearisation) -> list[list[Formula]] | None:
    """The entries of `labelled_matrix`, row by row."""
    begins = beginnings(invasion.structure.transmission)
    if len(begins) > _MOST_ROWS:
        return None
    found = _verified(invasion, _entries, lambda case: matrix_on(case.generation, begins).ravel())
    if not found:
        return None
    return [found[start : start + len(begins)] for start in range(0, len(found), len(begins))]


def _verified(
    invasion: Linearisation,
    lower_model: Callable[[Branches, Structure, NgmAtParameters], list[Any]],
    numbers: Callable[[NgmAtParameters], Any],
) -> list[Formula]:
    """First for any value of a parameter that is now 0; failing that, with it left at 0."""
    evaluator, structure, case = invasion.evaluator, invasion.structure, invasion.case
    has_zeros = not all(value.any() for value in case.point.parameters.values())
    for raising_zeros in (True, False) if has_zeros else (True,):
        with contextlib.suppress(NoClosedForm, NoReproductionNumber, InputError):
            branches = Branches(structure, case, lacking_values(evaluator, invasion.given))
            typical, other = (
                evaluate_ngm(
                    evaluator, structure, nudged(evaluator, case.given, n, raising_zeros), n
                )
                for n in (11, 12)
            )
            results, zeros = lower_model(branches, structure, typical), _zeros(branches, typical)
            if all(_gives(results, branches, x, numbers(x)) for x in (case, typical, other)):
                return [_in_the_language(branches.written, result, zeros) for result in results]
    return []


def _radius(branches: Branches, structure: Structure, case: NgmAtParameters) -> list[Any]:
    cycles = case.generation.components()
    ranks = [_rank(case.generation, cycle) for cycle in cycles]
    if not ranks or max(ranks) > 2:
        raise NoClosedForm
    groups = [(x, np.unique(case.generation.F[x][:, x].nonzero()[0])) for x in cycles]
    matrices, tidy = _matrices(branches, structure, case, groups)
    radii = [spectral_radius(k, rank, tidy) for k, rank in zip(matrices, ranks, strict=True)]
    return [largest(radii, tidy)]


def _entries(branches: Branches, structure: Structure, case: NgmAtParameters) -> list[Any]:
    begins, kept = beginnings(structure.transmission), leading_to_infection(case.generation)
    if not np.isin(begins, kept).all():
        raise NoClosedForm
    (matrix,), _ = _matrices(branches, structure, case, [(kept, np.searchsorted(kept, begins))])
    return list(matrix)


def _zeros(branches: Branches, case: NgmAtParameters) -> list[Any]:
    """The parameters that a formula takes to be 0."""
    written, values = branches.written, branches.without_disease(case)
    return [
        x for each in written.spec.parameters for x in written.symbols(each.name) if values[x] == 0
    ]


def _matrices(
    branches: Branches,
    structure: Structure,
    case: NgmAtParameters,
    groups: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[list[Any], Simplifier]:
    """F V^-1 for each group: its rows of F, and those among them in which infection begins."""
    written = branches.written
    held = dict.fromkeys(_zeros(branches, case), sympy.S.Zero)
    held[written.time] = exact(case.point.start)
    slopes, gains = (
        sympy.Matrix([branches.smooth(rate).xreplace(held) for rate in rates])
        for rates in _rates(written, structure)
    )

    tidy = Simplifier(branches.without_disease(case))
    matrices = []
    for rows, begins in groups:
        states = case.generation.infected[rows]
        new, growth = (_linearised(written, case, rates, states) for rates in (gains, slopes))
        matrices.append(next_generation_matrix(new, new - growth, begins.tolist(), tidy))

    if any(matrix.has(*written.states) for matrix in matrices):
        state = state_in_symbols(written, structure, case, list(slopes - gains))
        tidy = Simplifier(branches.at_the_start(case))
        matrices = [matrix.xreplace(state).xreplace(held).applyfunc(tidy) for matrix in matrices]
    return matrices, tidy


def _rank(generation: NextGeneration, cycle: np.ndarray) -> int:
    """How many of the cycle's eigenvalues are not 0."""
    new, transitions = (x[cycle][:, cycle].toarray() for x in (generation.F, generation.V))
    sizes = abs(np.linalg.eigvals(np.linalg.solve(transitions, new)))
    return int((sizes > 1e-6 * sizes.max()).sum())


def _rates(written: ScalarModel, structure: Structure) -> tuple[list[Any], list[Any]]:
    """Each state's slope, and the part of it that new infections make."""
    if sum(map(sympy.count_ops, written.dydt)) > _MOST_OPERATIONS_IN_RATES:
        raise NoClosedForm
    transmission = structure.transmission
    gains = [sympy.S.Zero] * len(written.states)
    parts = zip(
        transmission.infections,
        transmission.changed_states,
        transmission.stoichiometry,
        strict=True,
    )
    for flow, end, count in parts:
        gains[end] += exact(count) * written.flows[flow]
    return written.dydt, gains


def _linearised(written: ScalarModel, case: NgmAtParameters, rates: Any, states: np.ndarray) -> Any:
    symbols = written.states
    matrix = sympy.Matrix([[rates[i].diff(symbols[j]) for j in states] for i in states])
    # The infected go first, so that an empty group's terms vanish before they are 0/0.
    for empty in (case.generation.infected, np.flatnonzero(case.disease_free.state == 0)):
        matrix = matrix.xreplace({symbols[each]: sympy.S.Zero for each in empty})
    return matrix


def _gives(results: list[Any], branches: Branches, case: NgmAtParameters, numbers: Any) -> bool:
    values = branches.at_the_start(case)
    found = [evaluate_at(result, values) for result in results]
    return np.allclose(found, numbers, 1e-7, 1e-14 * max(numbers))


def _in_the_language(written: ScalarModel, result: Any, zeros: list[Any]) -> Formula:
    if sympy.count_ops(result) > _MOST_OPERATIONS_IN_RESULT:
        raise NoClosedForm
    spec, leaves = written.spec, written.leaves | {TOTAL: Ref("N")}
    try:
        expr = order_terms(from_sympy(result, leaves), spec)
    except KeyError:
        raise NoClosedForm from None

    assumptions = []
    if used := [symbol for symbol in zeros if any(rate.has(symbol) for rate in written.dydt)]:
        names = listing(plain_text(leaves[symbol], spec) for symbol in used)
        assumptions.append(f"The formula takes {names} to be 0.")
    if result.has(TOTAL):
        assumptions.append("In the formula, N is the whole population.")
    if result.has(*written.states):
        assumptions.append("In the formula, a compartment stands for its initial size.")
    return Formula(expr, assumptions)
