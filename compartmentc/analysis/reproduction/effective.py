"""R(t): the cases that one case would cause if everything stayed as it is at the time t.

Each flow is shared out among the infected states that drive it, as so much per head. F and V are
made of those rates, so that (F - V) times the infected is their true rate of change, less imports.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from compartmentc.analysis.reproduction.cases import evaluator_for, work_out
from compartmentc.analysis.reproduction.held_model import with_held_copy
from compartmentc.analysis.reproduction.refusals import refusal
from compartmentc.analysis.reproduction.structure import Structure, find_structure
from compartmentc.diagnostics import Diagnostic
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.spec import Spec
from compartmentc.standalone import next_generation as method
from compartmentc.standalone.next_generation import NextGeneration, NoReproductionNumber

# With fewer infected than this share of everyone, a rate such as 1 - exp(-x) is mostly rounding.
_FEWEST = 1e-10


@dataclass(frozen=True)
class Course:
    """`values` is NaN where there is no number. `by_chain` has a row for each of `chains`."""

    values: np.ndarray
    chains: list[np.ndarray]
    by_chain: np.ndarray
    notes: tuple[Diagnostic, ...]


def effective_numbers(
    spec: Spec, given: np.ndarray, times: np.ndarray, states: np.ndarray
) -> Course:
    """`states` has a row for each time."""
    evaluator = evaluator_for(spec)
    structure = find_structure(evaluator, given)
    infected = structure.transmission.infected
    # Every link seen at any time, so that a strain keeps its column while it cannot spread.
    new = links = sparse.csr_array((len(infected), len(infected)))
    try:
        first = work_out(evaluator, structure, given).generation
        new, links = abs(first.new), abs(first.transitions)
    except NoReproductionNumber as error:
        if error.reason != method.NEVER_ENDS:
            raise refusal(spec, error) from None

    per_head = PerHead(structure, given)
    by_state, failures = np.zeros((len(times), len(infected))), []
    for row, time, state in zip(by_state, times, states, strict=True):
        try:
            generation = per_head.generation(time, state)
            new, links = new + abs(generation.new), links + abs(generation.transitions)
            for cycle in generation.cycles():
                row[cycle] = generation.radius_of(cycle)
        except NoReproductionNumber as error:
            row[:] = np.nan
            failures.append((time, error))
    if len(failures) == len(times):
        raise refusal(spec, failures[0][1])

    cycles = NextGeneration(infected, new, links).cycles()
    by_chain = np.array([by_state[:, cycle].max(axis=1) for cycle in cycles])
    chains = [infected[cycle] for cycle in cycles]
    return Course(by_state.max(axis=1), chains, by_chain, _gaps(spec, failures))


class PerHead:
    def __init__(self, structure: Structure, given: np.ndarray) -> None:
        network, transmission = structure.network, structure.transmission
        self._network, self._transmission = network, transmission
        unset = np.full(network.size, np.nan)
        self._point = Evaluator(with_held_copy(network.spec)).at(np.r_[given, unset], check=False)

        infected = transmission.infected
        self._changes = network.changes.tocsr()[infected]
        self._sources = network.sources.tocsr()[infected].T.tocsr()
        flows = sparse.identity(len(network.family), format="csr")
        self._gains = sparse.csr_array(transmission.gains(flows, network.size))[infected]

    def generation(self, time: float, state: np.ndarray) -> NextGeneration:
        infected = self._transmission.infected
        rates = self._rates_per_head(
            time, np.where(self._network.is_variable, state, state.clip(0))
        )
        if not np.isfinite(rates.data).all():
            raise NoReproductionNumber(method.NOT_FINITE, infected)
        new = self._gains @ rates
        if (negative := new.tocoo()).data.min(initial=0) < -1e-12 * abs(negative.data).max(
            initial=0
        ):
            at = negative.data.argmin()
            pair = [negative.row[at], negative.col[at]]
            raise NoReproductionNumber(method.NEGATIVE_INFECTIONS, infected[pair])
        return NextGeneration(infected, new, (self._gains - self._changes) @ rates)

    def _rates_per_head(self, time: float, state: np.ndarray) -> Any:
        """A row for each flow, and a column for each infected state."""
        transmission, infected = self._transmission, self._transmission.infected
        held = method.with_trace(transmission, state)
        cleared = state.copy()
        cleared[infected] = 0
        fewest = _FEWEST * (state[: transmission.first_variable].sum() or 1.0)
        present = np.maximum(state, method.with_trace(transmission, cleared, fewest))

        slopes = self._slopes(time, np.r_[method.with_trace(transmission, cleared), held])
        slopes.data[abs(slopes.data) < method.TRACE**0.5] = 0
        # A flow such as reinfection, v*E*I, has no slope at first. It is a risk to its source.
        is_flat = abs(slopes).sum(axis=1) == 0
        slopes = slopes + sparse.diags_array(1.0 * is_flat) @ self._sources

        actual = self._rates(time, np.r_[present, held])
        actual -= ~is_flat * self._rates(time, np.r_[cleared, held])
        linear = slopes @ present[infected]
        scale = np.divide(actual, linear, out=1.0 * ~is_flat, where=linear != 0)
        return sparse.csr_array(sparse.diags_array(scale) @ slopes)

    def _rates(self, time: float, both: np.ndarray) -> np.ndarray:
        network, point = self._network, self._point
        variables = point.slopes(time, both)[network.first_variable : network.size]
        return np.r_[point.flows(time, both), variables]

    def _slopes(self, time: float, both: np.ndarray) -> Any:
        network, point, infected = self._network, self._point, self._transmission.infected
        slopes = sparse.csr_array(point.flow_jacobian(time, both, infected))
        if not network.is_variable.any():
            return slopes
        others = point.jacobian(time, both, infected).tocsr()[network.first_variable : network.size]
        return sparse.vstack([slopes, others], format="csr")


def _gaps(spec: Spec, failures: list[tuple[float, NoReproductionNumber]]) -> tuple[Diagnostic, ...]:
    if not failures:
        return ()
    time, error = failures[0]
    message = (
        f"R(t) is undefined at {len(failures)} of the times, first at "
        f"{spec.clock.describe(time)}, because {error.reason}"
    )
    return (Diagnostic("W723", message),)
