"""The instantaneous reproduction number R(t): rho(F V^-1) with the state frozen as it is at t.

Each flow is apportioned to the infected states that drive it, as a per-capita rate. F and V are
made of those rates, so that (F - V) x is the true derivative of the infected x, less imports.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from compartmentc.diagnostics import Diagnostic, only_warnings
from compartmentc.diagnostics.emit import announce
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model import expressions as e
from compartmentc.model.elements import indices_of, loops_over, stratum_condition
from compartmentc.model.expressions import map_children, names_in
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Let, Variable
from compartmentc.r0.network import refusal
from compartmentc.r0.numeric import evaluate_ngm, evaluator_for
from compartmentc.r0.structure import Structure, find_structure
from compartmentc.results.base import Block, Result
from compartmentc.results.table import Column, OutputTable, dates_of
from compartmentc.standalone import next_generation as method
from compartmentc.standalone.next_generation import NextGeneration, NoReproductionNumber
from compartmentc.symbolic.program import loops_used

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEGLIGIBLE = e.Number(method.EPSILON**0.5)
# Below this prevalence, a rate such as 1 - exp(-x) is mostly rounding error.
_MIN_PREVALENCE = 1e-10


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectiveReproduction(Result):
    """The effective reproduction number R(t) at the times `t`, with NaN where it is undefined.

    If infection spreads in separate chains, such as strains, `chains` has the R(t) of each under
    the name of its first infected state, and `values` is the largest.
    """

    _notebook = "summary"

    t: np.ndarray
    values: np.ndarray
    chains: dict[str, np.ndarray]
    _spec: Spec = field(repr=False)
    warnings: tuple[Diagnostic, ...] = ()

    def to_dict(self) -> dict[str, list[Any]]:
        """The columns of the table: the times, R(t), and that of each chain."""
        return self._fields()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw R(t), or that of each chain, against the threshold of 1."""
        from compartmentc.r0.plots import plot_rt

        spec, lines = self._spec, self.chains or {"R(t)": self.values}
        return plot_rt(spec.clock, self.t, lines, spec.title or spec.name, ax)

    def __repr__(self) -> str:
        return f"<{self.summary()}>"

    def _blocks(self) -> list[Block]:
        clock, known = self._spec.clock, np.flatnonzero(~np.isnan(self.values))
        t, values = self.t[known], self.values[known]
        ends = (f"{values[end]:.4g} at {clock.describe(t[end])}" for end in (0, -1))
        text = f"R(t) goes from {' to '.join(ends)}."
        if (falls := np.flatnonzero((values[:-1] >= 1) & (values[1:] < 1))).size:
            before, after = map(clock.describe, t[falls[0] : falls[0] + 2])
            text += f" It first falls below 1 between {before} and {after}."
        return [text]

    def _table(self) -> OutputTable:
        keys: dict[str, Column] = {"t": self.t}
        if self._spec.clock.origin is not None:
            keys["date"] = dates_of(self._spec.clock, self.t)
        columns = keys | {"Rt": self.values} | {f"Rt({x})": y for x, y in self.chains.items()}
        return OutputTable(list(columns), list(columns.values()), keys=len(keys))


def effective_reproduction(
    spec: Spec,
    overrides: np.ndarray,
    times: np.ndarray,
    states: np.ndarray,
    run_diagnostics: Iterable[Diagnostic],
) -> EffectiveReproduction:
    """R(t) along a run. `states` has a row for each time."""
    evaluator = evaluator_for(spec)
    structure = find_structure(evaluator, overrides)
    infected = structure.transmission.infected
    # The entries seen at any time, so that a strain keeps its column while it cannot spread.
    F_seen = V_seen = sparse.csr_array((len(infected), len(infected)))
    try:
        at_dfe = evaluate_ngm(evaluator, structure, overrides).matrices
        F_seen, V_seen = abs(at_dfe.F), abs(at_dfe.V)
    except NoReproductionNumber as error:
        if error.reason != method.NO_REMOVAL:
            raise refusal(spec, error) from None

    per_capita = _PerCapitaRates(structure, overrides)
    by_state, failures = np.zeros((len(times), len(infected))), []
    for row, time, state in zip(by_state, times, states, strict=True):
        try:
            matrices = per_capita.matrices(time, state)
            F_seen, V_seen = F_seen + abs(matrices.F), V_seen + abs(matrices.V)
            for component in matrices.components():
                row[component] = matrices.component_radius(component)
        except NoReproductionNumber as error:
            row[:] = np.nan
            failures.append((time, error))
    if len(failures) == len(times):
        raise refusal(spec, failures[0][1])

    warnings = []
    if failures:
        time, first = failures[0]
        message = (
            f"R(t) is undefined at {len(failures)} of the times, first at "
            f"{spec.clock.describe(time)}, because {first.reason}"
        )
        warnings.append(Diagnostic("W723", message))
    announce(warnings)
    components = NextGeneration(infected, F_seen, V_seen).components()
    chains = {spec.state_names[infected[x[0]]]: by_state[:, x].max(axis=1) for x in components}
    return EffectiveReproduction(
        t=times,
        values=by_state.max(axis=1),
        chains=chains if len(chains) > 1 else {},
        _spec=spec,
        warnings=only_warnings([*run_diagnostics, *warnings]),
    )


def with_cumulative_states(spec: Spec, overrides: np.ndarray) -> tuple[Spec, np.ndarray]:
    """The model and its overrides, with a variable added for each `cumulative` that is read."""
    totals: list[Variable] = []

    def rewritten(expr: e.Expr, loops: tuple[e.Loop, ...]) -> e.Expr:
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        expr = map_children(expr, lambda child: rewritten(child, inner))
        if not (isinstance(expr, e.Call) and expr.function == "cumulative"):
            return expr
        loops, name = loops_used(loops, expr), f"cumulative'{len(totals)}'total"
        derivative = Clause(indices_of(loops), loops, expr.arguments[0])
        dimensions = tuple(loop.dimension for loop in loops)
        totals.append(Variable(name=name, dimensions=dimensions, derivatives=(derivative,)))
        return e.Ref(name, indices_of(loops))

    def clauses(originals: tuple[Clause, ...]) -> tuple[Clause, ...]:
        return tuple(replace(x, value=rewritten(x.value, x.loops)) for x in originals)

    flows = tuple(replace(flow, rate=rewritten(flow.rate, flow.loops)) for flow in spec.flows)
    lets = tuple(replace(let, clauses=clauses(let.clauses)) for let in spec.lets)
    variables = [replace(x, derivatives=clauses(x.derivatives)) for x in spec.variables]
    unset = np.full(sum(spec.size(total.dimensions) for total in totals), np.nan)
    extended = replace(spec, flows=flows, lets=lets, variables=(*variables, *totals))
    return extended, np.r_[overrides, unset]


class _PerCapitaRates:
    def __init__(self, structure: Structure, overrides: np.ndarray) -> None:
        network, transmission = structure.network, structure.transmission
        self._network, self._transmission = network, transmission
        extended = np.r_[overrides, np.full(network.size, np.nan)]
        self._point = Evaluator(_with_frozen_copy(network.spec)).at(extended, check=False)

        infected = transmission.infected
        self._stoichiometry = network.stoichiometry.tocsr()[infected]
        self._sources = network.sources.tocsr()[infected].T.tocsr()
        flows = sparse.identity(len(network.family), format="csr")
        self._gains = sparse.csr_array(transmission.gains(flows, network.size))[infected]

    def matrices(self, time: float, state: np.ndarray) -> NextGeneration:
        infected = self._transmission.infected
        state = np.where(self._network.is_variable, state, state.clip(0))
        rates = self._per_capita_rates(time, state)
        if not np.isfinite(rates.data).all():
            raise NoReproductionNumber(method.NOT_FINITE, infected)
        F = self._gains @ rates
        if (negative := F.tocoo()).data.min(initial=0) < -1e-12 * abs(negative.data).max(initial=0):
            worst = negative.data.argmin()
            pair = [negative.row[worst], negative.col[worst]]
            raise NoReproductionNumber(method.NEGATIVE_INFECTIONS, infected[pair])
        return NextGeneration(infected, F, (self._gains - self._stoichiometry) @ rates)

    def _per_capita_rates(self, time: float, state: np.ndarray) -> Any:
        """A row for each flow and a column for each infected state.

        It is the flows' Jacobian at zero prevalence, with each row scaled to give the actual rate.
        """
        network, point = self._network, self._point
        transmission, infected = self._transmission, self._transmission.infected
        frozen = method.perturb_infected(transmission, state)
        cleared = state.copy()
        cleared[infected] = 0
        floor = _MIN_PREVALENCE * (state[: transmission.first_variable].sum() or 1.0)
        present = np.maximum(state, method.perturb_infected(transmission, cleared, floor))

        near_zero = method.perturb_infected(transmission, cleared)
        jacobian = network.derivatives(point, time, np.r_[near_zero, frozen], infected)
        jacobian.data[abs(jacobian.data) < method.EPSILON**0.5] = 0
        # A flow such as reinfection, v*E*I, has zero derivative there. Assign it to its source.
        is_flat = abs(jacobian).sum(axis=1) == 0
        jacobian = jacobian + sparse.diags_array(1.0 * is_flat) @ self._sources

        actual = network.rates(point, time, np.r_[present, frozen])
        actual -= ~is_flat * network.rates(point, time, np.r_[cleared, frozen])
        linear = jacobian @ present[infected]
        scale = np.divide(actual, linear, out=1.0 * ~is_flat, where=linear != 0)
        return sparse.csr_array(sparse.diags_array(scale) @ jacobian)


def _with_frozen_copy(spec: Spec) -> Spec:
    """A model whose denominators and conditions read a second, frozen copy of the state vector.

    Differentiating beta*S*I/N by I in mid-epidemic would also count that one more case makes N
    larger. With N frozen, what is left is the rate at which each case infects.
    """
    changing = {x.name for x in (*spec.states, *spec.lets, *spec.flows)}

    def frozen(expr: e.Expr) -> e.Expr:
        if isinstance(expr, e.Ref) and expr.name in changing:
            return replace(expr, name=_frozen_name(expr.name))
        return map_children(expr, frozen)

    def variable_part(expr: e.Expr) -> e.Expr:
        match expr:
            case e.Product():
                factors = variable_factors(expr.factors)
                return replace(expr, factors=factors, divisors=tuple(map(frozen, expr.divisors)))
            case e.Power(_, e.Negate()) | e.Compare():
                return frozen(expr)
            case e.Power(_, e.Number(exponent)) if exponent < 0:
                return frozen(expr)
        return map_children(expr, variable_part)

    def variable_factors(factors: tuple[e.Expr, ...]) -> tuple[e.Expr, ...]:
        """Beside a factor that vanishes with the infected, one that does not is frozen.

        So is the mixing weight in `weight[b]*I[b]`, which counts the infected among everyone.
        """
        parts = [variable_part(factor) for factor in factors]
        rebuilt = list(parts)
        varying = [k for k, factor in enumerate(factors) if changing & set(names_in(factor))]
        for k in varying:
            factor, others = factors[k], tuple(parts[j] for j in varying if j != k)
            is_state = isinstance(factor, e.Ref) and factor.name in spec.state_slices
            if others and not is_state:
                terms = e.Product(others), _NEGLIGIBLE, parts[k]
                sizes = tuple(e.Call("abs", (x,)) for x in terms)
                others_vanish = e.Compare(sizes, ("<", "<"))
                rebuilt[k] = e.If(others_vanish, frozen(factor), parts[k])
        return tuple(rebuilt)

    def rewritten(clauses: tuple[Clause, ...], transform: Callable) -> tuple[Clause, ...]:
        return tuple(replace(clause, value=transform(clause.value)) for clause in clauses)

    lets = [replace(let, clauses=rewritten(let.clauses, variable_part)) for let in spec.lets]
    lets += [
        replace(let, name=_frozen_name(let.name), clauses=rewritten(let.clauses, frozen))
        for let in spec.lets
    ]
    for flow in spec.flows:
        rate, exists = frozen(flow.rate), stratum_condition(spec, flow)
        rate = rate if exists is None else e.If(exists, rate, e.Number(0))
        clause = Clause(indices_of(flow.loops), flow.loops, rate)
        name = _frozen_name(flow.name)
        lets.append(Let(name=name, dimensions=flow.dimensions, clauses=(clause,)))

    variables = [
        replace(x, derivatives=rewritten(x.derivatives, variable_part)) for x in spec.variables
    ]
    for state in spec.states:
        loops = loops_over(state.dimensions)
        constant = (Clause(indices_of(loops), loops, e.Number(0)),)
        name = _frozen_name(state.name)
        variables.append(Variable(name=name, dimensions=state.dimensions, derivatives=constant))
    flows = tuple(replace(flow, rate=variable_part(flow.rate)) for flow in spec.flows)
    return replace(spec, lets=tuple(lets), flows=flows, variables=tuple(variables))


def _frozen_name(name: str) -> str:
    return f"{name}'frozen"
