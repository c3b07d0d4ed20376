"""Work out from the flows, never from names, what R0 rests on."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from compartmentc.diagnostics import refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.model.spec import Spec
from compartmentc.r0.generic_values import filled_in, nudged
from compartmentc.r0.infected import (
    Contacts,
    Trial,
    find_contacts,
    find_infected,
    spontaneous_links,
)
from compartmentc.r0.net_flows import ImpliedMoves, find_implied_moves
from compartmentc.r0.network import Network, populations, reached, refusal
from compartmentc.standalone.next_generation import LEFT_OUT, NoReproductionNumber, Transmission

# MERGED
# Who is there before any infection, and where everyone else would be without it.


@dataclass(frozen=True)
class Emptied:
    # The infected states, and those that nobody gets to except through infection.
    states: np.ndarray
    # States, emptied or not, whose first occupants may or may not have been infected before.
    doubtful: np.ndarray


def find_emptied(
    trial: Trial, contacts: Contacts, implied: ImpliedMoves, infected: np.ndarray
) -> Emptied:
    """Infection leads to susceptible states too, where immunity is partial or wanes.

    Such a state is one of immunity if the infected recover straight into it, and it either leads
    to another kind of infection or is at less risk than a state that they came from.
    """
    network = trial.network
    moves = network.moves() + implied.spontaneous + implied.by_contact
    exposing = exposing_flows(network, contacts, infected)
    sources = network.sources_of(exposing) & ~infected
    struck = infected | network.targets_of(contacts.pure & network.leaving(sources))
    births = (network.source_count == 0) & (trial.rates(_uninfected(trial, sources, infected)) > 0)
    is_first = sources & (~reached(moves, struck) | network.targets_of(births))
    is_direct = struck @ moves > 0

    is_immune = _immune(trial, exposing, infected, sources, is_first)
    kept = sources & ~(is_immune & is_direct)
    # Where each susceptible state follows infection in another, they all stay.
    population = populations(moves)
    kept |= sources & ~np.isin(population, population[kept])

    peopled = ~reached(moves, struck, avoiding=kept) & ~infected
    certain = _filled(trial, peopled & ~is_immune, infected)
    doubtful = ~certain & ~infected & np.where(sources, is_immune, ~is_direct)
    return Emptied(~_filled(trial, peopled, infected), doubtful)


def exposing_flows(network: Network, contacts: Contacts, infected: np.ndarray) -> np.ndarray:
    """Those by which the uninfected are infected, or lost to a contact as in `S -> : beta*S*I`."""
    is_loss = contacts.pure & ~network.has_target
    return network.leaving(~infected) & (network.entering(infected) | is_loss)


def _uninfected(trial: Trial, states: np.ndarray, infected: np.ndarray) -> np.ndarray:
    return trial.only(states) * ~infected


def _filled(trial: Trial, peopled: np.ndarray, infected: np.ndarray) -> np.ndarray:
    """These states, and all that they fill with nobody infected."""
    network = trial.network
    while True:
        running = (trial.rates(_uninfected(trial, peopled, infected)) > 0) & ~network.leaving(
            ~peopled
        )
        filled = network.targets_of(running) & ~infected & ~peopled
        if not filled.any():
            return peopled
        peopled = peopled | filled


def _immune(
    trial: Trial,
    exposing: np.ndarray,
    infected: np.ndarray,
    sources: np.ndarray,
    is_first: np.ndarray,
) -> np.ndarray:
    """The sources of infection that are reached as a state of partial immunity would be."""
    network, moves = trial.network, trial.network.moves()
    risks = _risks(trial, exposing)
    # A course is all that lies between being infected and being susceptible again.
    course = populations(sparse.csr_array(moves.multiply(~sources).multiply(~sources[:, None]) > 0))
    members = sparse.csr_array((1.0 * ~sources, (np.arange(network.size), course)))
    # The quarantine of contacts who were not infected is no course.
    members = sparse.csr_array(members.multiply(infected @ members > 0))
    begins, ends = (risks > 0) @ members > 0, (members.T @ moves).T > 0
    returns = begins.multiply(ends).sum(axis=1) > 0

    highest = risks.max(axis=0).toarray().ravel()
    is_less = (risks > 0) @ highest > risks.sum(axis=1)
    total = np.float32(risks.sum(axis=1))
    first = begins.multiply((total * is_first)[:, None]).max(axis=0).toarray().ravel()
    is_less |= ends.multiply(first).max(axis=1).toarray().ravel() > total
    has_ways_in = risks.sum(axis=1) > 0
    return sources & has_ways_in & ~is_first & (ends.sum(axis=1) > 0) & (~returns | is_less)


def _risks(trial: Trial, flows: np.ndarray) -> sparse.csr_array:
    """The rate per head from a row's state to a column's, with as many people in each state."""
    network = trial.network
    counts = trial.crowd[~network.is_variable]
    y = np.where(network.is_variable | ~network.is_changed, trial.crowd, counts.max())
    risks = sparse.csr_array(
        network.sources.multiply(flows * abs(trial.rates(y))) @ network.targets.T
    )
    # Equal risks may differ by rounding.
    risks.data = np.float32(risks.data).astype(float)
    risks.eliminate_zeros()
    return risks


def find_homes(
    trial: Trial,
    contacts: Contacts,
    implied: ImpliedMoves,
    infected: np.ndarray,
    emptied: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each emptied state, the nearest state that people come to it from by contact, or -1.

    Of several equally near, the first answer has the likeliest and the second the least likely.
    """
    network = trial.network
    if emptied.all():
        return np.full(network.size, -1), np.full(network.size, -1)
    moves = network.moves(contacts.any | network.leaving(emptied)) + implied.by_contact
    moves += implied.spontaneous.multiply(emptied[:, None])
    into = sparse.csr_array(moves.multiply(emptied) > 0).astype(float)

    risk = _risks(trial, exposing_flows(network, contacts, infected)).sum(axis=1)
    order = np.lexsort((-trial.initial, -np.float32(risk), trial.initial == 0, risk == 0))
    rank = np.argsort(order) / network.size

    def nearest(handicap: np.ndarray) -> np.ndarray:
        lengths = sparse.diags_array(1 + handicap * ~emptied / 2) @ into
        origins = np.flatnonzero(~emptied)
        *_, homes = dijkstra(lengths, indices=origins, min_only=True, return_predecessors=True)
        return np.maximum(homes[emptied], -1).astype(int)

    return nearest(rank), nearest(1 - rank)


# MERGED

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
        changed_states=changes.row[order].astype(int),
        stoichiometry=changes.data[order],
        zero_at_dfe=np.flatnonzero(emptied.states),
        origin_states=homes,
        dfe_unknowns=np.flatnonzero(settling),
        first_variable=network.first_variable,
        births=changes.col[is_birth].astype(int),
        birth_targets=changes.row[is_birth].astype(int),
        absorbing=np.flatnonzero(
            is_count & network.is_changed & (network.sources.sum(axis=1) == 0)
        ),
    )

    other_start, is_peopled = None, trial.initial > 0
    if (in_doubt := emptied.doubtful & is_peopled).any():
        others = emptied.states ^ in_doubt
        origins, _ = find_homes(trial, contacts, implied, infected, others)
        other_start = replace(
            transmission, zero_at_dfe=np.flatnonzero(others), origin_states=origins
        )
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
