"""A closed form for R0, kept only if it gives the right number, also at other values."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.reproduction.cases import Case, input_name, work_out
from compartmentc.analysis.reproduction.closed_state import TOTAL, state_in_symbols
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.analysis.reproduction.trial_values import nudged
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import InputError, listing
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.evaluation import COMPARISONS
from compartmentc.model.expressions import Expr, Ref
from compartmentc.standalone.next_generation import NoReproductionNumber, with_trace
from compartmentc.symbolic.closed_radius import next_generation_matrix, spectral_radius
from compartmentc.symbolic.from_sympy import from_sympy
from compartmentc.symbolic.tidying import Tidier, number_at, with_decimals
from compartmentc.symbolic.written_out import OutOfReach, WrittenOut, exact

_MOST_OPERATIONS_IN_RATES = 2500
_MOST_OPERATIONS_IN_RESULT = 150


@dataclass(frozen=True)
class Formula:
    expr: Expr
    assumptions: list[str]


def closed_form(
    evaluator: Evaluator, structure: Structure, case: Case, lacking: np.ndarray
) -> Formula | None:
    """First for any value of a parameter that is now 0; failing that, with it left at 0."""
    for zeros in (True, False):
        with contextlib.suppress(OutOfReach, NoReproductionNumber, InputError):
            derivation = _Derivation(evaluator, structure, case, lacking)
            trials = [nudged(evaluator, case.given, seed, zeros) for seed in (1, 2)]
            others = [work_out(evaluator, structure, x, seed) for seed, x in enumerate(trials, 10)]
            return derivation.formula(others)
        if all(value.any() for value in case.point.parameters.values()):
            break
    return None


class _Derivation:
    def __init__(
        self, evaluator: Evaluator, structure: Structure, case: Case, lacking: np.ndarray
    ) -> None:
        self._spec, self._structure, self._case = evaluator.spec, structure, case
        self._slots = evaluator.slots
        self._written = WrittenOut(self._spec, self._decide)
        self._values = self._values_in(case)
        self._unknown = {self._written.symbols(x.name)[k] for x, k in self._elements(lacking)}

    def formula(self, others: list[Case]) -> Formula:
        typical = others[0]
        ranks = [_rank(typical, cycle) for cycle in typical.generation.cycles()]
        if not ranks or max(ranks) > 2:
            raise OutOfReach

        values = self._values_in(typical)
        parameters = [x for q in self._spec.parameters for x in self._written.symbols(q.name)]
        zeros = {symbol: sympy.S.Zero for symbol in parameters if values[symbol] == 0}
        held = zeros | {self._written.time: exact(self._case.point.start)}
        slopes, gains = self._rates(held)
        tidy = Tidier(values)

        matrices = self._matrices(typical, slopes, gains, tidy)
        states = set(self._written.states)
        if any(matrix.free_symbols & states for matrix in matrices):
            uninfected = [slope - gain for slope, gain in zip(slopes, gains, strict=True)]
            state = state_in_symbols(
                self._written, self._structure, typical, uninfected, self._overrides()
            )
            state = {symbol: value.xreplace(held) for symbol, value in state.items()}
            tidy = Tidier(values | self._stand_ins_in(typical))
            matrices = [matrix.xreplace(state).applyfunc(tidy) for matrix in matrices]

        radii = dict.fromkeys(
            spectral_radius(k, n, tidy) for k, n in zip(matrices, ranks, strict=True)
        )
        result = sympy.Max(*radii, evaluate=False) if len(radii) > 1 else next(iter(radii))
        for case in (self._case, *others):
            number = number_at(result, self._values_in(case) | self._stand_ins_in(case))
            if not np.isclose(number, case.value, 1e-7, 0):
                raise OutOfReach
        return self._in_the_language(result, zeros)

    def _rates(self, held: dict[Any, Any]) -> tuple[list[Any], list[Any]]:
        """Each state's slope, and the part of it that new infections make."""
        written, transmission = self._written, self._structure.transmission
        if sum(map(sympy.count_ops, written.slopes)) > _MOST_OPERATIONS_IN_RATES:
            raise OutOfReach
        gains = [sympy.S.Zero] * len(written.states)
        parts = zip(transmission.infections, transmission.ends, transmission.counts, strict=True)
        for flow, end, count in parts:
            gains[end] += exact(count) * written.flows[flow]

        def smooth(rate: Any) -> Any:
            return rate.replace(self._is_kink, self._branch).xreplace(held)

        return list(map(smooth, written.slopes)), list(map(smooth, gains))

    def _matrices(self, case: Case, slopes: list[Any], gains: list[Any], tidy: Tidier) -> list[Any]:
        """The next-generation matrix of each cycle, in terms of the states that have people."""
        symbols, generation = self._written.states, case.generation
        nobody = {symbols[each]: sympy.S.Zero for each in generation.infected}
        empty = {symbols[x]: sympy.S.Zero for x in np.flatnonzero(case.disease_free.state == 0)}

        def linear(rates: list[Any], states: np.ndarray) -> Any:
            # The infected go first, so that an empty group's terms vanish before they are 0/0.
            rows = [[rates[i].diff(symbols[j]) for j in states] for i in states]
            return sympy.Matrix(rows).xreplace(nobody).xreplace(empty)

        matrices = []
        for cycle in generation.cycles():
            states = generation.infected[cycle]
            new, growth = linear(gains, states), linear(slopes, states)
            matrices.append(next_generation_matrix(new, new - growth, tidy))
        return matrices

    def _in_the_language(self, result: Any, zeros: dict[Any, Any]) -> Formula:
        if sympy.count_ops(result) > _MOST_OPERATIONS_IN_RESULT:
            raise OutOfReach
        leaves = self._written.leaves | {TOTAL: Ref("N")}
        try:
            expr = from_sympy(with_decimals(result), leaves)
        except KeyError:
            raise OutOfReach from None

        assumptions = []
        if used := [x for x in zeros if any(rate.has(x) for rate in self._written.slopes)]:
            names = listing(plain_text(leaves[symbol], self._spec) for symbol in used)
            assumptions.append(f"The formula takes {names} to be 0.")
        if result.has(TOTAL):
            assumptions.append("In the formula, N is the whole population.")
        if result.has(*self._written.states):
            assumptions.append("In the formula, a compartment stands for its initial size.")
        return Formula(expr, assumptions)

    def _decide(self, relation: Any) -> bool:
        if relation.free_symbols & self._unknown:
            raise OutOfReach
        sides = (number_at(side, self._values) for side in relation.args)
        return bool(COMPARISONS[relation.rel_op](*sides))

    def _is_kink(self, part: Any) -> bool:
        return isinstance(part, sympy.Min | sympy.Max | sympy.Abs) and part.has(
            *self._written.states
        )

    def _branch(self, kink: Any) -> Any:
        """The side of a min, max or abs that holds when there are few infected."""
        sides = (*kink.args, -kink.args[0]) if isinstance(kink, sympy.Abs) else kink.args
        pick = min if isinstance(kink, sympy.Min) else max
        return pick(sides, key=lambda side: number_at(side, self._values))

    def _values_in(self, case: Case) -> dict[Any, float]:
        written, point = self._written, case.point
        state = with_trace(self._structure.transmission, case.disease_free.state)
        arrays = {q.name: point.parameters[q.name] * q.scale for q in self._spec.parameters}
        inputs = point.probed(point.start, state)
        arrays |= {series.name: inputs[input_name(series.name)] for series in self._spec.series}

        values = {written.time: point.start, **dict(zip(written.states, state, strict=True))}
        for name, array in arrays.items():
            values |= dict(zip(written.symbols(name), np.ravel(array), strict=True))
        return values

    def _stand_ins_in(self, case: Case) -> dict[Any, float]:
        total = case.initial[: self._structure.transmission.first_variable].sum()
        return {TOTAL: total, **dict(zip(self._written.states, case.initial, strict=True))}

    def _overrides(self) -> np.ndarray:
        return self._case.given[len(self._case.given) - len(self._written.states) :]

    def _elements(self, mask: np.ndarray) -> list[tuple[Any, int]]:
        slices = self._slots.slices
        return [(q, k) for q in self._spec.parameters for k in np.flatnonzero(mask[slices[q.name]])]


def _rank(case: Case, cycle: np.ndarray) -> int:
    """How many of the cycle's eigenvalues are not 0."""
    new, transitions = case.generation.new, case.generation.transitions
    matrix = np.linalg.solve(transitions[cycle][:, cycle].toarray(), new[cycle][:, cycle].toarray())
    sizes = abs(np.linalg.eigvals(matrix))
    return int((sizes > 1e-6 * sizes.max()).sum())
