"""Work out from the flows, never from names, what R0 rests on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from compartmentc.analysis.reproduction.contacts import Contacts, Trial, find_contacts
from compartmentc.analysis.reproduction.implied_moves import ImpliedMoves, find_implied_moves
from compartmentc.analysis.reproduction.infected import find_infected, spontaneous_links
from compartmentc.analysis.reproduction.network import Network, populations
from compartmentc.analysis.reproduction.refusals import refusal
from compartmentc.analysis.reproduction.susceptibles import find_emptied, find_homes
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
    # The other reading of a start in which some may or may not be immune through infection.
    other_start: Transmission | None
    # The flows that need a contact.
    contacts: np.ndarray
    implied: ImpliedMoves
    # Whether it holds for all values with the same `pattern_of`.
    is_general: bool

    @cached_property
    def spreading(self) -> np.ndarray:
        """The flows that need a contact, or that add to the infected."""
        infected = np.isin(np.arange(self.network.size), self.transmission.infected)
        return self.contacts | self.network.entering(infected)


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
        if (infected := _infected(trial, contacts)).any():
            _require_every_stage(replace(trial, point=actual), trial, contacts)
            return _structure(trial, contacts, infected)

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


def _infected(trial: Trial, contacts: Contacts) -> np.ndarray:
    network = trial.network
    if network.spec.infected:
        return network.stated_infected()
    stated = network.stated_infections() if network.spec.infections else None
    return find_infected(trial, contacts, stated)


def _require_every_stage(actual: Trial, trial: Trial, contacts: Contacts) -> None:
    """A latent stage that the `infected` line leaves out would pass for a susceptible one."""
    network = trial.network
    if not network.spec.infected:
        return
    stated = network.stated_infected()
    onsets = network.entering(stated) & ~contacts.any & (actual.rates(actual.crowd) > 0)
    left_out = network.sources_of(onsets) & ~stated
    if left_out.any() and (left_out := left_out & find_infected(trial, contacts)).any():
        raise refusal(network.spec, NoReproductionNumber(LEFT_OUT, np.flatnonzero(left_out)))


def _structure(trial: Trial, contacts: Contacts, infected: np.ndarray) -> Structure:
    network = trial.network
    is_stated = bool(network.spec.infections)
    implied = find_implied_moves(trial, contacts, infected)
    flows = (
        network.stated_infections()
        if is_stated
        else _infections(trial, contacts, infected, implied.arrivals)
    )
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
    emptied = find_emptied(trial, contacts, implied, infected)
    homes, other_homes = find_homes(trial, contacts, implied, infected, emptied.states)
    settling = ~infected & ~_tallies(trial, infected)
    is_count = settling & ~network.is_variable
    is_birth = is_count[changes.row] & (network.source_count == 0)[changes.col]
    transmission = Transmission(
        infected=np.flatnonzero(infected),
        infections=changes.col[order].astype(int),
        ends=changes.row[order].astype(int),
        counts=changes.data[order],
        emptied=np.flatnonzero(emptied.states),
        homes=homes,
        settling=np.flatnonzero(settling),
        first_variable=network.first_variable,
        births=changes.col[is_birth].astype(int),
        born=changes.row[is_birth].astype(int),
        counters=np.flatnonzero(is_count & network.is_changed & (network.sources.sum(axis=1) == 0)),
    )

    other_start, is_peopled = None, trial.initial > 0
    if (in_doubt := emptied.doubtful & is_peopled).any():
        others = emptied.states ^ in_doubt
        origins, _ = find_homes(trial, contacts, implied, infected, others)
        other_start = replace(transmission, emptied=np.flatnonzero(others), homes=origins)
    sources = network.sources_of(network.entering(infected)) | (implied.by_contact.sum(axis=1) > 0)
    sources &= ~emptied.states
    if not sources.any():
        sources = ~emptied.states & ~network.is_variable
    is_general = not (in_doubt.any() or is_peopled[emptied.states][homes != other_homes].any())
    return Structure(
        network,
        transmission,
        np.flatnonzero(sources),
        other_homes,
        other_start,
        contacts.any,
        implied,
        is_general,
    )


def _infections(
    trial: Trial, contacts: Contacts, infected: np.ndarray, arrivals: np.ndarray
) -> np.ndarray:
    """Flows from the uninfected to the infected, and infected births, but not shedding."""
    network = trial.network
    entering = network.entering(infected) & network.is_written
    catching = entering & network.leaving(~infected)
    from_outside = entering & (network.source_count == 0)

    # A reservoir is no part of a population that catches the disease.
    population = populations(network.moves((network.changes.sum(axis=0) == 0) & ~catching))
    hosts = network.targets_of(catching) | network.sources_of(catching) & ~infected
    if not hosts.any():
        births = contacts.alone.multiply(network.source_count == 0)
        parents, children = spontaneous_links(network, births).nonzero()
        hosts[children[infected[parents] & (population[parents] == population[children])]] = True
    is_birth = network.entering(np.isin(population, population[hosts]))
    return catching | from_outside & (is_birth & ~arrivals | contacts.pure)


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
