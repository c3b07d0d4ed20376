"""Work out from the flows, never from names, what R0 rests on."""

import math
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.analysis.reproduction.contacts import Contacts, Trial, find_contacts
from compartmentc.analysis.reproduction.infected import Spread, find_spread
from compartmentc.analysis.reproduction.network import Network, populations
from compartmentc.analysis.reproduction.refusals import refusal
from compartmentc.analysis.reproduction.susceptibles import (
    find_emptied,
    find_homes,
    find_susceptibles,
)
from compartmentc.analysis.reproduction.trial_values import filled_in, nudged
from compartmentc.diagnostics import refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.spec import Spec
from compartmentc.standalone.next_generation import LEFT_OUT, NoReproductionNumber, Transmission

MOST_STATES = 30_000


@dataclass(frozen=True)
class Structure:
    network: Network
    transmission: Transmission
    # The states that the first infections come from.
    susceptible: np.ndarray
    # Where the emptied states' people could go instead of to `transmission.homes`.
    other_homes: np.ndarray
    # Whether it holds for all values with the same `pattern_of`.
    is_general: bool


def find_structure(evaluator: Evaluator, given: np.ndarray) -> Structure:
    spec = evaluator.spec
    if len(spec.state_names) > MOST_STATES:
        message = f"R0 takes up to {MOST_STATES:,} states, not {len(spec.state_names):,}"
        raise refuse("E709", message, hint="Use fewer strata.")

    if not spec.flows:
        hint = "R0 comes from flows such as 'S -> I : beta*S*I/N'."
        raise refuse("E700", "the model has no flows, so nothing is infected", hint=hint)

    network = Network(spec)
    values = filled_in(evaluator, given, 0)
    actual = evaluator.at(values)
    generic = evaluator.at(nudged(evaluator, values, 0), check=False)
    for time in _times(spec, actual.start):
        trial = Trial.of(network, generic, time, actual.initial)
        contacts = find_contacts(trial)
        spread = _spread(trial, contacts)
        if spread.infected.any():
            _require_every_stage(replace(trial, point=actual), trial, contacts)
            return _structure(trial, contacts, spread)

    message = "the flows do not show which compartments are infected"
    hint = (
        "No flow such as 'S -> I : beta*S*I/N' is driven by those whom it infects. "
        "Name the infected compartments in a line such as 'infected E, I'."
    )
    raise refuse("E700", message, hint=hint)


def _times(spec: Spec, start: float) -> list[float]:
    """The start, then later times in case transmission is switched on only then."""
    end = spec.clock.end
    end = end if end is not None and math.isfinite(end) else start + 1000
    return list(np.linspace(start, end, 5))


def _spread(trial: Trial, contacts: Contacts) -> Spread:
    network = trial.network
    if network.spec.infected:
        infected = network.stated_infected()
        flows = network.entering(infected) & network.leaving(~infected)
        return Spread(infected, infected, find_susceptibles(trial, contacts, flows, infected))
    if network.spec.infections:
        return find_spread(trial, contacts, network.stated_infections())
    return find_spread(trial, contacts, contacts.pure | contacts.partial)


def _require_every_stage(actual: Trial, trial: Trial, contacts: Contacts) -> None:
    """A latent stage that the `infected` line leaves out would pass for a susceptible one."""
    network = trial.network
    if not network.spec.infected:
        return
    stated, needs_contact = network.stated_infected(), contacts.pure | contacts.partial
    onsets = network.entering(stated) & ~needs_contact & (actual.rates(actual.crowd) > 0)
    left_out = network.sources_of(onsets) & ~stated
    if (
        left_out.any()
        and (left_out := left_out & find_spread(trial, contacts, needs_contact).infected).any()
    ):
        raise refusal(network.spec, NoReproductionNumber(LEFT_OUT, np.flatnonzero(left_out)))


def _structure(trial: Trial, contacts: Contacts, spread: Spread) -> Structure:
    network, infected = trial.network, spread.infected
    is_stated = bool(network.spec.infections)
    flows = network.stated_infections() if is_stated else _infections(network, contacts, infected)
    if not (flows & network.entering(infected)).any():
        message = "none of the flows into the infected compartments is known to be a new infection"
        hint = (
            "Give the flows names, as in 'bites: -> I : ...', and list those that are "
            "new infections in a line such as 'infections bites'."
        )
        place = network.spec.infections[0].place if is_stated else None
        raise refuse("E701", message, place, hint)

    changes = network.changes.tocoo()
    # Only a flow that the user lists is netted against new infections at an infected source.
    kept = flows[changes.col] & (is_stated | (changes.data > 0) | ~infected[changes.row])
    order = np.flatnonzero(kept)[np.argsort(changes.row[kept], kind="stable")]
    emptied = find_emptied(trial, spread.susceptibles, infected, spread.struck)
    homes, other_homes = find_homes(trial, emptied)
    transmission = Transmission(
        infected=np.flatnonzero(infected),
        infections=changes.col[order].astype(int),
        ends=changes.row[order].astype(int),
        counts=changes.data[order],
        emptied=np.flatnonzero(emptied),
        homes=homes,
        settling=np.flatnonzero(~infected & ~_tallies(trial, infected)),
        first_variable=network.first_variable,
    )
    sources = network.sources_of(network.entering(infected)) & ~emptied
    if not sources.any():
        sources = ~emptied & ~network.is_variable
    is_general = not spread.susceptibles.is_weighed and bool((homes == other_homes).all())
    return Structure(network, transmission, np.flatnonzero(sources), other_homes, is_general)


def _infections(network: Network, contacts: Contacts, infected: np.ndarray) -> np.ndarray:
    """Flows from the uninfected to the infected, and infected births, but not shedding."""
    entering = network.entering(infected) & network.is_written
    catching = entering & network.leaving(~infected)
    from_outside = entering & (network.source_count == 0)

    # A reservoir is no part of a population that catches the disease.
    population = populations(network.moves((network.changes.sum(axis=0) == 0) & ~catching))
    hosts = network.targets_of(catching) | network.sources_of(catching) & ~infected
    if not hosts.any():
        parents, children = contacts.production.nonzero()
        hosts[children[infected[parents] & (population[parents] == population[children])]] = True
    is_birth = network.entering(np.isin(population, population[hosts]))
    return catching | from_outside & (is_birth | contacts.pure)


def _tallies(trial: Trial, infected: np.ndarray) -> np.ndarray:
    """The states that nothing reads, such as the dead. They may grow for ever in an equilibrium."""
    network = trial.network
    is_tally = ~infected & ~network.sources_of(np.ones(len(network.family)))
    rates = trial.rates(trial.crowd)
    for state in np.flatnonzero(is_tally):
        y = trial.crowd.copy()
        y[state] *= 1.5
        is_tally[state] = (trial.rates(y) == rates).all()
    return is_tally
