"""A model's flows as a directed graph on its states, with a node for each stratum."""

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
    method.NOT_M_MATRIX: (
        "E704",
        "R0 is undefined: {last} removes people from {first}",
        "If that is contact tracing, make it a named flow of its own and list it beside the "
        "infections, as in 'infections infection, tracing'.",
    ),
    method.NO_REMOVAL: (
        "E705",
        "R0 is infinite: infection in {all} never dies away, even with no new infections",
        "Add the missing recovery or death. If a flow there makes new cases, list it in an "
        "'infections' line.",
    ),
    method.MISSING_INFECTED: (
        "E706",
        "{all} can lead to new infection, but is not among the infected",
        "List every infected compartment in a line such as 'infected E, I'.",
    ),
}


class Network:
    """The stoichiometry matrix and its sign patterns: a row for each state, a column for each flow.

    After the model's flows comes a pseudo-flow for each variable, whose rate is its derivative.
    Sources and targets are net: `S + I -> 2 I` has the source S and the target I. Sets of states
    and of flows are boolean masks.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.size = len(spec.state_names)
        self.first_variable = sum(spec.size(item.dimensions) for item in spec.compartments)
        self.is_variable = np.arange(self.size) >= self.first_variable

        sizes = [spec.size(flow.dimensions) for flow in spec.flows]
        self._offsets = np.cumsum([0, *sizes])
        self.stoichiometry = self._stoichiometry()
        self.sources = (self.stoichiometry < 0).astype(float)
        self.targets = (self.stoichiometry > 0).astype(float)
        self.source_count = self.sources.sum(axis=0)
        self.has_target = self.targets.sum(axis=0) > 0
        # For each state, whether any flow changes it.
        self.is_changed = abs(self.stoichiometry).sum(axis=1) > 0
        # For each flow, the index of its statement. The variables share one past the last.
        self.family = np.repeat(np.arange(len(sizes) + 1), [*sizes, self.is_variable.sum()])
        self.is_written = self.family < len(sizes)

    def rates(self, point: Point, t: float, y: np.ndarray) -> np.ndarray:
        """`point` and `y` may have further states after the network's own."""
        flows = point.flows(t, y)
        if not self.is_variable.any():
            return flows
        return np.concatenate([flows, point.dydt(t, y)[self.first_variable : self.size]])

    def derivatives(self, point: Point, t: float, y: np.ndarray, states: np.ndarray) -> Any:
        """The Jacobian of `rates` with respect to these states."""
        rows = [point.flow_jacobian(t, y, states)]
        if self.is_variable.any():
            rows.append(point.jacobian(t, y, states).tocsr()[self.first_variable : self.size])
        return sparse.vstack(rows, format="csr")

    def sources_of(self, flows: np.ndarray) -> np.ndarray:
        return self.sources @ flows > 0

    def targets_of(self, flows: np.ndarray) -> np.ndarray:
        return self.targets @ flows > 0

    def leaving(self, states: np.ndarray) -> np.ndarray:
        return states @ self.sources > 0

    def entering(self, states: np.ndarray) -> np.ndarray:
        return states @ self.targets > 0

    def transition_graph(self, flows: np.ndarray | None = None) -> Any:
        """The adjacency matrix, from source (row) to target (column), of these flows or all."""
        chosen = np.arange(len(self.family)) if flows is None else np.flatnonzero(flows)
        return sparse.csr_array(self.sources[:, chosen] @ self.targets[:, chosen].T > 0)

    def declared_infected(self) -> np.ndarray:
        mask = np.zeros(self.size, dtype=bool)
        for item in self.spec.infected:
            mask[self.spec.state_slices[item.name].start + selected(self.spec, item)] = True
        return mask

    def declared_infections(self) -> np.ndarray:
        mask = np.zeros(len(self.family), dtype=bool)
        names = [flow.name for flow in self.spec.flows]
        for item in self.spec.infections:
            mask[self._offsets[names.index(item.name)] + selected(self.spec, item)] = True
        return mask

    def place_of_flow(self, flow: int) -> Place | None:
        return self.spec.flows[self.family[flow]].place

    def describe(self, flow: int) -> str:
        family = self.family[flow]
        return describe_stratum(self.spec, self.spec.flows[family], flow - self._offsets[family])

    def _stoichiometry(self) -> Any:
        count = self._offsets[-1]
        variables = np.flatnonzero(self.is_variable)
        entries = [(np.ones(len(variables)), variables, count + np.arange(len(variables)))]
        for flow, start in zip(self.spec.flows, self._offsets, strict=False):
            strata = expand_flow(self.spec, flow)
            used = np.flatnonzero(strata.exists)
            for sign, side in ((-1, strata.sources), (1, strata.targets)):
                entries += [(np.full(len(used), sign * n), x[used], start + used) for n, x in side]
        counts, states, flows = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csc_array((counts, (states, flows)), (self.size, count + len(variables)))
        matrix.eliminate_zeros()
        return matrix


def reachable(graph: Any, origins: np.ndarray, avoiding: np.ndarray | None = None) -> np.ndarray:
    """The origins, and the nodes that a path leads to from them."""
    if avoiding is not None:
        origins = origins & ~avoiding
        graph = sparse.csr_array(graph.multiply(~avoiding) > 0)
    if not origins.any():
        return origins
    return np.isfinite(dijkstra(graph, indices=np.flatnonzero(origins), min_only=True))


def weak_components(graph: Any) -> np.ndarray:
    """The label of each node's weakly connected component. For transitions, its population."""
    return connected_components(graph, directed=False)[1]


def state_listing(spec: Spec, states: Iterable[int]) -> str:
    """Names such as `E[age], I[child]`. A compartment listed in full goes by its dimensions."""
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


def refusal(spec: Spec, error: method.NoReproductionNumber) -> InputError:
    """The diagnostic for a failed assumption of the method, in the model's own names."""
    code, message, hint = _REFUSALS[error.reason]
    first, last = (spec.state_names[error.states[end]] for end in (0, -1))
    message = message.format(all=state_listing(spec, error.states), first=first, last=last)
    return refuse(code, message, place_of(spec, error.states[0]), hint)


def place_of(spec: Spec, state: int) -> Place | None:
    return next(item.place for item in spec.states if state < spec.state_slices[item.name].stop)
