"""R0 of a small model in dense arithmetic, which is several times as quick for many runs.

It answers only where every check of the full method passes by a wide margin, and leaves whatever
is in doubt, and every refusal, to that method.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from compartmentc.analysis.reproduction.cases import has_people, stated_state
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.engine.evaluator import Point
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import TRACE, NextGeneration, Transmission, with_trace

_MOST_STATES = 150


def plain_radius(structure: Structure, point: Point) -> float | None:
    """`point` leaves no parameter without a value."""
    transmission = structure.transmission
    if len(point.initial) > _MOST_STATES or not structure.is_general:
        return None
    state = state_at_rest(structure, point)
    if state is None or _others_spread(structure, point, state):
        return None

    count = len(transmission.infected)
    new, transitions = _linearised(transmission, point, state, TRACE)
    mixed = _linearised(transmission, point, state, TRACE * np.linspace(1e3, 1e4, count))
    if not (_is_proportional(transmission, point, state) and _agree((new, transitions), mixed)):
        return None
    if (new < 0).any() or not _always_ends(transitions):
        return None

    radii = []
    for cycle in _cycles(count, (new != 0).tobytes(), (transitions != 0).tobytes()):
        block = np.ix_(cycle, cycle)
        matrix = new[block] @ np.linalg.inv(transitions[block])
        begins = new[block].any(axis=1)
        radii.append(float(abs(np.linalg.eigvals(matrix[begins][:, begins])).max()))
    return max(radii, default=None)


def state_at_rest(structure: Structure, point: Point) -> np.ndarray | None:
    """The disease-free state, if it takes no search and has no imported infections."""
    transmission = structure.transmission
    if not has_people(transmission, point.initial):
        return None
    state = without_infection(transmission, point.initial)
    if (stated := stated_state(structure, point, point.initial)) is not None:
        state = np.where(np.isnan(stated), state, stated)
    elif point.slopes(point.start, state)[transmission.settling].any():
        return None
    return None if point.flows(point.start, state)[transmission.infections].any() else state


def _others_spread(structure: Structure, point: Point, state: np.ndarray) -> bool:
    """Whether an empty state that is called uninfected drives a contact or adds to the infected."""
    is_other = state == 0
    is_other[structure.transmission.infected] = False
    if not is_other.any():
        return False
    by_flow = point.flow_jacobian(point.start, state, np.flatnonzero(is_other))
    return bool(structure.spreading[by_flow.nonzero()[0]].any())


def _linearised(
    transmission: Transmission, point: Point, state: np.ndarray, trace: float | np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F and V."""
    infected, traced = transmission.infected, with_trace(transmission, state, trace)
    by_flow = point.flow_jacobian(point.start, traced, infected).toarray()[transmission.infections]
    gains = np.zeros((len(state), len(infected)))
    with np.errstate(all="ignore"):
        np.add.at(gains, transmission.ends, transmission.counts[:, None] * by_flow)
        both = np.array([gains, point.jacobian(point.start, traced, infected).toarray()])
        new, growth = np.where(abs(both) < TRACE**0.5, 0, both)[:, infected]
        return new, np.where(abs(new - growth) <= 1e-13 * abs(new), 0, new - growth)


def _agree(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> bool:
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        return False
    return bool((abs(np.subtract(first, second)) <= 1e-9 * np.abs(first)).all())


def _is_proportional(transmission: Transmission, point: Point, state: np.ndarray) -> bool:
    change = point.slopes(point.start, with_trace(transmission, state))
    return bool((abs(change[transmission.infected]) < TRACE**0.5).all())


def _always_ends(transitions: np.ndarray) -> bool:
    """Whether V is an M-matrix, also with its exits slowed a little."""
    exits = np.diag(transitions.diagonal())
    if (transitions > exits).any():
        return False
    try:
        return bool((np.linalg.solve(transitions - 1e-9 * exits, np.ones(len(exits))) > 0).all())
    except np.linalg.LinAlgError:
        return False


@lru_cache(maxsize=64)
def _cycles(count: int, *patterns: bytes) -> list[np.ndarray]:
    links = (np.frombuffer(each, dtype=bool).reshape(count, count) for each in patterns)
    return NextGeneration(np.arange(count), *(sparse.csr_array(1.0 * x) for x in links)).cycles()
