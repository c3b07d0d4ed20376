"""The closed-form formula of R0, and of the entries of the next-generation matrix, by SymPy.

F and V are differentiated symbolically, K = F V^-1 comes from Gauss-Jordan elimination, and the
disease-free equilibrium is solved for and substituted. rho(K) has a closed form if K has at most
two non-zero eigenvalues in each component. A formula is kept only if it matches the numerical value
at the user's parameters and at two generic sets.
"""

import contextlib
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import InputError, listing
from compartmentc.engine.evaluator import Point
from compartmentc.engine.overrides import Slots
from compartmentc.model.evaluation import COMPARISONS
from compartmentc.model.expressions import Expr, Ref
from compartmentc.model.statements import Let
from compartmentc.r0.generic_values import is_derived, jittered, missing_slots
from compartmentc.r0.linearisation import (
    Linearisation,
    infectious_rows,
    ngm_entries,
    states_at_infection,
)
from compartmentc.r0.network import weak_components
from compartmentc.r0.numeric import NgmAtParameters, evaluate_ngm, input_probe_name
from compartmentc.standalone.next_generation import (
    NextGeneration,
    NoReproductionNumber,
    Transmission,
    perturb_infected,
)
from compartmentc.symbolic.simplify import Simplifier, evaluate_at, is_small, product
from compartmentc.symbolic.sympy_bridge import (
    NoClosedForm,
    ScalarModel,
    exact,
    from_sympy,
    order_terms,
)

# The size of a population that the model leaves open.
_TOTAL = sympy.Dummy("N", real=True)
_MAX_UNKNOWNS = 6
_MAX_TERMS = 40
_MAX_INFECTED = 24
_MAX_RATE_OPERATIONS = 2500
_MAX_RESULT_OPERATIONS = 150
_MAX_MATRIX_ROWS = 4


@dataclass(frozen=True)
class R0Formula:
    """A closed form of R0 or of a matrix entry, and the sentences that qualify it."""

    expr: Expr
    assumptions: list[str]


class _LocalModel:
    """The scalar model, with each switch, min, max and abs on its branch at the DFE."""

    def __init__(self, ngm: NgmAtParameters, missing: np.ndarray) -> None:
        self.model = ScalarModel(ngm.spec, self._decide)
        self._values = self.dfe_values(ngm)
        slices = ngm.point.evaluator.slots.slices
        self._unknown = {
            self.model.symbols(parameter.name)[element]
            for parameter in ngm.spec.parameters
            for element in np.flatnonzero(missing[slices[parameter.name]])
        }

    def dfe_values(self, ngm: NgmAtParameters) -> dict[Any, float]:
        state = perturb_infected(ngm.transmission, ngm.dfe.state)
        return symbol_values(self.model, ngm.point, ngm.point.start, state)

    def initial_values(self, ngm: NgmAtParameters) -> dict[Any, float]:
        """Each symbol's value in a finished formula, where a state stands for its initial size."""
        initial = dict(zip(self.model.states, ngm.initial, strict=True))
        total = ngm.initial[ngm.structure.susceptible].sum()
        return self.dfe_values(ngm) | initial | {_TOTAL: total}

    def resolve_kinks(self, rate: Any) -> Any:
        return rate.replace(self._is_kink, self._active_branch)

    def _decide(self, relation: Any) -> bool:
        if relation.free_symbols & self._unknown:
            raise NoClosedForm
        sides = (evaluate_at(side, self._values) for side in relation.args)
        return bool(COMPARISONS[relation.rel_op](*sides))

    def _is_kink(self, part: Any) -> bool:
        is_kinked = isinstance(part, sympy.Min | sympy.Max | sympy.Abs)
        return is_kinked and part.has(*self.model.states)

    def _active_branch(self, kink: Any) -> Any:
        sides = (*kink.args, -kink.args[0]) if isinstance(kink, sympy.Abs) else kink.args
        pick = min if isinstance(kink, sympy.Min) else max
        return pick(sides, key=lambda side: evaluate_at(side, self._values))


def r0_formula(linearisation: Linearisation) -> R0Formula | None:
    """R0 in closed form, or None if it has no short one."""
    formulas = _verified(linearisation, _derive_r0, lambda ngm: [ngm.value])
    return formulas[0] if formulas else None


def ngm_formulas(linearisation: Linearisation) -> list[list[R0Formula]] | None:
    """The entries of `labelled_matrix`, row by row."""
    at_infection = states_at_infection(linearisation.ngm.transmission)
    if (size := len(at_infection)) > _MAX_MATRIX_ROWS:
        return None
    formulas = _verified(
        linearisation, _derive_entries, lambda ngm: ngm_entries(ngm.matrices, at_infection).ravel()
    )
    return [formulas[start : start + size] for start in range(0, len(formulas), size)] or None


def symbol_values(model: ScalarModel, point: Point, t: float, y: np.ndarray) -> dict[Any, float]:
    """The value of each symbol. `point` comes from `evaluator_for`, which probes the inputs."""
    spec, inputs = model.spec, point.probed(t, y)
    arrays = {x.name: inputs[input_probe_name(x.name)] for x in spec.series}
    arrays |= {x.name: point.parameters[x.name] * x.scale for x in spec.parameters}
    values = {model.time: t, **dict(zip(model.states, y.tolist(), strict=True))}
    for name, array in arrays.items():
        values |= dict(zip(model.symbols(name), np.ravel(array).tolist(), strict=True))
    return values


def zero_parameters(model: ScalarModel, values: dict[Any, float]) -> list[Any]:
    symbols = (x for parameter in model.spec.parameters for x in model.symbols(parameter.name))
    return [symbol for symbol in symbols if values[symbol] == 0]


def derived_parameters(model: ScalarModel, overrides: np.ndarray) -> dict[Any, Any]:
    """The definitions of derived parameters, since `param births = deaths` decides the DFE."""
    slices = Slots(model.spec).slices
    derived: dict[Any, Any] = {}
    for parameter in filter(is_derived, model.spec.parameters):
        indices = model.elements(parameter)
        for index, override in zip(indices, overrides[slices[parameter.name]], strict=True):
            if np.isnan(override):
                value = exact(parameter.scale) * model.by_clauses(parameter.clauses, index)
                derived[model.element(parameter.name, index)] = value
    for _ in range(min(len(derived), 3)):
        derived = {symbol: value.xreplace(derived) for symbol, value in derived.items()}
    return derived


def initial_expressions(model: ScalarModel, overrides: np.ndarray) -> list[Any]:
    """The initial state in symbols, with exact numbers where it is overridden."""
    states = overrides[-len(model.states) :]
    return model.initial({int(i): exact(states[i]) for i in np.flatnonzero(~np.isnan(states))})


def to_expression(
    model: ScalarModel, expr: Any, names: Mapping[Any, str], max_operations: int
) -> Expr:
    """Convert from SymPy. `names` are for the symbols that stand for nothing in the model."""
    if sympy.count_ops(expr) > max_operations:
        raise NoClosedForm
    leaves = model.leaves | {symbol: Ref(name) for symbol, name in names.items()}
    try:
        return order_terms(from_sympy(expr, leaves), model.spec)
    except KeyError:
        raise NoClosedForm from None


def _verified(
    linearisation: Linearisation,
    derive: Callable[[_LocalModel, NgmAtParameters], list[Any]],
    expected: Callable[[NgmAtParameters], Any],
) -> list[R0Formula]:
    """Derive formulas at generic values, and keep them if they match the `expected` numbers.

    Parameters that are 0 are first kept as symbols, and if that fails are set to 0.
    """
    evaluator, ngm = linearisation.evaluator, linearisation.ngm
    has_zeros = not all(value.any() for value in ngm.point.parameters.values())
    for raise_zeros in (True, False) if has_zeros else (True,):
        with contextlib.suppress(NoClosedForm, NoReproductionNumber, InputError):
            local = _LocalModel(ngm, missing_slots(evaluator, linearisation.overrides))
            draws = {n: jittered(evaluator, ngm.overrides, n, raise_zeros) for n in (11, 12)}
            generic, other = (evaluate_ngm(evaluator, ngm.structure, draws[n], n) for n in draws)
            results = derive(local, generic)
            zeros = zero_parameters(local.model, local.dfe_values(generic))
            if all(_matches(results, local, x, expected(x)) for x in (ngm, generic, other)):
                return [_to_formula(local.model, result, zeros) for result in results]
    return []


def _matches(results: list[Any], local: _LocalModel, ngm: NgmAtParameters, expected: Any) -> bool:
    values = local.initial_values(ngm)
    evaluated = [evaluate_at(result, values) for result in results]
    return np.allclose(evaluated, expected, 1e-7, 1e-14 * max(expected))


def _to_formula(model: ScalarModel, result: Any, zeros: list[Any]) -> R0Formula:
    expr = to_expression(model, result, {_TOTAL: "N"}, _MAX_RESULT_OPERATIONS)

    assumptions = []
    if used := [symbol for symbol in zeros if any(rate.has(symbol) for rate in model.dydt)]:
        names = listing(plain_text(model.leaves[symbol], model.spec) for symbol in used)
        assumptions.append(f"The formula takes {names} to be 0.")
    if result.has(_TOTAL):
        assumptions.append("In the formula, N is the whole population.")
    if result.has(*model.states):
        assumptions.append("In the formula, a compartment stands for its initial size.")
    return R0Formula(expr, assumptions)


def _derive_r0(local: _LocalModel, ngm: NgmAtParameters) -> list[Any]:
    """The largest of the components' symbolic spectral radii."""
    components = ngm.matrices.components()
    eigenvalue_counts = [_nonzero_eigenvalues(ngm.matrices, component) for component in components]
    if not eigenvalue_counts or max(eigenvalue_counts) > 2:
        raise NoClosedForm
    groups = [(x, np.unique(ngm.matrices.F[x][:, x].nonzero()[0])) for x in components]
    matrices, simplify = _symbolic_ngms(local, ngm, groups)
    radii = [
        _spectral_radius(k, eigenvalue_count, simplify)
        for k, eigenvalue_count in zip(matrices, eigenvalue_counts, strict=True)
    ]
    return [_maximum(radii, simplify)]


def _derive_entries(local: _LocalModel, ngm: NgmAtParameters) -> list[Any]:
    at_infection, rows = states_at_infection(ngm.transmission), infectious_rows(ngm.matrices)
    if not np.isin(at_infection, rows).all():
        raise NoClosedForm
    block = rows, np.searchsorted(rows, at_infection)
    (matrix,), _ = _symbolic_ngms(local, ngm, [block])
    return list(matrix)


def _nonzero_eigenvalues(matrices: NextGeneration, component: np.ndarray) -> int:
    """The number of non-zero eigenvalues of a component's F V^-1."""
    F, V = (x[component][:, component].toarray() for x in (matrices.F, matrices.V))
    sizes = abs(np.linalg.eigvals(np.linalg.solve(V, F)))
    return int((sizes > 1e-6 * sizes.max()).sum())


def _symbolic_ngms(
    local: _LocalModel, ngm: NgmAtParameters, groups: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[list[Any], Simplifier]:
    """F V^-1 for each group, which is its rows of F and the states at infection among them."""
    model = local.model
    constants = dict.fromkeys(zero_parameters(model, local.dfe_values(ngm)), sympy.S.Zero)
    constants[model.time] = exact(ngm.point.start)
    rhs, gains = (
        sympy.Matrix([local.resolve_kinks(rate).xreplace(constants) for rate in rates])
        for rates in _symbolic_rates(model, ngm.transmission)
    )

    simplify = Simplifier(local.dfe_values(ngm))
    matrices = []
    for rows, at_infection in groups:
        states = ngm.matrices.infected[rows]
        F, jacobian = (_jacobian_at_dfe(model, ngm, rates, states) for rates in (gains, rhs))
        matrices.append(_symbolic_ngm(F, F - jacobian, at_infection.tolist(), simplify))

    if any(matrix.has(*model.states) for matrix in matrices):
        state = _symbolic_dfe(model, ngm, list(rhs - gains))
        simplify = Simplifier(local.initial_values(ngm))
        matrices = [
            matrix.xreplace(state).xreplace(constants).applyfunc(simplify) for matrix in matrices
        ]
    return matrices, simplify


def _symbolic_rates(model: ScalarModel, transmission: Transmission) -> tuple[list[Any], list[Any]]:
    """The right-hand side, and the part of it that is new infections."""
    if sum(map(sympy.count_ops, model.dydt)) > _MAX_RATE_OPERATIONS:
        raise NoClosedForm
    gains = [sympy.S.Zero] * len(model.states)
    for k, flow in enumerate(transmission.infections):
        count = exact(transmission.stoichiometry[k])
        gains[transmission.changed_states[k]] += count * model.flows[flow]
    return model.dydt, gains


def _jacobian_at_dfe(
    model: ScalarModel, ngm: NgmAtParameters, rates: Any, states: np.ndarray
) -> Any:
    symbols = model.states
    matrix = sympy.Matrix([[rates[i].diff(symbols[j]) for j in states] for i in states])
    # The infected go first, so that an empty group's terms vanish before they are 0/0.
    for empty in (ngm.matrices.infected, np.flatnonzero(ngm.dfe.state == 0)):
        matrix = matrix.xreplace({symbols[k]: sympy.S.Zero for k in empty})
    return matrix


def _symbolic_ngm(F: Any, V: Any, at_infection: list[int], simplify: Simplifier) -> Any:
    """F V^-1 on the states at infection."""
    if F.rows > _MAX_INFECTED:
        raise NoClosedForm
    F, V = F.applyfunc(simplify), V.applyfunc(simplify)
    sojourn_times = _gauss_jordan(V, sympy.eye(F.rows)[:, at_infection], simplify)
    return (F[at_infection, :] * sojourn_times).applyfunc(simplify)


def _gauss_jordan(matrix: Any, right: Any, simplify: Simplifier) -> Any:
    """matrix^-1 right, by Gauss-Jordan elimination. An M-matrix needs no pivoting."""
    rows = matrix.row_join(right).tolist()
    for k, pivot in enumerate(rows):
        pivot[:] = [simplify(entry / pivot[k]) for entry in pivot]
        for row in rows:
            if row is not pivot and row[k] != 0:
                row[:] = [simplify(x - row[k] * y) for x, y in zip(row, pivot, strict=True)]
    return sympy.Matrix(rows)[:, matrix.cols :]


def _spectral_radius(matrix: Any, eigenvalue_count: int, simplify: Simplifier) -> Any:
    """rho(K) for a non-negative K with one or two non-zero eigenvalues, as `eigenvalue_count` says.

    With one, it is tr K. With two, it is (tr K + sqrt((tr K)^2 - 4 m))/2, where m is the sum of the
    principal 2 x 2 minors.
    """
    if eigenvalue_count == 1:
        return simplify(matrix.trace())

    pairs = itertools.combinations(range(matrix.rows), 2)
    if matrix.trace() == 0:
        square = simplify(sum(matrix[i, j] * matrix[j, i] for i, j in pairs))
        # If evaluated, each squared factor would leave the root as an absolute value.
        return sympy.Pow(square, sympy.S.Half, evaluate=False)

    common = _common_factor([entry for entry in matrix if entry != 0])
    k = (matrix / common).applyfunc(simplify)
    if k.rows == 2:
        discriminant = (k[0, 0] - k[1, 1]) ** 2 + 4 * simplify(k[0, 1] * k[1, 0])
    else:
        minors = sum(k[i, i] * k[j, j] - k[i, j] * k[j, i] for i, j in pairs)
        discriminant = simplify(k.trace()) ** 2 - 4 * simplify(minors)
    return product(sympy.S.Half, common, simplify(k.trace()) + sympy.sqrt(discriminant))


def _maximum(radii: list[Any], simplify: Simplifier) -> Any:
    radii = list(dict.fromkeys(radii))
    if len(radii) == 1:
        return radii[0]
    common = _common_factor(radii)
    ratios = (simplify(radius / common) for radius in radii)
    return product(common, sympy.Max(*ratios, evaluate=False))


def _common_factor(entries: list[Any]) -> Any:
    shared = set.intersection(*(set(sympy.Mul.make_args(entry)) for entry in entries))
    return sympy.Mul(*shared)


def _symbolic_dfe(model: ScalarModel, ngm: NgmAtParameters, rhs: list[Any]) -> dict[Any, Any]:
    """The DFE in terms of the parameters. `rhs` leaves new infections out."""
    transmission, symbols = ngm.transmission, model.states
    initial = _symbolic_initial(model, ngm)
    state = list(initial)
    for cleared, origin in zip(transmission.zero_at_dfe, transmission.origin_states, strict=True):
        if origin >= 0:
            state[origin] += initial[cleared]
        state[cleared] = sympy.S.Zero
    start = dict(zip(symbols, state, strict=True))

    if ngm.dfe.kind == "stated":
        return start | _declared_dfe(model, dict(zip(symbols, initial, strict=True)))
    if ngm.dfe.kind not in ("equilibrium", "shares"):
        return start

    # A state that is empty at the DFE but not at the start still passes its people on.
    unknowns = [x for x in transmission.dfe_unknowns if ngm.dfe.state[x] or state[x] != 0]
    constant = transmission.absorbing if ngm.dfe.absorbing_fixed else ()
    unknowns = [x for x in unknowns if x not in constant]
    empty = np.setdiff1d(np.flatnonzero(ngm.dfe.state == 0), unknowns)
    fixed = {symbols[i]: sympy.S.Zero for i in empty} | derived_parameters(model, ngm.overrides)
    no_infected = {symbols[i]: sympy.S.Zero for i in transmission.infected}
    equations = [rhs[i].xreplace(no_infected).xreplace(fixed) for i in unknowns]
    if ngm.dfe.kind == "shares":
        members = ngm.dfe.populations[:, unknowns].toarray()
        equations = _share_equations(equations, [symbols[i] for i in unknowns], members)
    return start | _solve_steady_state(equations, {symbols[i]: state[i] for i in unknowns})


def _symbolic_initial(model: ScalarModel, ngm: NgmAtParameters) -> list[Any]:
    initial = initial_expressions(model, ngm.overrides)
    if not ngm.has_placeholders or not ngm.structure.susceptible.size:
        return initial

    for i in ngm.structure.susceptible:
        initial[i] = model.states[i]
    if _only_total_matters(ngm):
        first, *others = ngm.structure.susceptible
        initial[first] = _TOTAL - sum(initial[i] for i in others)
    return initial


def _only_total_matters(ngm: NgmAtParameters) -> bool:
    """Whether the susceptibles are one population that mixes, and N is free to name it."""
    named = ngm.spec.quantities.get("N")
    if named is not None and not (isinstance(named, Let) and named.implicit):
        return False
    first, *others = states = ngm.structure.susceptible
    population = weak_components(ngm.structure.network.transition_graph())
    has_mixed = (ngm.dfe.state[others] != ngm.initial[others]).all()
    return bool(has_mixed and (population[states] == population[first]).all())


def _declared_dfe(model: ScalarModel, initial: dict[Any, Any]) -> dict[Any, Any]:
    stated = {}
    for state in model.spec.states:
        clauses = [line.clause for line in model.spec.disease_free if line.name == state.name]
        for index in model.elements(state):
            if (value := model.by_clauses(clauses, index, None)) is not None:
                stated[model.element(state.name, index)] = value.xreplace(initial)
    return stated


def _share_equations(rhs: list[Any], states: list[Any], members: np.ndarray) -> list[Any]:
    """f - g x, in each population whose growth rate g does not depend on its shares."""
    if not all(map(is_small, rhs)):
        raise NoClosedForm
    rhs = list(rhs)
    for group in map(np.flatnonzero, members):
        growth_rate = sympy.cancel(sum(rhs[k] for k in group) / sum(states[k] for k in group))
        for k in () if growth_rate.has(*states) else group:
            rhs[k] -= growth_rate * states[k]
    return rhs


def _solve_steady_state(rhs: list[Any], start: dict[Any, Any]) -> dict[Any, Any]:
    """The steady state of a small linear or logistic system. `start` fixes conserved quantities."""
    if not all(map(is_small, rhs)):
        raise NoClosedForm
    rhs = [sympy.cancel(dydt) for dydt in rhs]
    at_start = [dydt.xreplace(start) for dydt in rhs]
    if all(is_small(dydt) and sympy.cancel(dydt) == 0 for dydt in at_start):
        return start

    # The start may be written in the states' own symbols, so it is kept apart while solving.
    states, initial_symbols = list(start), [sympy.Dummy() for _ in start]
    steady: dict[Any, Any] = {}
    for group in _coupled_groups(rhs, states):
        group_start = {states[k]: initial_symbols[k] for k in group}
        steady |= _solve_group([rhs[k] for k in group], group_start)
    values = dict(zip(initial_symbols, start.values(), strict=True))
    return {state: value.xreplace(values) for state, value in steady.items()}


def _coupled_groups(rhs: list[Any], states: list[Any]) -> list[list[int]]:
    indices = list(range(len(states)))
    graph = [(i, j) for i in indices for j in indices if rhs[i].has(states[j])]
    return sympy.utilities.iterables.connected_components((indices, graph))


def _solve_group(rhs: list[Any], start: dict[Any, Any]) -> dict[Any, Any]:
    states = list(start)
    terms = sum(len(sympy.Add.make_args(sympy.numer(dydt))) for dydt in rhs)
    if len(states) > _MAX_UNKNOWNS or terms > _MAX_TERMS:
        raise NoClosedForm

    jacobian = sympy.Matrix(rhs).jacobian(states)
    if not jacobian.has(*states):
        conserved = DomainMatrix.from_Matrix(jacobian.T).to_field().nullspace().to_Matrix()
        displacement = sympy.Matrix([state - value for state, value in start.items()])
        equations = [*rhs, *(conserved * displacement)]
    else:
        # Logistic growth is linear per capita.
        per_capita = zip(rhs, states, strict=True)
        equations = [sympy.numer(sympy.cancel(dydt / state)) for dydt, state in per_capita]
        if sympy.Matrix(equations).jacobian(states).has(*states):
            raise NoClosedForm

    solutions = sympy.linsolve(equations, states)
    if not solutions:
        raise NoClosedForm
    return dict(zip(states, next(iter(solutions)), strict=True))
