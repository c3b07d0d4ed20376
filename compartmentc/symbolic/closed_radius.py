"""The next-generation matrix in symbols, and its spectral radius where that has a closed form."""

import itertools
from typing import Any

import sympy

from compartmentc.symbolic.tidying import Tidier, product
from compartmentc.symbolic.written_out import OutOfReach

_MOST_INFECTED = 24


def next_generation_matrix(new: Any, transitions: Any, begins: list[int], tidy: Tidier) -> Any:
    """F V^-1, on the states in which infection begins."""
    if new.rows > _MOST_INFECTED:
        raise OutOfReach
    new, transitions = new.applyfunc(tidy), transitions.applyfunc(tidy)
    stays = _solved(transitions, sympy.eye(new.rows)[:, begins], tidy)
    return (new[begins, :] * stays).applyfunc(tidy)


def spectral_radius(matrix: Any, rank: int, tidy: Tidier) -> Any:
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


def largest(radii: list[Any], tidy: Tidier) -> Any:
    radii = list(dict.fromkeys(radii))
    if len(radii) == 1:
        return radii[0]
    common = _common_factor(radii)
    return product(common, sympy.Max(*(tidy(radius / common) for radius in radii), evaluate=False))


def _solved(matrix: Any, right: Any, tidy: Tidier) -> Any:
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
