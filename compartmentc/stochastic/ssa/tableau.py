"""The deterministic solver's Runge-Kutta pair as a table, for the walker's plain loops."""

import functools

import numpy as np

from compartmentc.engine.stepper import tsit5 as pair

STAGES, POWERS = 7, 4
TIMES_ROW, ERROR_ROW = STAGES, STAGES + 1


@functools.cache
def tableau() -> np.ndarray:
    rows = [
        (),
        (pair.A21,),
        (pair.A31, pair.A32),
        (pair.A41, pair.A42, pair.A43),
        (pair.A51, pair.A52, pair.A53, pair.A54),
        (pair.A61, pair.A62, pair.A63, pair.A64, pair.A65),
        (pair.B1, pair.B2, pair.B3, pair.B4, pair.B5, pair.B6),
        (0, pair.C2, pair.C3, pair.C4, pair.C5, 1, 1),
        _from_differences(pair.ERROR),
        (1,),
        *map(_from_differences, (pair.SQUARE, pair.CUBE, pair.FOURTH)),
    ]
    return np.array([[*row, *[0] * (STAGES - len(row))] for row in rows], dtype=float)


def _from_differences(weights: tuple[float, ...]) -> tuple[float, ...]:
    return (-sum(weights), *weights)
