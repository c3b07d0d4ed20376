"""Closed forms for R0 and its matrix, kept only if they give the right numbers, also nearby."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.reproduction.cases import Case, work_out
from compartmentc.analysis.reproduction.closed_state import state_in_symbols
from compartmentc.analysis.reproduction.invasion import Invasion
from compartmentc.analysis.reproduction.matrix import beginnings, leading_to_infection, matrix_on
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.analysis.reproduction.symbol_values import TOTAL, Branches
from compartmentc.analysis.reproduction.trial_values import lacking_values, nudged
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import InputError, listing
from compartmentc.model.expressions import Expr, Ref
from compartmentc.standalone.next_generation import NextGeneration, NoReproductionNumber
from compartmentc.symbolic.arranging import arranged
from compartmentc.symbolic.closed_radius import largest, next_generation_matrix, spectral_radius
from compartmentc.symbolic.from_sympy import from_sympy
from compartmentc.symbolic.tidying import Tidier, number_at
from compartmentc.symbolic.written_out import OutOfReach, WrittenOut, exact

_MOST_OPERATIONS_IN_RATES = 2500
_MOST_OPERATIONS_IN_RESULT = 150
_MOST_ROWS = 4


@dataclass(frozen=True)
class Formula:
    expr: Expr
    assumptions: list[str]


def closed_form(invasion: Invasion) -> Formula | None:
    found = _verified(invasion, _radius, lambda case: [case.value])
    return found[0] if found else None


def closed_matrix(invasion: Invasion) -> list[list[Formula]] | None:
    """The entries of `labelled_matrix`, row by row."""
    begins = beginnings(invasion.structure.transmission)
    if len(begins) > _MOST_ROWS:
        return None
    found = _verified(invasion, _entries, lambda case: matrix_on(case.generation, begins).ravel())
    if not found:
        return None
    return [found[start : start + len(begins)] for start in range(0, len(found), len(begins))]


def _verified(
    invasion: Invasion,
    derive: Callable[[Branches, Structure, Case], list[Any]],
    numbers: Callable[[Case], Any],
) -> list[Formula]:
    """First for any value of a parameter that is now 0; failing that, with it left at 0."""
    evaluator, structure, case = invasion.evaluator, invasion.structure, invasion.case
    has_zeros = not all(value.any() for value in case.point.parameters.values())
    for raising_zeros in (True, False) if has_zeros else (True,):
        with contextlib.suppress(OutOfReach, NoReproductionNumber, InputError):
            branches = Branches(structure, case, lacking_values(evaluator, invasion.given))
            typical, other = (
                work_out(evaluator, structure, nudged(evaluator, case.given, n, raising_zeros), n)
                for n in (11, 12)
            )
            results, zeros = derive(branches, structure, typical), _zeros(branches, typical)
            if all(_gives(results, branches, x, numbers(x)) for x in (case, typical, other)):
                return [_in_the_language(branches.written, result, zeros) for result in results]
    return []


def _radius(branches: Branches, structure: Structure, case: Case) -> list[Any]:
    cycles = case.generation.cycles()
    ranks = [_rank(case.generation, cycle) for cycle in cycles]
    if not ranks or max(ranks) > 2:
        raise OutOfReach
    groups = [(x, np.unique(case.generation.new[x][:, x].nonzero()[0])) for x in cycles]
    matrices, tidy = _matrices(branches, structure, case, groups)
    radii = [spectral_radius(k, rank, tidy) for k, rank in zip(matrices, ranks, strict=True)]
    return [largest(radii, tidy)]


def _entries(branches: Branches, structure: Structure, case: Case) -> list[Any]:
    begins, kept = beginnings(structure.transmission), leading_to_infection(case.generation)
    if not np.isin(begins, kept).all():
        raise OutOfReach
    (matrix,), _ = _matrices(branches, structure, case, [(kept, np.searchsorted(kept, begins))])
    return list(matrix)


def _zeros(branches: Branches, case: Case) -> list[Any]:
    """The parameters that a formula takes to be 0."""
    written, values = branches.written, branches.without_disease(case)
    return [
        x for each in written.spec.parameters for x in written.symbols(each.name) if values[x] == 0
    ]


def _matrices(
    branches: Branches,
    structure: Structure,
    case: Case,
    groups: list[tuple[np.ndarray, np.ndarray]],
) -> tuple[list[Any], Tidier]:
    """F V^-1 for each group: its rows of F, and those among them in which infection begins."""
    written = branches.written
    held = dict.fromkeys(_zeros(branches, case), sympy.S.Zero)
    held[written.time] = exact(case.point.start)
    slopes, gains = (
        sympy.Matrix([branches.smooth(rate).xreplace(held) for rate in rates])
        for rates in _rates(written, structure)
    )

    tidy = Tidier(branches.without_disease(case))
    matrices = []
    for rows, begins in groups:
        states = case.generation.infected[rows]
        new, growth = (_linearised(written, case, rates, states) for rates in (gains, slopes))
        matrices.append(next_generation_matrix(new, new - growth, begins.tolist(), tidy))

    if any(matrix.has(*written.states) for matrix in matrices):
        state = state_in_symbols(written, structure, case, list(slopes - gains))
        tidy = Tidier(branches.at_the_start(case))
        matrices = [matrix.xreplace(state).xreplace(held).applyfunc(tidy) for matrix in matrices]
    return matrices, tidy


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


def _gives(results: list[Any], branches: Branches, case: Case, numbers: Any) -> bool:
    values = branches.at_the_start(case)
    found = [number_at(result, values) for result in results]
    return np.allclose(found, numbers, 1e-7, 1e-14 * max(numbers))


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
