"""Warnings about N: it counts what is not the population, or a rate was not divided by it."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.language.reading import formulas_of, names_behind
from compartmentc.language.start_values import StartRates
from compartmentc.language.units import common_power, power_in
from compartmentc.model.expressions import Expr, Ref
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Flow
from compartmentc.model.trees import names_in

# A case that infects this many is doubted, if it would still infect a few after a division by N.
_TOO_MANY, _A_FEW = 50.0, 0.25
_SMALLEST_POPULATION = 10
# Each try works out the rates afresh, so a large model is only sampled.
_MOST_FLOWS, _MOST_COMPARTMENTS = 12, 6


def counters_in_total(spec: Spec) -> Iterator[Diagnostic]:
    total = next((let for let in spec.lets if let.implicit), None)
    if total is None:
        return
    arrows = spec.flows + spec.transfers
    # A transfer to the outside may only set a counter back to 0.
    moves = [*spec.flows, *(each for each in spec.transfers if each.targets)]
    left = {name for arrow in moves for name in _losers(arrow)}
    feeds: dict[str, list[Flow]] = defaultdict(list)
    for arrow in arrows:
        for name in sorted(_gainers(arrow) - left):
            feeds[name].append(arrow)

    onward = [arrow for arrow in moves if arrow.sources and arrow.targets]
    moved = {Ref(arrow.name) for arrow in onward} | {arrow.rate for arrow in onward}
    dying = {name for flow in spec.flows if not flow.targets for name in _losers(flow)}
    counters = [
        x for x in feeds if all(_counts(spec, arrow, x, moved, dying) for arrow in feeds[x])
    ]
    # Of `S -> V + Doses`, one is the people, and the arrow does not tell which.
    unsure = [
        name
        for name in counters
        if any(arrow.sources and _gainers(arrow) <= set(counters) for arrow in feeds[name])
        and all(len(_gainers(arrow)) > 1 for arrow in feeds[name])
    ]
    counters += [x for x in _the_dead(spec, left, dying, feeds) if x not in counters]
    if counters:
        sure = [name for name in counters if name not in unsure]
        named = listing([*sure, " or ".join(unsure)] if unsure else sure)
        people = [each.name for each in spec.compartments if each.name not in counters]
        example = " + ".join([*people[:8], "..."] if unsure or len(people) > 8 else people)
        message = f"N includes {named}, which only counts, so N never settles at the number alive"
        hint = f"Define N as the living population: let N = {example}"
        yield Diagnostic("W312", message, total.place, hint)


def _counts(spec: Spec, arrow: Flow, name: str, moved: set[Expr], dying: set[str]) -> bool:
    """Whether the arrow adds to this compartment beside moving someone, or to record a rate."""
    if arrow.sources or len(arrow.targets) > 1:
        return sum(_changes(arrow).values()) > 0 and len(arrow.targets) > 1
    if arrow.rate in moved:
        return True
    # `I -> : g*I` and `-> R : g*I` are one move, written in two lines.
    read = set(names_behind(spec, [arrow.rate], opaque="N")) & set(spec.state_slices)
    return bool(read) and read.isdisjoint({name, *dying, *(each.name for each in spec.variables)})


def _the_dead(
    spec: Spec, left: set[str], dying: set[str], feeds: dict[str, list[Flow]]
) -> Iterator[str]:
    """With births, a compartment that nobody leaves while all the others lose people."""
    if not any(not flow.sources and _gainers(flow) & left for flow in spec.flows):
        return
    for name, arrows in feeds.items():
        feeders = {each for arrow in arrows for each in _losers(arrow)}
        if left <= dying | feeders and (dying or len(feeders) > 2):
            yield name


def _changes(arrow: Flow) -> dict[str, float]:
    changes: dict[str, float] = defaultdict(float)
    for sign, ends in ((-1, arrow.sources), (1, arrow.targets)):
        for end in ends:
            changes[end.compartment.name] += sign * end.count
    return changes


def _gainers(arrow: Flow) -> set[str]:
    return {name for name, change in _changes(arrow).items() if change > 0}


def _losers(arrow: Flow) -> set[str]:
    return {name for name, change in _changes(arrow).items() if change < 0}


def undivided_rates(spec: Spec, order: list[str]) -> Iterator[Diagnostic]:
    """`beta*S*I` is right for shares, or with a small beta, so it is judged by its numbers."""
    degrees = {each.name: 1.0 for each in spec.compartments}
    for name in order:
        if definition := formulas_of(spec.quantities.get(name)):
            degrees[name] = common_power(definition, degrees)
    steep = (flow for flow in spec.flows if not power_in(flow.rate, degrees) <= 1)
    start = StartRates(spec)
    for flow in islice(filter(_gainers, steep), _MOST_FLOWS):
        # A value that is missing leaves nothing to judge by.
        with contextlib.suppress(KeyError, RecursionError), np.errstate(all="ignore"):
            yield from islice(_undivided(spec, flow, start), 1)


def _undivided(spec: Spec, flow: Flow, start: StartRates) -> Iterator[Diagnostic]:
    read = [x for x in names_behind(spec, [flow.rate], opaque="N") if x in spec.state_slices]
    read = [x for x in read if isinstance(spec.quantities[x], Compartment)]
    initial = {name: start.of(name) for name in spec.state_slices}
    for name in islice((x for x in read if x not in _losers(flow)), _MOST_COMPARTMENTS):
        size = max((float(initial[x].mean()) for x in read if x != name), default=0)
        if not size >= _SMALLEST_POPULATION:
            continue
        one_more = StartRates(spec, initial | {name: initial[name] + 1})
        exits = [each for each in spec.flows if name in _losers(each)]
        infects, *leaves = (
            float((one_more.of(each.name) - start.of(each.name)).sum()) / initial[name].size
            for each in [flow, *exits]
        )
        # A case that never ends is followed for a tenth of the run.
        run = (spec.clock.end or math.inf) - spec.clock.begin
        cases = infects / (sum(leaves) or (10 / run if 0 < run < math.inf else 1))
        if cases > max(_TOO_MANY, _A_FEW * size) and _leads_to(spec, flow, name):
            span = "" if exits else " early in the run"
            message = f"at this rate each one in {name} would infect about {cases:,.0f}{span}"
            hint = (
                "Is '/N' missing? With a rate of contact, write beta*S*I/N. "
                "beta*S*I is for shares of the population, or for a beta per pair of people."
            )
            yield Diagnostic("W313", message, flow.place, hint)


def _leads_to(spec: Spec, flow: Flow, name: str) -> bool:
    """Whether those whom the flow moves add to this compartment, if only by infecting others."""
    onward: dict[str, set[str]] = defaultdict(set)
    for owner in spec.lets + spec.flows:
        for read in (x for formula in formulas_of(owner) for x in names_in(formula)):
            onward[read].add(owner.name)
    onward.update({each.name: onward[each.name] | _gainers(each) for each in spec.flows})
    reached, pending = set(), list(_gainers(flow))
    while pending:
        reached.add(each := pending.pop())
        pending += onward.pop(each, ())
    return name in reached
