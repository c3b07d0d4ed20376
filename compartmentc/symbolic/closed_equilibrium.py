"""The state that a small linear or logistic system comes to rest in."""

from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix

from compartmentc.symbolic.tidying import is_small
from compartmentc.symbolic.written_out import OutOfReach

_MOST_UNKNOWNS = 6
_MOST_TERMS = 40


def resting_state(slopes: list[Any], start: dict[Any, Any]) -> dict[Any, Any]:
    """`start` has a value for the state of each slope. It settles the totals that are kept."""
    if not all(map(is_small, slopes)):
        raise OutOfReach
    slopes = [sympy.cancel(slope) for slope in slopes]
    at_start = [slope.xreplace(start) for slope in slopes]
    if all(is_small(slope) and sympy.cancel(slope) == 0 for slope in at_start):
        return start

    # The start may be written in the states' own symbols, so it is kept apart while solving.
    states, firsts = list(start), [sympy.Dummy() for _ in start]
    rest: dict[Any, Any] = {}
    for group in _coupled(slopes, states):
        rest |= _solved([slopes[k] for k in group], {states[k]: firsts[k] for k in group})
    values = dict(zip(firsts, start.values(), strict=True))
    return {state: value.xreplace(values) for state, value in rest.items()}


def _coupled(slopes: list[Any], states: list[Any]) -> list[list[int]]:
    places = list(range(len(states)))
    links = [(i, j) for i in places for j in places if slopes[i].has(states[j])]
    return sympy.utilities.iterables.connected_components((places, links))


def _solved(slopes: list[Any], start: dict[Any, Any]) -> dict[Any, Any]:
    states = list(start)
    terms = sum(len(sympy.Add.make_args(sympy.numer(slope))) for slope in slopes)
    if len(states) > _MOST_UNKNOWNS or terms > _MOST_TERMS:
        raise OutOfReach

    if _is_linear(slopes, states):
        kept = _null_space(sympy.Matrix(slopes).jacobian(states).T)
        moved = sympy.Matrix([state - value for state, value in start.items()])
        equations = [*slopes, *(kept * moved)]
    else:
        # Logistic growth is linear per head.
        per_head = zip(slopes, states, strict=True)
        equations = [sympy.numer(sympy.cancel(slope / state)) for slope, state in per_head]
        if not _is_linear(equations, states):
            raise OutOfReach

    solutions = sympy.linsolve(equations, states)
    if not solutions:
        raise OutOfReach
    return dict(zip(states, next(iter(solutions)), strict=True))


def _is_linear(equations: list[Any], states: list[Any]) -> bool:
    return not sympy.Matrix(equations).jacobian(states).has(*states)


def _null_space(matrix: Any) -> Any:
    return DomainMatrix.from_Matrix(matrix).to_field().nullspace().to_Matrix()
