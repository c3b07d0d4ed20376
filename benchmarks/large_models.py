"""One solve of SEIR over 16 ages and 1, 10 and 100 regions."""

from typing import Any

import jax
import numpy as np

import compartmentc as cc
from benchmarks import peers
from benchmarks.regional_seir import BETA, TIMES, ByHand, model_text
from benchmarks.timing import US, Solve, Table, curve_error, lead_over, race, race_table

# Beyond this, libRoadRunner takes many minutes to load the written-out model, and odeint takes
# seconds over a dense Jacobian.
MOST_REGIONS_FOR_ALL = 10


def run() -> list[Table]:
    return [_table(regions) for regions in (1, 10, 100)]


def _table(regions: int) -> Table:
    model, by_hand, p = cc.parse(model_text(regions)), ByHand(regions), np.array([BETA])
    problem = by_hand.slopes, by_hand.start, TIMES
    exact = peers.exact(*problem, p)

    def error_of(found: Any) -> float:
        if isinstance(found, cc.Run):
            found = np.stack([found[name] for name in "SEIR"], axis=1).reshape(exact.shape)
        return curve_error(np.array(found), exact)

    def given_beta(peer: peers.Peer) -> Solve:
        return lambda tolerance: peer(p, tolerance)

    compiled = jax.jit(peers.diffrax_tsit5(*problem))
    contenders: dict[str, Solve] = {
        US: lambda tolerance: model.simulate({"beta": BETA}, rtol=tolerance, atol=tolerance),
        "diffrax": lambda tolerance: compiled(p, tolerance).block_until_ready(),
        "SciPy solve_ivp": given_beta(peers.solve_ivp(*problem)),
    }
    if regions <= MOST_REGIONS_FOR_ALL:
        contenders["SciPy odeint"] = given_beta(peers.odeint(*problem))
        runner = peers.road_runner(by_hand.antimony(), by_hand.names, ["beta"], TIMES)
        contenders["libRoadRunner"] = given_beta(runner)

    timings = race(contenders, error_of)
    counted = f"{regions} regions" if regions > 1 else "1 region"
    table = race_table(f"SEIR, 16 ages x {counted}, 366 outputs: one solve", timings)
    table.judge("Against the fastest peer", lead_over(timings), least=2)
    return table
