"""The exact solutions of sparse linear conditions, as small whole numbers."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction

Condition = Mapping[int, Fraction]


def null_space(conditions: Iterable[Condition], unknowns: Iterable[int]) -> list[dict[int, int]]:
    """A basis of the weights for which each condition adds up to 0."""
    solved: dict[int, dict[int, Fraction]] = {}
    users: dict[int, set[int]] = defaultdict(set)
    for condition in conditions:
        row = _combined((solved.get(k, {k: Fraction(1)}), c) for k, c in condition.items())
        if not row:
            continue
        pivot = _pivot(row, users)
        factor = -row.pop(pivot)
        solution = solved[pivot] = {k: c / factor for k, c in row.items()}
        rewritten = users.pop(pivot, set())
        for user in rewritten:
            share = solved[user].pop(pivot, Fraction(0))
            solved[user] = _combined([(solved[user], Fraction(1)), (solution, share)])
        for free in solution:
            users[free] |= {pivot, *rewritten}

    basis = {k: {k: Fraction(1)} for k in unknowns if k not in solved}
    for pivot, solution in solved.items():
        for free, weight in solution.items():
            basis[free][pivot] = weight
    return list(map(_whole, basis.values()))


def _combined(parts: Iterable[tuple[Condition, Fraction]]) -> dict[int, Fraction]:
    total: dict[int, Fraction] = defaultdict(Fraction)
    for row, factor in parts:
        for unknown, coefficient in row.items():
            total[unknown] += factor * coefficient
    return {unknown: coefficient for unknown, coefficient in total.items() if coefficient}


def _pivot(row: Condition, users: Mapping[int, set[int]]) -> int:
    """One that is alone in its sign keeps weights positive. One little used keeps the work low."""
    sides = [k for k, c in row.items() if c > 0], [k for k, c in row.items() if c < 0]
    alone = [side[0] for side in sides if len(side) == 1]
    return min(alone or row, key=lambda k: (len(users.get(k, ())), -k))


def _whole(weights: Condition) -> dict[int, int]:
    scale = math.lcm(*(weight.denominator for weight in weights.values()))
    scale = scale if weights[min(weights)] > 0 else -scale
    return {unknown: int(weight * scale) for unknown, weight in weights.items()}
