"""A closed form for R0, kept only if it gives the right number, also at other values."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.reproduction.cases import Case, work_out
from compartmentc.analysis.reproduction.closed_state import state_in_symbols
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.analysis.reproduction.symbol_values import TOTAL, Branches
from compartmentc.analysis.reproduction.trial_values import nudged
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import InputError, listing
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.expressions import Expr, Ref
from compartmentc.standalone.next_generation import NextGeneration, NoReproductionNumber
from compartmentc.symbolic.arranging import arranged
from compartmentc.symbolic.closed_radius import largest, next_generation_matrix, spectral_radius
from compartmentc.symbolic.from_sympy import from_sympy
from compartmentc.symbolic.tidying import Tidier, number_at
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
    has_zeros = not all(value.any() for value in case.point.parameters.values())
    for raising_zeros in (True, False) if has_zeros else (True,):
        with contextlib.suppress(OutOfReach, NoReproductionNumber, InputError):
            branches = Branches(structure, case, lacking)
            typical, other = (
                work_out(evaluator, structure, nudged(evaluator, case.given, n, raising_zeros), n)
                for n in (11, 12)
            )
            result, zeros = _derived(branches, structure, typical)
            if all(_gives(result, branches, each) for each in (case, typical, other)):
                return _in_the_language(branches.written, result, zeros)
    return None


def _derived(branches: Branches, structure: Structure, case: Case) -> tuple[Any, list[Any]]:
    """R0, and the parameters that it takes to be 0."""
    written, cycles = branches.written, case.generation.cycles()
    ranks = [_rank(case.generation, cycle) for cycle in cycles]
    if not ranks or max(ranks) > 2:
        raise OutOfReach

    values = branches.without_disease(case)
    parameters = [x for each in written.spec.parameters for x in written.symbols(each.name)]
    zeros = [symbol for symbol in parameters if values[symbol] == 0]
    held = dict.fromkeys(zeros, sympy.S.Zero) | {written.time: exact(case.point.start)}
    slopes, gains = (
        sympy.Matrix([branches.smooth(rate).xreplace(held) for rate in rates])
        for rates in _rates(written, structure)
    )

    tidy = Tidier(values)
    matrices = []
    for cycle in cycles:
        states = case.generation.infected[cycle]
        new, growth = (_linearised(written, case, rates, states) for rates in (gains, slopes))
        matrices.append(next_generation_matrix(new, new - growth, tidy))

    if any(matrix.has(*written.states) for matrix in matrices):
        state = state_in_symbols(written, structure, case, list(slopes - gains))
        tidy = Tidier(branches.at_the_start(case))
        matrices = [matrix.xreplace(state).xreplace(held).applyfunc(tidy) for matrix in matrices]

    radii = [spectral_radius(k, rank, tidy) for k, rank in zip(matrices, ranks, strict=True)]
    return largest(radii, tidy), zeros


def _rank(generation: NextGeneration, cycle: np.ndarray) -> int:
    """How many of the cycle's eigenvalues are not 0."""
    new, transitions = (
        x[cycle][:, cycle].toarray() for x in (generation.new, generation.transitions)
    )
    sizes = abs(np.linalg.eigvals(np.linalg.solve(transitions, new)))
    return int((sizes > 1e-6 * sizes.max()).sum())


def _rates(written: WrittenOut, structure: Structure) -> tuple[list[Any], list[Any]]:
    """Each state's slope, and the part of it that new infections make."""
    if sum(map(sympy.count_ops, written.slopes)) > _MOST_OPERATIONS_IN_RATES:
        raise OutOfReach
    transmission = structure.transmission
    gains = [sympy.S.Zero] * len(written.states)
    parts = zip(transmission.infections, transmission.ends, transmission.counts, strict=True)
    for flow, end, count in parts:
        gains[end] += exact(count) * written.flows[flow]
    return written.slopes, gains


def _linearised(written: WrittenOut, case: Case, rates: Any, states: np.ndarray) -> Any:
    symbols = written.states
    matrix = sympy.Matrix([[rates[i].diff(symbols[j]) for j in states] for i in states])
    # The infected go first, so that an empty group's terms vanish before they are 0/0.
    for empty in (case.generation.infected, np.flatnonzero(case.disease_free.state == 0)):
        matrix = matrix.xreplace({symbols[each]: sympy.S.Zero for each in empty})
    return matrix


def _gives(result: Any, branches: Branches, case: Case) -> bool:
    return bool(np.isclose(number_at(result, branches.at_the_start(case)), case.value, 1e-7, 0))


def _in_the_language(written: WrittenOut, result: Any, zeros: list[Any]) -> Formula:
    if sympy.count_ops(result) > _MOST_OPERATIONS_IN_RESULT:
        raise OutOfReach
    spec, leaves = written.spec, written.leaves | {TOTAL: Ref("N")}
    try:
        expr = arranged(from_sympy(result, leaves), spec)
    except KeyError:
        raise OutOfReach from None

    assumptions = []
    if used := [symbol for symbol in zeros if any(rate.has(symbol) for rate in written.slopes)]:
        names = listing(plain_text(leaves[symbol], spec) for symbol in used)
        assumptions.append(f"The formula takes {names} to be 0.")
    if result.has(TOTAL):
        assumptions.append("In the formula, N is the whole population.")
    if result.has(*written.states):
        assumptions.append("In the formula, a compartment stands for its initial size.")
    return Formula(expr, assumptions)
