"""R(t): the cases that one case would cause if everything stayed as it is at the time t.

Each flow is shared out among the infected states that drive it, as so much per head. F and V are
made of those rates, so that (F - V) times the infected is their true rate of change, less imports.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from compartmentc.diagnostics import Diagnostic
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model import expressions
from compartmentc.model.elements import indices_of, loops_over, stratum_condition
from compartmentc.model.expressions import map_children, names_in
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Let, Variable
from compartmentc.r0.batch import evaluate_ngm, evaluator_for
from compartmentc.r0.network import refusal
from compartmentc.r0.structure import Structure, find_structure
from compartmentc.standalone import next_generation as method
from compartmentc.standalone.next_generation import TRACE, NextGeneration, NoReproductionNumber
from compartmentc.symbolic.program import loops_used

# MERGED
# A model whose denominators and conditions read a second copy of the state.
#
# Differentiating beta*S*I/N by I in mid-epidemic would also count that one more case makes N
# larger.
# With N held, what is left is the rate at which each case infects.

_NEXT_TO_NONE = expressions.Number(TRACE**0.5)


def with_running_totals(spec: Spec) -> Spec:
    """The same model, with a last variable for each `cumulative` that a rate or a let reads."""
    totals: list[Variable] = []

    def rewritten(expr: expressions.Expr, loops: tuple[expressions.Loop, ...]) -> expressions.Expr:
        inner = loops + expr.loops if isinstance(expr, expressions.Sum) else loops
        expr = map_children(expr, lambda child: rewritten(child, inner))
        if not (isinstance(expr, expressions.Call) and expr.function == "cumulative"):
            return expr
        loops, name = loops_used(loops, expr), f"cumulative'{len(totals)}'total"
        slope = Clause(indices_of(loops), loops, expr.arguments[0])
        dimensions = tuple(loop.dimension for loop in loops)
        totals.append(Variable(name=name, dimensions=dimensions, derivatives=(slope,)))
        return expressions.Ref(name, indices_of(loops))

    def clauses(some: tuple[Clause, ...]) -> tuple[Clause, ...]:
        return tuple(replace(each, value=rewritten(each.value, each.loops)) for each in some)

    flows = tuple(replace(flow, rate=rewritten(flow.rate, flow.loops)) for flow in spec.flows)
    lets = tuple(replace(let, clauses=clauses(let.clauses)) for let in spec.lets)
    variables = [replace(each, derivatives=clauses(each.derivatives)) for each in spec.variables]
    return replace(spec, flows=flows, lets=lets, variables=(*variables, *totals))


def with_held_copy(spec: Spec) -> Spec:
    """Its state vector is that of `spec` twice over. The second half is the one that is held."""
    changing = {each.name for each in (*spec.states, *spec.lets, *spec.flows)}

    def held(expr: expressions.Expr) -> expressions.Expr:
        if isinstance(expr, expressions.Ref) and expr.name in changing:
            return replace(expr, name=_held(expr.name))
        return map_children(expr, held)

    def live(expr: expressions.Expr) -> expressions.Expr:
        match expr:
            case expressions.Product():
                factors, divisors = live_factors(expr.factors), tuple(map(held, expr.divisors))
                return replace(expr, factors=factors, divisors=divisors)
            case expressions.Power(_, expressions.Negate()) | expressions.Compare():
                return held(expr)
            case expressions.Power(_, expressions.Number(exponent)) if exponent < 0:
                return held(expr)
        return map_children(expr, live)

    def live_factors(factors: tuple[expressions.Expr, ...]) -> tuple[expressions.Expr, ...]:
        """Beside a factor that vanishes with the infected, one that does not is held.

        So is the mixing weight in `weight[b]*I[b]`, which counts the infected among everyone.
        """
        alive = [live(factor) for factor in factors]
        rebuilt: list[expressions.Expr] = []
        moving = [k for k, factor in enumerate(factors) if changing & set(names_in(factor))]
        for k, factor in enumerate(factors):
            others = tuple(alive[j] for j in moving if j != k)
            is_state = isinstance(factor, expressions.Ref) and factor.name in spec.state_slices
            if k in moving and others and not is_state:
                sizes = (
                    expressions.Call("abs", (x,))
                    for x in (expressions.Product(others), _NEXT_TO_NONE, alive[k])
                )
                rebuilt.append(
                    expressions.If(
                        expressions.Compare(tuple(sizes), ("<", "<")), held(factor), alive[k]
                    )
                )
            else:
                rebuilt.append(alive[k])
        return tuple(rebuilt)

    def rewritten(clauses: tuple[Clause, ...], how: Callable) -> tuple[Clause, ...]:
        return tuple(replace(clause, value=how(clause.value)) for clause in clauses)

    lets = [replace(let, clauses=rewritten(let.clauses, live)) for let in spec.lets]
    lets += [
        replace(let, name=_held(let.name), clauses=rewritten(let.clauses, held))
        for let in spec.lets
    ]
    for flow in spec.flows:
        rate, exists = held(flow.rate), stratum_condition(spec, flow)
        rate = rate if exists is None else expressions.If(exists, rate, expressions.Number(0))
        clause = Clause(indices_of(flow.loops), flow.loops, rate)
        lets.append(Let(name=_held(flow.name), dimensions=flow.dimensions, clauses=(clause,)))

    variables = [
        replace(each, derivatives=rewritten(each.derivatives, live)) for each in spec.variables
    ]
    for state in spec.states:
        loops = loops_over(state.dimensions)
        still = (Clause(indices_of(loops), loops, expressions.Number(0)),)
        variables.append(
            Variable(name=_held(state.name), dimensions=state.dimensions, derivatives=still)
        )
    flows = tuple(replace(flow, rate=live(flow.rate)) for flow in spec.flows)
    return replace(spec, lets=tuple(lets), flows=flows, variables=tuple(variables))


def _held(name: str) -> str:
    return f"{name}'held"


# MERGED

# With fewer infected than this share of everyone, a rate such as 1 - exp(-x) is mostly rounding.
_FEWEST = 1e-10


@dataclass(frozen=True)
class Course:
    """`values` is NaN where there is no number. `by_chain` has a row for each of `chains`."""

    values: np.ndarray
    chains: list[np.ndarray]
    by_chain: np.ndarray
    notes: tuple[Diagnostic, ...]


def effective_numbers(
    spec: Spec, given: np.ndarray, times: np.ndarray, states: np.ndarray
) -> Course:
    """`states` has a row for each time."""
    evaluator = evaluator_for(spec)
    structure = find_structure(evaluator, given)
    infected = structure.transmission.infected
    # Every link seen at any time, so that a strain keeps its column while it cannot spread.
    new = links = sparse.csr_array((len(infected), len(infected)))
    try:
        first = evaluate_ngm(evaluator, structure, given).generation
        new, links = abs(first.F), abs(first.V)
    except NoReproductionNumber as error:
        if error.reason != method.NEVER_ENDS:
            raise refusal(spec, error) from None

    per_head = PerHead(structure, given)
    by_state, failures = np.zeros((len(times), len(infected))), []
    for row, time, state in zip(by_state, times, states, strict=True):
        try:
            generation = per_head.generation(time, state)
            new, links = new + abs(generation.F), links + abs(generation.V)
            for cycle in generation.components():
                row[cycle] = generation.component_radius(cycle)
        except NoReproductionNumber as error:
            row[:] = np.nan
            failures.append((time, error))
    if len(failures) == len(times):
        raise refusal(spec, failures[0][1])

    cycles = NextGeneration(infected, new, links).components()
    by_chain = np.array([by_state[:, cycle].max(axis=1) for cycle in cycles])
    chains = [infected[cycle] for cycle in cycles]
    return Course(by_state.max(axis=1), chains, by_chain, _gaps(spec, failures))


class PerHead:
    def __init__(self, structure: Structure, given: np.ndarray) -> None:
        network, transmission = structure.network, structure.transmission
        self._network, self._transmission = network, transmission
        unset = np.full(network.size, np.nan)
        self._point = Evaluator(with_held_copy(network.spec)).at(np.r_[given, unset], check=False)

        infected = transmission.infected
        self._changes = network.changes.tocsr()[infected]
        self._sources = network.sources.tocsr()[infected].T.tocsr()
        flows = sparse.identity(len(network.family), format="csr")
        self._gains = sparse.csr_array(transmission.gains(flows, network.size))[infected]

    def generation(self, time: float, state: np.ndarray) -> NextGeneration:
        infected = self._transmission.infected
        rates = self._rates_per_head(
            time, np.where(self._network.is_variable, state, state.clip(0))
        )
        if not np.isfinite(rates.data).all():
            raise NoReproductionNumber(method.NOT_FINITE, infected)
        new = self._gains @ rates
        if (negative := new.tocoo()).data.min(initial=0) < -1e-12 * abs(negative.data).max(
            initial=0
        ):
            at = negative.data.argmin()
            pair = [negative.row[at], negative.col[at]]
            raise NoReproductionNumber(method.NEGATIVE_INFECTIONS, infected[pair])
        return NextGeneration(infected, new, (self._gains - self._changes) @ rates)

    def _rates_per_head(self, time: float, state: np.ndarray) -> Any:
        """A row for each flow, and a column for each infected state."""
        transmission, infected = self._transmission, self._transmission.infected
        held = method.with_trace(transmission, state)
        cleared = state.copy()
        cleared[infected] = 0
        fewest = _FEWEST * (state[: transmission.first_variable].sum() or 1.0)
        present = np.maximum(state, method.with_trace(transmission, cleared, fewest))

        slopes = self._slopes(time, np.r_[method.with_trace(transmission, cleared), held])
        slopes.data[abs(slopes.data) < method.TRACE**0.5] = 0
        # A flow such as reinfection, v*E*I, has no slope at first. It is a risk to its source.
        is_flat = abs(slopes).sum(axis=1) == 0
        slopes = slopes + sparse.diags_array(1.0 * is_flat) @ self._sources

        actual = self._rates(time, np.r_[present, held])
        actual -= ~is_flat * self._rates(time, np.r_[cleared, held])
        linear = slopes @ present[infected]
        scale = np.divide(actual, linear, out=1.0 * ~is_flat, where=linear != 0)
        return sparse.csr_array(sparse.diags_array(scale) @ slopes)

    def _rates(self, time: float, both: np.ndarray) -> np.ndarray:
        network, point = self._network, self._point
        variables = point.dydt(time, both)[network.first_variable : network.size]
        return np.r_[point.flows(time, both), variables]

    def _slopes(self, time: float, both: np.ndarray) -> Any:
        network, point, infected = self._network, self._point, self._transmission.infected
        slopes = sparse.csr_array(point.flow_jacobian(time, both, infected))
        if not network.is_variable.any():
            return slopes
        others = point.jacobian(time, both, infected).tocsr()[network.first_variable : network.size]
        return sparse.vstack([slopes, others], format="csr")


def _gaps(spec: Spec, failures: list[tuple[float, NoReproductionNumber]]) -> tuple[Diagnostic, ...]:
    if not failures:
        return ()
    time, error = failures[0]
    message = (
        f"R(t) is undefined at {len(failures)} of the times, first at "
        f"{spec.clock.describe(time)}, because {error.reason}"
    )
    return (Diagnostic("W723", message),)
