"""A model's flows as a graph on its states, with every stratum a node of its own."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from compartmentc.diagnostics import InputError, Place, listing, refuse
from compartmentc.engine.evaluator import Point
from compartmentc.model.elements import describe_stratum, expand_flow, selected
from compartmentc.model.spec import Spec
from compartmentc.standalone import next_generation as method


class Network:
    """Matrices have a row for each state and a column for each flow.

    After the flows of the file comes one for each variable, whose rate is the variable's slope.
    Ends are net: `S + I -> 2 I` has the source S and the target I.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.size = len(spec.state_names)
        self.first_variable = sum(spec.size(each.dimensions) for each in spec.compartments)
        self.is_variable = np.arange(self.size) >= self.first_variable

        sizes = [spec.size(flow.dimensions) for flow in spec.flows]
        self._starts = np.cumsum([0, *sizes])
        self.changes = self._changes()
        self.sources = (self.changes < 0).astype(float)
        self.targets = (self.changes > 0).astype(float)
        self.source_count = self.sources.sum(axis=0)
        self.has_target = self.targets.sum(axis=0) > 0
        # For each state, whether any flow changes it.
        self.is_changed = abs(self.changes).sum(axis=1) > 0
        # For each flow, its line in the file. Those of the variables share one past the last.
        self.family = np.repeat(np.arange(len(sizes) + 1), [*sizes, self.is_variable.sum()])
        self.is_written = self.family < len(sizes)

    def rates(self, point: Point, t: float, y: np.ndarray) -> np.ndarray:
        flows = point.flows(t, y)
        if not self.is_variable.any():
            return flows
        return np.concatenate([flows, point.dydt(t, y)[self.is_variable]])

    def derivatives(self, point: Point, t: float, y: np.ndarray, states: np.ndarray) -> Any:
        """A row for each flow, and a column for each of these states."""
        rows = [point.flow_jacobian(t, y, states)]
        if self.is_variable.any():
            rows.append(point.jacobian(t, y, states).tocsr()[self.first_variable :])
        return sparse.vstack(rows, format="csr")

    def sources_of(self, flows: np.ndarray) -> np.ndarray:
        return self.sources @ flows > 0

    def targets_of(self, flows: np.ndarray) -> np.ndarray:
        return self.targets @ flows > 0

    def leaving(self, states: np.ndarray) -> np.ndarray:
        return states @ self.sources > 0

    def entering(self, states: np.ndarray) -> np.ndarray:
        return states @ self.targets > 0

    def moves(self, flows: np.ndarray | None = None) -> Any:
        """Links from a row's state to a column's, wherever these flows move people."""
        chosen = np.arange(len(self.family)) if flows is None else np.flatnonzero(flows)
        return sparse.csr_array(self.sources[:, chosen] @ self.targets[:, chosen].T > 0)

    def stated_infected(self) -> np.ndarray:
        mask = np.zeros(self.size, dtype=bool)
        for each in self.spec.infected:
            mask[self.spec.state_slices[each.name].start + selected(self.spec, each)] = True
        return mask

    def stated_infections(self) -> np.ndarray:
        mask = np.zeros(len(self.family), dtype=bool)
        names = [flow.name for flow in self.spec.flows]
        for each in self.spec.infections:
            mask[self._starts[names.index(each.name)] + selected(self.spec, each)] = True
        return mask

    def describe(self, flow: int) -> str:
        family = self.family[flow]
        return describe_stratum(self.spec, self.spec.flows[family], flow - self._starts[family])

    def _changes(self) -> Any:
        count = self._starts[-1]
        variables = np.flatnonzero(self.is_variable)
        entries = [(np.ones(len(variables)), variables, count + np.arange(len(variables)))]
        for flow, start in zip(self.spec.flows, self._starts, strict=False):
            turns = expand_flow(self.spec, flow)
            kept = np.flatnonzero(turns.exists)
            for sign, side in ((-1, turns.sources), (1, turns.targets)):
                entries += [
                    (np.full(len(kept), sign * n), at[kept], start + kept) for n, at in side
                ]
        counts, states, flows = map(np.concatenate, zip(*entries, strict=True))
        changes = sparse.csc_array((counts, (states, flows)), (self.size, count + len(variables)))
        changes.eliminate_zeros()
        return changes


def reached(links: Any, origins: np.ndarray, avoiding: np.ndarray | None = None) -> np.ndarray:
    """The origins, and whatever the links lead to from them."""
    if avoiding is not None:
        origins = origins & ~avoiding
        links = sparse.csr_array(links.multiply(~avoiding) > 0)
    if not origins.any():
        return origins
    return np.isfinite(dijkstra(links, indices=np.flatnonzero(origins), min_only=True))


def populations(links: Any) -> np.ndarray:
    """A number for each state, shared by those between which the links run either way."""
    return connected_components(links, directed=False)[1]


# MERGED
# Name sets of states and flows briefly, also when there are thousands.


def state_listing(spec: Spec, states: Iterable[int]) -> str:
    """`E[age], I[child]`: a compartment that is there in full goes by its dimensions."""
    is_listed = np.zeros(len(spec.state_names), dtype=bool)
    is_listed[list(states)] = True
    names = []
    for state in spec.states:
        span = spec.state_slices[state.name]
        if state.dimensions and is_listed[span].all():
            names.append(f"{state.name}[{','.join(state.dimensions)}]")
        else:
            names += [spec.state_names[span.start + at] for at in np.flatnonzero(is_listed[span])]
    return listing(names)


def flow_listing(network: Network, flows: np.ndarray) -> str:
    """The first flow of each line of the file, and how many more that line has."""
    names = []
    for family in np.unique(network.family[flows]):
        first, *others = np.unique(flows[network.family[flows] == family])
        names.append(network.describe(first) + (f" (and {len(others)} like it)" if others else ""))
    return listing(names)


# MERGED
# Say why the next-generation method does not apply, in the model's own names.

_REFUSALS = {
    method.NOT_FINITE: (
        "E702",
        "R0 is undefined: the rates are not in proportion to {all} when there are few",
        "Look for a power other than 1, a division by the infected, or a fixed number removed.",
    ),
    method.NEGATIVE_INFECTIONS: (
        "E703",
        "R0 is undefined: {last} causes a negative number of new infections in {first}",
        "Check the signs of the rates, and which flows the 'infections' line lists.",
    ),
    method.NOT_TRANSITIONS: (
        "E704",
        "R0 is undefined: {last} removes people from {first}",
        "If that is contact tracing, make it a named flow of its own and list it beside the "
        "infections, as in 'infections infection, tracing'.",
    ),
    method.NEVER_ENDS: (
        "E705",
        "R0 is infinite: infection in {all} never dies away, even with no new infections",
        "Add the missing recovery or death. If a flow there makes new cases, list it in an "
        "'infections' line.",
    ),
    method.LEFT_OUT: (
        "E706",
        "{all} can lead to new infection, but is not among the infected",
        "List every infected compartment in a line such as 'infected E, I'.",
    ),
}


def refusal(spec: Spec, error: method.NoReproductionNumber) -> InputError:
    code, message, hint = _REFUSALS[error.reason]
    first, last = (spec.state_names[error.states[end]] for end in (0, -1))
    message = message.format(all=state_listing(spec, error.states), first=first, last=last)
    return refuse(code, message, place_of(spec, error.states[0]), hint)


def place_of(spec: Spec, state: int) -> Place | None:
    return next(each.place for each in spec.states if state < spec.state_slices[each.name].stop)
