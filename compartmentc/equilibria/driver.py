"""From a model to its equilibria: the system, the search, closed forms, and words."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.engine.evaluator import Evaluator
from compartmentc.equilibria.closed_form import ClosedForm, closed_form, sum_in_words
from compartmentc.equilibria.solve import Rest, Search
from compartmentc.equilibria.system import System
from compartmentc.model.dependencies import rates_read_integrals, rates_read_time
from compartmentc.model.spec import Spec
from compartmentc.r0.batch import evaluate_ngm, evaluator_for
from compartmentc.r0.generic_values import filled_in, lacking_values, lacks_a_switch
from compartmentc.r0.network import Network, state_listing
from compartmentc.r0.structure import Structure, find_structure
from compartmentc.r0.warnings import one_way_contact_warning, transient
from compartmentc.standalone.next_generation import NoReproductionNumber

MOST_STATES = 1000
_MOST_DERIVATIVES = 30_000_000
_MOST_CLOSED_FORMS = 8
_STAND_IN_DRAWS = 100
_GIVE_VALUES = "Give the parameters values, and the compartments 'init' lines, or pass --set."


@dataclass(frozen=True)
class Found:
    system: System
    rests: list[Rest]
    closed_forms: list[ClosedForm]
    chains: list[np.ndarray]
    # If not, the numbers are stand-ins, and only the formulas mean anything.
    has_numbers: bool
    assumptions: list[str]
    remarks: list[Diagnostic]


def find_equilibria(spec: Spec, given: np.ndarray, time: float | None) -> Found:
    """`time` is when to hold whatever changes with time, by default the start."""
    _require_in_reach(spec)
    evaluator = evaluator_for(spec)
    network = Network(evaluator.spec)
    structure, remarks = _structure_of(evaluator, given)
    lack = _what_is_lacking(evaluator, given, structure)
    if structure and lack:
        given = _with_stand_ins(evaluator, given, structure, lack)
    given = filled_in(evaluator, given, 0)

    point, transmission = evaluator.at(given), structure.transmission if structure else None
    infected = np.isin(np.arange(network.size), transmission.infected if transmission else ())
    system = System(network, point, point.start if time is None else time, infected)
    search = Search(system, transmission)
    forms = [
        closed_form(evaluator, given, system, rest) if turn < _MOST_CLOSED_FORMS else ClosedForm()
        for turn, rest in enumerate(search.found)
    ]
    if lack:
        pairs = zip(search.found, forms, strict=True)
        if not all(form.formulas or rest.spectrum.continuum for rest, form in pairs) or not forms:
            raise _needs_values(lack)
        remarks.append(
            Diagnostic("N816", f"there are formulas only, because {lack}", hint=_GIVE_VALUES)
        )
    remarks += _about_time(system)
    remarks += _about_the_disease(evaluator, given, structure) if structure and not lack else []
    assumptions = _assumptions(search, has_numbers=not lack)
    return Found(system, search.found, forms, search.chains, not lack, assumptions, remarks)


def _require_in_reach(spec: Spec) -> None:
    states, flows = len(spec.state_names), sum(spec.size(each.dimensions) for each in spec.flows)
    if states > MOST_STATES or states * flows > _MOST_DERIVATIVES:
        message = f"{states:,} states and {flows:,} flows are too many to find the equilibria of"
        hint = "Use fewer strata, or simulate a long run to find a stable equilibrium."
        raise refuse("E810", message, hint=hint)
    if not (spec.flows or spec.variables):
        raise refuse("E811", "the model has no flows, so every state is at rest")
    if rates_read_integrals(spec):
        hint = "Make the running total a state: 'variable C', with a line such as \"C' = I\"."
        raise refuse("E811", "a rate reads cumulative(...), which is not a state", hint=hint)


def _structure_of(
    evaluator: Evaluator, given: np.ndarray
) -> tuple[Structure | None, list[Diagnostic]]:
    try:
        return find_structure(evaluator, given), []
    except InputError as error:
        if error.code not in ("E700", "E701"):
            raise
        cause = error.diagnostics[0]
        message = f"the equilibria are not told apart as disease-free or endemic: {cause.message}"
        return None, [Diagnostic("N815", message, hint=cause.hint)]


def _what_is_lacking(evaluator: Evaluator, given: np.ndarray, structure: Structure | None) -> str:
    slots, lacking = evaluator.slots, lacking_values(evaluator, given)
    if structure is None or lacks_a_switch(evaluator, lacking):
        evaluator.at(given)
    needed, places = evaluator.kernels.program.needed, np.flatnonzero(lacking).tolist()
    if names := [slots.name(x) for x in places if slots.owner(x).name in needed]:
        return f"there is no value for {listing(names)}"
    point = evaluator.at(filled_in(evaluator, given, 0))
    if structure and not (point.initial.any() or point.dydt(point.start, point.initial).any()):
        return "the model starts with nobody"
    return ""


def _with_stand_ins(
    evaluator: Evaluator, given: np.ndarray, structure: Structure, lack: str
) -> np.ndarray:
    """Values at which the disease spreads, so that there is an endemic state to describe."""
    for seed in range(_STAND_IN_DRAWS):
        values = filled_in(evaluator, given, seed).copy()
        with contextlib.suppress(NoReproductionNumber):
            case = evaluate_ngm(evaluator, structure, values, seed)
            if case.has_stand_ins:
                values[-len(case.initial) :] = case.initial
            if min(case.radii, default=0) > 1.05:
                return values
    raise _needs_values(lack)


def _needs_values(lack: str) -> InputError:
    message = f"no closed form was found for the equilibria, and {lack}"
    return refuse("E812", message, hint=_GIVE_VALUES)


def _about_time(system: System) -> list[Diagnostic]:
    spec, remarks = system.network.spec, []
    if rates_read_time(spec):
        when = spec.clock.describe(system.time)
        message = f"the rates change with time; these are the equilibria if they stay as at {when}"
        hint = "--at chooses the time. Under seasonal forcing the stability can be another."
        remarks.append(Diagnostic("W813", message, hint=hint))
    if spec.transfers:
        message = "instant transfers are left out of the equilibria"
        hint = "For pulses that recur, simulate a long run, or write them as a steady flow."
        remarks.append(Diagnostic("W814", message, spec.transfers[0].place, hint))
    return remarks


def _about_the_disease(
    evaluator: Evaluator, given: np.ndarray, structure: Structure
) -> list[Diagnostic]:
    """Of the warnings on R0, those that bear on which equilibria there are and on their kinds."""
    try:
        case = evaluate_ngm(evaluator, structure, given)
    except (NoReproductionNumber, InputError):
        return []
    found = [one_way_contact_warning(structure, case.generation)]
    if unsettled := transient(structure, case):
        # What follows the semicolon is about R0 alone.
        cause, hint = unsettled.message.partition(";")[0], unsettled.hint
        found.append(
            replace(unsettled, message=cause, hint=hint * case.disease_free.holds_counters)
        )
    return list(filter(None, found))


def _assumptions(search: Search, has_numbers: bool) -> list[str]:
    system, sentences = search.system, []
    spec = system.network.spec
    for states, sentence in (
        (system.infected, "Infected: {}."),
        (system.sinks, "Left out, since nothing leaves or reads them: {}."),
        (system.unpeopled & ~system.sinks, "Left out, since nobody starts in or enters them: {}."),
    ):
        if states.any():
            sentences.append(sentence.format(state_listing(spec, np.flatnonzero(states))))
    if len(system.totals):
        totals = (
            sum_in_words(spec, weights) + (f" = {level:.7g}" if has_numbers else "")
            for weights, level in zip(system.totals, system.levels, strict=True)
        )
        sentences.append(f"Conserved, and held as at the start: {listing(totals, 4)}.")
    if not search.supports.is_complete:
        sentences.append("The strains or groups are too many for every combination to be tried.")
    if not has_numbers:
        sentences.append("A formula is an equilibrium for the values at which no count is below 0.")
    return [*sentences, f"The search is numerical, from {search.tries} starts, and can miss one."]
