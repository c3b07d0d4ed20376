"""Gillespie's method: its speed beside rebop, and the cost of an event as flows multiply."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rebop

import compartmentc as cc
from benchmarks.timing import US, Table, duration

SIR = """
time 0 to 250
param people = 1000
init I = 10
init S = people - I
S -> I : 0.5*S*I/people
I -> R : 0.1*I
"""
RING = """
time 0 to 60 step 60
index place = 1 to {places}
compartment S[place], I[place], R[place]
param near[place, place] = table("near.csv", "weight", keys=["a", "b"], missing=0)
let N[place] = S[place] + I[place] + R[place]
init I[place] = 10
init S[place] = 990
S[place] -> I[place] : 0.5*S[place]*sum(near[place, b]*I[b]/N[b] for b in place)
I[place] -> R[place] : 0.1*I[place]
"""
EVENTS = 4_000_000
TURNS = 5


def run() -> list[Table]:
    return [_beside_rebop(), _as_flows_multiply()]


def _beside_rebop() -> Table:
    title = "Gillespie SIR ensembles, 251 outputs: time for each event"
    table = Table(title, ["People", "Runs", US, "rebop", "Times as fast"])
    for people in (1000, 10_000, 100_000):
        runs = max(64, EVENTS // (2 * people))
        ours, theirs = _per_event(_ours(cc.parse(SIR), runs, people=people), _rebop(people, runs))
        cells = f"{people:,}", f"{runs:,}", duration(ours), duration(theirs), f"{theirs / ours:.2f}"
        table.rows.append(cells)
    table.judge("Against rebop, with 100,000 people", theirs / ours, least=1.5)
    return table


def _as_flows_multiply() -> Table:
    title = "SIR on a ring of places, each coupled to its neighbours: time for each event"
    sizes = (16, 160, 1600)
    models = [_ring(places) for places in sizes]
    runs = [max(1, EVENTS // (2000 * places)) for places in sizes]
    costs = _per_event(*map(_ours, models, runs))
    table = Table(title, ["Places", "Flows", "Time", "Times the smallest"])
    for places, cost in zip(sizes, costs, strict=True):
        table.rows.append(
            [f"{places:,}", f"{2 * places:,}", duration(cost), f"{cost / costs[0]:.1f}"]
        )
    return table


def _ring(places: int) -> cc.Model:
    weights = {-1: 0.1, 0: 0.8, 1: 0.1}
    edges = (
        f"{a + 1},{(a + step) % places + 1},{weight}"
        for a in range(places)
        for step, weight in weights.items()
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "near.csv").write_text("\n".join(["a,b,weight", *edges]))
        Path(folder, "ring.cm").write_text(RING.format(places=places))
        return cc.load(Path(folder, "ring.cm"))


def _ours(model: cc.Model, runs: int, **params: float) -> Callable[[], float]:
    def events() -> float:
        made = model.simulate(params, method="gillespie", runs=runs, seed=1, threads=1)
        return _events(made["S"][:, 0], made["S"][:, -1], made["R"][:, -1])

    return events


def _rebop(people: int, runs: int) -> Callable[[], float]:
    """Its fastest form: mass action. The Rust core is called, sparing it the making of tables."""
    model = rebop.Gillespie()
    model.add_reaction(0.5 / people, ["S", "I"], ["I", "I"])
    model.add_reaction(0.1, ["I"], ["R"])
    model.gillespie.set_init({"S": people - 10, "I": 10})

    def events() -> float:
        made = (model.gillespie.run(250, 250, params={}, seed=seed)[1] for seed in range(runs))
        return sum(_events(each["S"][0], each["S"][-1], each["R"][-1]) for each in made)

    return events


def _events(susceptible: np.ndarray, spared: np.ndarray, recovered: np.ndarray) -> float:
    return float(np.sum(susceptible - spared + recovered))


def _per_event(*calls: Callable[[], float]) -> list[float]:
    """The shortest of several turns, so compiling is left out."""
    best = [np.inf] * len(calls)
    for _ in range(TURNS):
        for place, call in enumerate(calls):
            started = time.perf_counter()
            events = call()
            best[place] = min(best[place], (time.perf_counter() - started) / events)
    return best
