"""The chance that a chain of infection goes on for ever, were the susceptibles never used up.

While the infected are few, each acts alone, and they form a branching process with one type for
each infected state. A flow that one of them drives replaces that one by itself plus the flow's
changes. The chance of dying out is the least fixed point of the offspring's generating function.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from compartmentc.diagnostics import (
    Diagnostic,
    InputError,
    brief_lines,
    fail,
    listing,
    only_warnings,
    refuse,
)
from compartmentc.engine.evaluator import Point
from compartmentc.model.spec import Spec
from compartmentc.r0.assumptions import assumptions_of
from compartmentc.r0.batch import NgmAtParameters
from compartmentc.r0.linearisation import Linearisation, linearise
from compartmentc.r0.network import flow_listing, reached, state_listing
from compartmentc.r0.structure import Structure
from compartmentc.r0.warnings import independent_events_warning, warnings_for
from compartmentc.results.base import ShownInFull
from compartmentc.results.table import OutputTable, number_text, text_table
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import (
    TRACE,
    NoReproductionNumber,
    next_generation,
    with_trace,
)

if TYPE_CHECKING:
    import pandas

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
    for cycle in generation.components():
        grows[cycle] = generation.component_radius(cycle) > _CRITICAL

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


# MERGED
# What `takeoff` gives back.

# The difference in probability from which it matters which population is meant.
_NOTICEABLE = 0.005


@dataclass(frozen=True, kw_only=True)
class Takeoff(ShownInFull):
    """The chance of a major outbreak in a large population, by a branching process.

    `probability` is for those infected at the start, in the disease-free state of R0. `at_start`
    is the same among the initial population as it stands, with its immune. Both are None unless a
    whole number of people start infected. `from_one` is for a single case in each infected state.
    """

    probability: float | None
    at_start: float | None
    from_one: dict[str, float]
    initial: dict[str, float]
    r0: float
    assumptions: list[str]
    notes: tuple[Diagnostic, ...] = ()

    @property
    def extinction(self) -> float | None:
        """The chance that the infection dies out early."""
        return None if self.probability is None else 1 - self.probability

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return only_warnings(self.notes)

    def summary(self, *, warnings: bool = True) -> str:
        lines = [f"R0 = {number_text(self.r0)}"]
        if self.probability is not None:
            first = listing(f"{name} = {number_text(x)}" for name, x in self.initial.items() if x)
            lines[:0] = [
                f"Probability of a major outbreak: {number_text(self.probability)}, from {first}",
                f"Probability of early extinction: {number_text(1 - self.probability)}",
            ]
        table = text_table(takeoff_sheet(self), truncate=True)
        text = "\n".join([*lines, "", table, "", *self.assumptions])
        return "\n\n".join([text, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        names = ("probability", "extinction", "at_start", "from_one", "initial", "r0")
        found = {name: getattr(self, name) for name in (*names, "assumptions")}
        return found | {"warnings": brief_lines(self.warnings)}

    def to_frame(self) -> "pandas.DataFrame":
        return takeoff_sheet(self).to_frame()

    def __str__(self) -> str:
        return self.summary()


def takeoff_sheet(result: Takeoff) -> OutputTable:
    numbers = (np.array(list(each.values())) for each in (result.initial, result.from_one))
    return OutputTable(
        ["state", "initial", "from_one"], [list(result.from_one), *numbers], digits=7
    )


def takeoff_of(spec: Spec, given: np.ndarray) -> Takeoff:
    invasion = linearise(spec, given)
    structure, case = invasion.structure, invasion.case
    infected = structure.transmission.infected

    def chances_in(case: NgmAtParameters) -> np.ndarray:
        return survival_chances(structure, case.point, case.disease_free.state)

    invasion.require("the chance of a major outbreak", chances_in)
    chances, first = chances_in(case), case.initial[infected]
    notes = [*warnings_for(structure, case), *filter(None, [independent_events_warning(structure)])]
    probability = at_start = None
    if lack := _lack_of_cases(invasion):
        hint = f"Give the first cases, as in --set {spec.state_names[infected[0]]}=1."
        notes.append(Diagnostic("N671", f"{lack}, so each chance is from one case", hint=hint))
    else:
        probability = float(chance_of_any(chances, np.rint(first)))
        at_start = _at_start(invasion)
        if at_start is not None and abs(at_start - probability) > _NOTICEABLE:
            notes.append(_starts_elsewhere(at_start))

    names = [spec.state_names[each] for each in infected]
    is_known = invasion.agree(lambda each: each.disease_free.state)
    return Takeoff(
        probability=probability,
        at_start=at_start,
        from_one=dict(zip(names, chances.tolist(), strict=True)),
        initial=dict(zip(names, first.tolist(), strict=True)),
        r0=case.value,
        assumptions=[
            "The population is so large that early cases use up no susceptibles.",
            *assumptions_of(structure, case, is_known, has_value=True),
        ],
        notes=tuple(notes),
    )


def _lack_of_cases(invasion: Linearisation) -> str:
    infected = invasion.structure.transmission.infected
    first = invasion.case.initial[infected]
    if not invasion.agree(lambda case: case.initial[infected]):
        return "the number infected at the start has no value"
    if (parts := infected[abs(first - np.rint(first)) > 1e-9 * first]).size:
        return f"{invasion.evaluator.spec.state_names[parts[0]]} does not start at a whole number"
    return "" if first.any() else "no one is infected at the start"


def _at_start(invasion: Linearisation) -> float | None:
    """With only the infected put back among the susceptible, and the immune left immune."""
    structure, case = invasion.structure, invasion.case
    if case.has_stand_ins or not invasion.agree(lambda each: each.initial):
        return None
    whole = structure.transmission
    is_infected = np.isin(whole.zero_at_dfe, whole.infected)
    cured = replace(
        whole,
        zero_at_dfe=whole.zero_at_dfe[is_infected],
        origin_states=whole.origin_states[is_infected],
    )
    try:
        chances = survival_chances(structure, case.point, without_infection(cured, case.initial))
    except (NoReproductionNumber, InputError):
        return None
    return float(chance_of_any(chances, np.rint(case.initial[whole.infected])))


def _starts_elsewhere(at_start: float) -> Diagnostic:
    message = (
        "the run does not start at the disease-free state: among the initial population, "
        f"the probability of a major outbreak is {number_text(at_start)}"
    )
    return Diagnostic("W673", message, hint="That is the one to compare with stochastic runs.")
