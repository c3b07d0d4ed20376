"""Give a model the size, duration and extinction of an outbreak, from what its flows show."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from compartmentc.diagnostics import Diagnostic, InputError
from compartmentc.engine.evaluator import Point
from compartmentc.model import expressions
from compartmentc.model.elements import indices_of, loops_over
from compartmentc.model.spec import Spec, with_scenario
from compartmentc.model.statements import Clause, Measure, Output
from compartmentc.r0.batch import evaluator_for
from compartmentc.r0.network import flow_listing, state_listing
from compartmentc.r0.structure import Structure, find_structure
from compartmentc.r0.warnings import independent_events_warning, one_way_contact_warning
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import NoReproductionNumber, next_generation


@dataclass(frozen=True)
class Watched:
    """`spec` has the additions, and no scenario. A name is None if it was not added."""

    spec: Spec
    duration: str | None = None
    # An output that is 1 while no one is infected.
    extinct: str | None = None
    # When the first cases are there.
    start: float = 0.0
    # What the additions mean in this model, by name.
    meanings: tuple[tuple[str, str], ...] = ()
    notes: tuple[Diagnostic, ...] = ()


def watch_outbreak(spec: Spec, scenario: str | None, given: np.ndarray) -> Watched:
    """Net rates are split already, so that the new infections are flows of `spec`."""
    evaluator = evaluator_for(with_scenario(spec, scenario))
    try:
        structure = find_structure(evaluator, given)
    except InputError as error:
        if not error.code.startswith("E7"):
            raise
        first = error.diagnostics[0]
        return _lacking(Watched(spec), "size, duration or extinction", first.message, first.hint)

    point, infected = evaluator.at(given), structure.transmission.infected
    notes = _doubts(structure, point)
    watched = _with_size(Watched(spec, start=point.start, notes=notes), structure)
    if (variables := infected[structure.network.is_variable[infected]]).size:
        reason = f"{state_listing(spec, variables)} is a variable, which need never reach 0"
        hint = "Make it a compartment, with flows in and out."
        return _lacking(watched, "duration or extinction", reason, hint)

    if point.initial[infected].any():
        watched = _with_duration(watched, infected)
    else:
        hint = f"Give the first cases, as in --set '{spec.state_names[infected[0]]}=1'."
        watched = _lacking(watched, "duration", "no one is infected at the start", hint)
    return _with_extinction(watched, infected)


def _doubts(structure: Structure, point: Point) -> tuple[Diagnostic, ...]:
    """Of the assumptions behind R0, the disease-free state plays no part here."""
    transmission = structure.transmission
    state = without_infection(transmission, point.initial)
    found = [independent_events_warning(structure)]
    with contextlib.suppress(NoReproductionNumber):
        generation = next_generation(point, transmission, point.start, state)
        found.append(one_way_contact_warning(structure, generation))
    return tuple(filter(None, found))


def _with_size(watched: Watched, structure: Structure) -> Watched:
    spec, network, links = watched.spec, structure.network, structure.transmission
    is_case = np.isin(links.changed_states, links.infected) & (links.stoichiometry > 0)
    cases = np.bincount(
        links.infections[is_case], links.stoichiometry[is_case], len(network.family)
    )
    families = np.unique(network.family[cases > 0])
    counted = [(network.spec.flows[x], cases[network.family == x]) for x in families]
    if not counted or _has_its_own(spec, "size"):
        return watched
    terms = [_total(spec, flow.name, flow.loops, weights) for flow, weights in counted]
    count = expressions.Call("final", (expressions.Call("cumulative", (_added(terms),)),))
    meaning = f"new infections, counted at {flow_listing(network, np.flatnonzero(cases))}"
    return _with_measure(watched, _unclaimed(spec, "size"), count, meaning)


def _with_duration(watched: Watched, infected: np.ndarray) -> Watched:
    spec = watched.spec
    if _has_its_own(spec, "duration"):
        return watched
    name, over = (
        _unclaimed(spec, "duration"),
        expressions.Call("first_time", (_no_one_in(spec, infected),)),
    )
    length = expressions.Add((over, expressions.Number(-watched.start)))
    meaning = f"the time until no one is in {state_listing(spec, infected)}"
    return _with_measure(replace(watched, duration=name), name, length, meaning)


def _with_extinction(watched: Watched, infected: np.ndarray) -> Watched:
    spec, name = watched.spec, _unclaimed(watched.spec, "extinct")
    clauses = (Clause((), (), _no_one_in(spec, infected)),)
    output = Output(name=name, clauses=clauses, description="share of runs")
    meaning = f"no one is in {state_listing(spec, infected)} at the end"
    return replace(
        watched,
        spec=replace(spec, outputs=(*spec.outputs, output)),
        extinct=name,
        meanings=(*watched.meanings, (name, meaning)),
    )


def _with_measure(watched: Watched, name: str, value: expressions.Expr, meaning: str) -> Watched:
    measures = (*watched.spec.measures, Measure(name=name, clauses=(Clause((), (), value),)))
    spec = replace(watched.spec, measures=measures)
    return replace(watched, spec=spec, meanings=(*watched.meanings, (name, meaning)))


def _no_one_in(spec: Spec, states: np.ndarray) -> expressions.Expr:
    weights = np.isin(np.arange(len(spec.state_names)), states).astype(float)
    terms = [
        _total(spec, each.name, loops_over(each.dimensions), weights[spec.state_slices[each.name]])
        for each in spec.compartments
    ]
    return expressions.Compare((_added(terms), expressions.Number(0.0)), ("==",))


def _total(
    spec: Spec, name: str, loops: tuple[expressions.Loop, ...], weights: np.ndarray
) -> expressions.Expr | None:
    """The weighted sum of a quantity's elements."""
    if not weights.any():
        return None
    term: expressions.Expr = expressions.Ref(name, indices_of(loops))
    if (weights != weights[0]).any():
        shape = spec.shape([loop.dimension for loop in loops])
        term = expressions.Product(
            (expressions.Values(weights.reshape(shape), indices_of(loops)), term)
        )
    elif weights[0] != 1:
        term = expressions.Product((expressions.Number(float(weights[0])), term))
    return expressions.Sum(loops, term) if loops else term


def _added(terms: list[expressions.Expr | None]) -> expressions.Expr:
    first, *others = filter(None, terms)
    return expressions.Add((first, *others)) if others else first


def _has_its_own(spec: Spec, measure: str) -> bool:
    return isinstance(spec.quantities.get(measure), Measure)


def _unclaimed(spec: Spec, name: str) -> str:
    return _unclaimed(spec, name + "_") if name in spec.quantities else name


def _lacking(watched: Watched, what: str, reason: str, hint: str) -> Watched:
    note = Diagnostic("N677", f"there is no built-in {what}: {reason}", hint=hint)
    return replace(watched, notes=(*watched.notes, note))
