"""The chance that a chain of infection goes on for ever, were the susceptibles never used up.

While the infected are few, each acts alone, and they form a branching process with one type for
each infected state. A flow that one of them drives replaces that one by itself plus the flow's
changes. The chance of dying out is the least fixed point of the offspring's generating function.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from compartmentc.analysis.reproduction.naming import flow_listing, state_listing
from compartmentc.analysis.reproduction.network import reached
from compartmentc.analysis.reproduction.structure import Structure
from compartmentc.diagnostics import InputError, fail, refuse
from compartmentc.engine.evaluator import Point
from compartmentc.standalone.next_generation import TRACE, next_generation, with_trace

# An R0 that is 1 but for rounding gives no major outbreak.
_CRITICAL = 1 + 1e-12
_ALMOST_SURE = float(np.nextafter(1, 0))
_MOST_STEPS, _LAST_STEP = 200, 1e-13


@dataclass(frozen=True)
class Events:
    """At the rate rates[k], one of the type parents[k] is replaced by the row offspring[k]."""

    parents: np.ndarray
    rates: np.ndarray
    offspring: Any


def survival_chances(structure: Structure, point: Point, state: np.ndarray) -> np.ndarray:
    """For each infected state, the chance of a major outbreak from one case in it."""
    events = _events(structure, point, state)
    generation = next_generation(point, structure.transmission, point.start, state)
    grows = np.zeros(len(generation.infected), dtype=bool)
    for cycle in generation.cycles():
        grows[cycle] = generation.radius_of(cycle) > _CRITICAL

    # Newton's method would crawl towards the exact zeros, so they are left out of it.
    by_parent = _by_parent(events, len(grows))
    can_survive = reached(sparse.csr_array((by_parent @ events.offspring).T > 0), grows)
    chances = np.zeros(len(grows))
    if can_survive.any():
        chances[can_survive] = _solve(by_parent[can_survive], events.offspring[:, can_survive])
    return chances


def chance_of_any(chances: np.ndarray, counts: Any) -> Any:
    """That at least one chain survives, from these numbers of each type."""
    return 0.0 - np.expm1(counts @ np.log1p(-np.minimum(chances, _ALMOST_SURE)))


def _solve(by_parent: Any, offspring: Any) -> np.ndarray:
    """From certain survival, Newton's steps fall steadily to the right fixed point."""
    totals = by_parent.sum(axis=1)
    chances = np.full(len(totals), _ALMOST_SURE)
    for _ in range(_MOST_STEPS):
        logs = offspring @ np.log1p(-chances)
        residual = by_parent @ -np.expm1(logs) - totals * chances
        slopes = by_parent @ sparse.diags_array(np.exp(logs)) @ offspring
        slopes = slopes @ sparse.diags_array(1 / (1 - chances)) - sparse.diags_array(totals)
        step = splu(sparse.csc_array(slopes)).solve(residual)
        chances = np.clip(chances - step, 0, _ALMOST_SURE)
        # A step upwards is rounding.
        if step.max() < _LAST_STEP:
            return chances
    raise fail("E672", "the chance of a major outbreak did not converge")


def _by_parent(events: Events, types: int) -> Any:
    count = len(events.rates)
    return sparse.csr_array((events.rates, (events.parents, np.arange(count))), (types, count))


def _events(structure: Structure, point: Point, state: np.ndarray) -> Events:
    network, infected = structure.network, structure.transmission.infected
    if (variables := infected[network.is_variable[infected]]).size:
        reason = f"{state_listing(network.spec, variables)} is a variable, and no head count"
        hint = "Make it a compartment, with flows in and out."
        raise refuse("E670", f"there is no branching process: {reason}", hint=hint)

    changes = sparse.csr_array(network.changes.tocsr()[infected].T)
    traced = with_trace(structure.transmission, state)
    slopes = network.derivatives(point, point.start, traced, infected).tocoo()
    matters = (abs(slopes.data) > TRACE**0.5) & (abs(changes).sum(axis=1) > 0)[slopes.row]
    flows, parents, rates = slopes.row[matters], slopes.col[matters], slopes.data[matters]

    count = len(flows)
    itself = sparse.csr_array((np.ones(count), (np.arange(count), parents)), (count, len(infected)))
    offspring = sparse.csr_array(changes[flows] + itself)
    offspring.eliminate_zeros()

    entries = offspring.tocoo()
    for wrong, reason in (
        (np.flatnonzero(rates < 0), "slows down or runs backwards as the infected grow"),
        (entries.row[entries.data < 0], "lets one case remove another"),
        (entries.row[entries.data % 1 != 0], "moves part of a person"),
    ):
        if wrong.size:
            raise _not_branching(structure, flows[wrong], reason)
    return Events(parents, rates, offspring)


def _not_branching(structure: Structure, flows: np.ndarray, reason: str) -> InputError:
    network = structure.network
    message = f"there is no branching process: {flow_listing(network, flows)} {reason}"
    place = network.spec.flows[network.family[flows.min()]].place
    return refuse("E670", message, place, "Each case has to act alone, by events of whole people.")
