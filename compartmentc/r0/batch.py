"""R0 for one set of values."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from compartmentc.diagnostics import refuse
from compartmentc.engine.evaluator import Evaluator, Point
from compartmentc.model.elements import indices_of, loops_over, positions
from compartmentc.model.expressions import Ref
from compartmentc.model.spec import Spec
from compartmentc.r0.net_flows import with_parts_of_losses, with_two_directions
from compartmentc.r0.structure import Structure
from compartmentc.standalone.disease_free import DiseaseFree, disease_free, without_infection
from compartmentc.standalone.next_generation import (
    NOT_FINITE,
    TRACE,
    NextGeneration,
    NoReproductionNumber,
    Transmission,
    next_generation,
    with_trace,
)
from compartmentc.symbolic.program import Probe


@dataclass(frozen=True)
class NgmAtParameters:
    given: np.ndarray
    point: Point
    initial: np.ndarray
    # Whether `initial` is made up, because the model starts with nobody.
    has_stand_ins: bool
    seed: int
    disease_free: DiseaseFree
    generation: NextGeneration
    # The reproduction number of each of `generation.cycles()`.
    radii: list[float]

    @property
    def value(self) -> float:
        return max(self.radii, default=0.0)


def evaluator_for(spec: Spec) -> Evaluator:
    """One with net rates split, that also reads off the inputs and the `disease_free` lines."""
    probes = [
        Probe(_stated_name(line), "series", setting.clause.value, setting.clause.loops)
        for line, setting in enumerate(spec.disease_free)
    ]
    for series in spec.series:
        loops = loops_over(series.dimensions)
        probes.append(
            Probe(input_name(series.name), "series", Ref(series.name, indices_of(loops)), loops)
        )
    return Evaluator(with_parts_of_losses(with_two_directions(spec)), probes)


def input_name(series: str) -> str:
    return f"{series}'now"


def has_people(transmission: Transmission, initial: np.ndarray) -> bool:
    return bool(without_infection(transmission, initial)[: transmission.first_variable].any())


def evaluate_ngm(
    evaluator: Evaluator, structure: Structure, given: np.ndarray, seed: int = 0
) -> NgmAtParameters:
    """`given` leaves no parameter without a value. The seed picks a stand-in population."""
    point, transmission = evaluator.at(given, check=False), structure.transmission
    initial = point.initial.copy()
    has_stand_ins = not has_people(transmission, initial)
    if has_stand_ins:
        random = np.random.default_rng(seed)
        initial[structure.susceptible] = random.uniform(0.5, 2, len(structure.susceptible))

    stated = stated_state(structure, point, initial)
    found = disease_free(point, transmission, point.start, initial, stated)
    generation = next_generation(point, transmission, point.start, found.state)
    try:
        radii = [generation.component_radius(cycle) for cycle in generation.components()]
    except NoReproductionNumber:
        # Beside the huge slope of a power such as I^0.5, recovery is lost in rounding.
        more = next_generation(point, transmission, point.start, found.state, 1e3 * TRACE)
        if (steep := generation.F.sum(axis=0) > 1.001 * more.F.sum(axis=0)).any():
            raise NoReproductionNumber(NOT_FINITE, generation.infected[steep]) from None
        raise
    return NgmAtParameters(given, point, initial, has_stand_ins, seed, found, generation, radii)


def stated_values(spec: Spec, probed: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each state, what the `disease_free` lines give and which does, or else NaN and -1."""
    stated = np.full(len(spec.state_names), np.nan)
    line_of = np.full(len(stated), -1)
    for line, setting in enumerate(spec.disease_free):
        clause, dimensions = setting.clause, spec.quantities[setting.name].dimensions
        within = positions(spec, dimensions, clause.subscripts, clause.loops)
        places = spec.state_slices[setting.name].start + within
        stated[places], line_of[places] = probed[_stated_name(line)].ravel(), line
    return stated, line_of


def stated_state(structure: Structure, point: Point, initial: np.ndarray) -> np.ndarray | None:
    spec, transmission = structure.network.spec, structure.transmission
    if not spec.disease_free:
        return None
    stated, line_of = stated_values(spec, point.probed(point.start, initial))
    is_infected = np.isin(np.arange(len(initial)), transmission.infected)
    for wrong, hint in (
        (~np.isfinite(stated), "Give a finite number."),
        ((stated < 0) & ~structure.network.is_variable, "A compartment cannot be below zero."),
        ((stated != 0) & is_infected, "It is infected. An 'infected' line can leave it out."),
    ):
        for state in np.flatnonzero(wrong & (line_of >= 0)):
            message = f"{spec.state_names[state]} cannot be {stated[state]:g} without disease"
            raise refuse("E708", message, spec.disease_free[line_of[state]].clause.place, hint)
    return stated


def _stated_name(line: int) -> str:
    return f"disease_free'{line}"


# MERGED
# R0 of a small model in dense arithmetic, which is several times as quick for many runs.
#
# It answers only where every check of the full method passes by a wide margin, and leaves whatever
# is in doubt, and every refusal, to that method.

_MOST_STATES = 150


def dense_r0(structure: Structure, point: Point) -> float | None:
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
    elif point.dydt(point.start, state)[transmission.dfe_unknowns].any():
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
        np.add.at(gains, transmission.changed_states, transmission.stoichiometry[:, None] * by_flow)
        both = np.array([gains, point.jacobian(point.start, traced, infected).toarray()])
        new, growth = np.where(abs(both) < TRACE**0.5, 0, both)[:, infected]
        return new, np.where(abs(new - growth) <= 1e-13 * abs(new), 0, new - growth)


def _agree(first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]) -> bool:
    if not (np.isfinite(first).all() and np.isfinite(second).all()):
        return False
    return bool((abs(np.subtract(first, second)) <= 1e-9 * np.abs(first)).all())


def _is_proportional(transmission: Transmission, point: Point, state: np.ndarray) -> bool:
    change = point.dydt(point.start, with_trace(transmission, state))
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
    return NextGeneration(
        np.arange(count), *(sparse.csr_array(1.0 * x) for x in links)
    ).components()
