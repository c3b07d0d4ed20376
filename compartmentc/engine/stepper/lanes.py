"""The operations that the solver's loop may use besides arithmetic, in NumPy for a run alone."""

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


def lane_numbers(job: OdeWorkspace) -> Lanes:
    """0, 1, 2 and so on; or 0 throughout, for a run alone."""
    return np.float64(0)


def where(mask: Mask, then: Lanes, otherwise: Lanes) -> Lanes:
    if mask.ndim:
        return np.where(mask, then, otherwise)
    chosen = then if mask else otherwise
    return chosen if isinstance(chosen, np.ndarray) else np.float64(chosen)


def any_lane(mask: Mask) -> bool:
    return bool(mask.any() if mask.ndim else mask)


def root(value: Lanes) -> Lanes:
    return np.sqrt(value)


def largest(job: OdeWorkspace, values: Lanes) -> Lanes:
    """Of a maximum taken over vectors, each run's own. It must hold no NaN."""
    return values.max()


def element(job: OdeWorkspace, vectors: Vectors, position: int) -> Lanes:
    return vectors.flat[position]


def set_element(job: OdeWorkspace, vectors: Vectors, position: int, value: Lanes) -> None:
    vectors.flat[position] = value


def gather(numbers: Numbers, positions: Lanes) -> Lanes:
    return numbers[int(positions)]


def export(
    job: OdeWorkspace, vectors: Vectors, links: ColumnMap, to: Numbers, at: Lanes, mask: Mask
) -> None:
    """Copy the linked elements to their columns of the line that starts `at`."""
    if mask:
        line, elements = to.reshape(-1)[int(at) :], vectors.reshape(-1)
        for first, column, length in links[1:].reshape(-1, 3).tolist():
            line[column : column + length] = elements[first : first + length]


def fetch(
    job: OdeWorkspace, vectors: Vectors, links: ColumnMap, source: Numbers, at: Lanes
) -> None:
    line, elements = source.reshape(-1)[int(at) :], vectors.reshape(-1)
    for first, column, length in links[1:].reshape(-1, 3).tolist():
        elements[first : first + length] = line[column : column + length]


def call(job: OdeWorkspace, kernel: Kernel, state: Vectors, slopes: Vectors) -> None:
    kernel.call(state.ctypes.data, slopes.ctypes.data, job.work.ctypes.data, job.data.ctypes.data)
