"""The operations that the loop may use besides arithmetic, in NumPy for a single run.

native/numba_lanes.py defines each of them again for vectors of lanes.
"""

import numpy as np

from compartmentc.engine.stepper.workspace import (
    ColumnMap,
    Kernel,
    Lanes,
    Mask,
    Numbers,
    OdeWorkspace,
    Vectors,
)


def broadcast(value: float) -> Lanes:
    return np.float64(value)


def lane_indices(ws: OdeWorkspace) -> Lanes:
    """0, 1, 2 and so on; or 0 throughout, for a single run."""
    return np.float64(0)


def where(mask: Mask, then: Lanes, otherwise: Lanes) -> Lanes:
    if mask.ndim:
        return np.where(mask, then, otherwise)
    chosen = then if mask else otherwise
    return chosen if isinstance(chosen, np.ndarray) else np.float64(chosen)


def any_lane(mask: Mask) -> bool:
    return bool(mask.any() if mask.ndim else mask)


def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


def run_max(ws: OdeWorkspace, values: Lanes) -> Lanes:
    """Finish a maximum over vectors, giving each run its own. `values` must hold no NaN."""
    return values.max()


def get_element(ws: OdeWorkspace, vectors: Vectors, position: int) -> Lanes:
    return vectors.flat[position]


def set_element(ws: OdeWorkspace, vectors: Vectors, position: int, value: Lanes) -> None:
    vectors.flat[position] = value


def gather(numbers: Numbers, positions: Lanes) -> Lanes:
    return numbers.flat[int(positions)]


def store_columns(
    ws: OdeWorkspace, vectors: Vectors, columns: ColumnMap, table: Numbers, at: Lanes, mask: Mask
) -> None:
    """Copy the mapped elements to the row of `table` that starts at the flat position `at`."""
    if mask:
        row, elements = table.reshape(-1)[int(at) :], vectors.reshape(-1)
        for first, column, length in columns[1:].reshape(-1, 3).tolist():
            row[column : column + length] = elements[first : first + length]


def load_columns(
    ws: OdeWorkspace, vectors: Vectors, columns: ColumnMap, table: Numbers, at: Lanes
) -> None:
    """The reverse of `store_columns`."""
    row, elements = table.reshape(-1)[int(at) :], vectors.reshape(-1)
    for first, column, length in columns[1:].reshape(-1, 3).tolist():
        elements[first : first + length] = row[column : column + length]


def call(ws: OdeWorkspace, kernel: Kernel, y: Vectors, dydt: Vectors) -> None:
    kernel.call(y.ctypes.data, dydt.ctypes.data, ws.work.ctypes.data, ws.data.ctypes.data)
