"""Decide how a model's rates are worked out after an event: all afresh, or through a graph."""

from dataclasses import dataclass

import numpy as np

from compartmentc.codegen.kernels.memory import Memory
from compartmentc.engine.machine import Machine
from compartmentc.model.trees import names_in
from compartmentc.stochastic.channels import Channels
from compartmentc.stochastic.event_program import BUSY_STAGES, EventProgram
from compartmentc.stochastic.nodes import Graph, Nodes, NoGraph
from compartmentc.stochastic.unrolling import Unroller
from compartmentc.symbolic.program import CROSSED, Program, prune, slope


@dataclass(frozen=True)
class Wiring:
    flows: Channels
    graph: Graph | None = None


def areas_of(memory: Memory) -> dict[str, int]:
    """Where each area begins, in elements, when they lie end to end with the nodes last."""
    work = 2 * memory.half
    return {"state": 0, "slopes": memory.half, "work": work, "nodes": work + memory.work_size}


def wired(events: EventProgram, flows: Channels, machine: Machine) -> Wiring:
    """With a graph if one can be had. Flows that can never fire are then left out.

    `machine` has been set up with the values of the runs, whose rates are all alike.
    """
    program, memory = events.program, machine.memory
    areas = areas_of(memory)

    def addresses(name: str) -> np.ndarray:
        area, start = memory.places[name]
        return areas[area] + start + np.arange(memory.size(name))

    nodes = Nodes(areas["nodes"])
    fixed = {name: machine.array(name) for name in _fixed_names(program)}
    unroller = Unroller(program, nodes, addresses, fixed)
    shown = [*map(slope, events.drifting), *program.watched]
    shown += [CROSSED] * bool(program.stages["guards"])
    rate_names = [slope(counter) for counter in events.counters]
    try:
        for stage in BUSY_STAGES:
            known = set(unroller.arrays)
            for line in prune(program.stages[stage], [*shown, *rate_names]):
                if line.target.name not in known:
                    unroller.assign(line)
        # What a stop alone can change has no lines here, and is in its place already.
        for name in filter(unroller.arrays.__contains__, shown):
            nodes.copy(unroller.arrays[name], addresses(name))

        by_place = np.full(memory.state_count, nodes.zero)
        for name in rate_names:
            by_place[memory.span(name)] = unroller.arrays[name]
        live = np.flatnonzero(by_place[flows.place] != nodes.zero)
        if not len(live):
            return Wiring(flows)
        graph = nodes.finish(by_place[flows.place[live]], flows.changes.shape[1])
    except NoGraph:
        return Wiring(flows)
    return Wiring(flows.only(live), graph)


def _fixed_names(program: Program) -> set[str]:
    """The arrays that `setup` fills, and that rest on nothing that changes later."""
    changing = set(program.states)
    for stage, lines in program.stages.items():
        if stage != "setup":
            changing.update(line.target.name for line in lines)
    for line in program.stages["setup"]:
        if not changing.isdisjoint(names_in(line.value)):
            changing.add(line.target.name)
    return {line.target.name for line in program.stages["setup"]} - changing
