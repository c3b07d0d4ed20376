"""R0 for one set of values."""

from dataclasses import dataclass

import numpy as np

from compartmentc.analysis.net_flows import with_parts_of_losses, with_two_directions
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.diagnostics import refuse
from compartmentc.engine.evaluator import Evaluator, Point
from compartmentc.model.elements import each_of, loops_over, positions
from compartmentc.model.expressions import Ref
from compartmentc.model.spec import Spec
from compartmentc.standalone.disease_free import DiseaseFree, disease_free, without_infection
from compartmentc.standalone.next_generation import (
    NOT_FINITE,
    TRACE,
    NextGeneration,
    NoReproductionNumber,
    Transmission,
    next_generation,
)
from compartmentc.symbolic.program import Probe


@dataclass(frozen=True)
class Case:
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
            Probe(input_name(series.name), "series", Ref(series.name, each_of(loops)), loops)
        )
    return Evaluator(with_parts_of_losses(with_two_directions(spec)), probes)


def input_name(series: str) -> str:
    return f"{series}'now"


def has_people(transmission: Transmission, initial: np.ndarray) -> bool:
    return bool(without_infection(transmission, initial)[: transmission.first_variable].any())


def work_out(evaluator: Evaluator, structure: Structure, given: np.ndarray, seed: int = 0) -> Case:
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
        radii = [generation.radius_of(cycle) for cycle in generation.cycles()]
    except NoReproductionNumber:
        # Beside the huge slope of a power such as I^0.5, recovery is lost in rounding.
        more = next_generation(point, transmission, point.start, found.state, 1e3 * TRACE)
        if (steep := generation.new.sum(axis=0) > 1.001 * more.new.sum(axis=0)).any():
            raise NoReproductionNumber(NOT_FINITE, generation.infected[steep]) from None
        raise
    return Case(given, point, initial, has_stand_ins, seed, found, generation, radii)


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
