"""Name sets of states and flows briefly, also when there are thousands."""

from collections.abc import Iterable

import numpy as np

from compartmentc.analysis.reproduction.network import Network
from compartmentc.diagnostics import listing
from compartmentc.model.spec import Spec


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
