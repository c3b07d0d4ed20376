"""A large model updates only what an event touches. That must change nothing but the speed."""

import math

import numpy as np
import pytest
from chance import Sampled, assert_mean
from scipy.linalg import expm

from compartmentc.diagnostics import ComputationError
from compartmentc.model.functions import FUNCTIONS
from compartmentc.stochastic import solver

RING = """
time 0 to 30 step 5
index place = 1 to 40
compartment S[place], I[place], R[place]
param beta = 0.6
param near[place, place] = table("near.csv", "weight", keys=["a", "b"], missing=0)
let N[place] = S[place] + I[place] + R[place]
init S[place] = 20
init I[3] = 5
infection: S[place] -> I[place] : {rate}
I[place] -> R[place] : 0.2*I[place]
I[a] -> I[b] : 0.05*near[a, b]*I[a] for a in place for b in place
at 12: S[place] -> R[place] : 0.1*S[place]
output cases = cumulative(sum(infection))
output days = cumulative(sum(I))
measure most = peak(sum(I))
measure arrival[place] = first_time(I[place] > 0)
measure half = value_at(sum(S), peak_time(sum(I))/2)
"""


@pytest.fixture
def folder(tmp_path):
    edges = [
        (a, (a + step - 1) % 40 + 1, 0.3 if step else 1)
        for a in range(1, 41)
        for step in (-1, 0, 1)
    ]
    lines = (",".join(map(str, edge)) for edge in edges)
    (tmp_path / "near.csv").write_text("\n".join(["a,b,weight", *lines]))
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    "rate",
    [
        "beta*S[place]*sum(near[place, b]*I[b]/N[b] for b in place)",
        "(beta if t < 10 or I[place] <= 3 else 0.1)*S[place]*sum(I)/sum(N)*10",
        "S[place]*(1 - exp(-0.03*I[place]))*sqrt(1 + abs(sin(R[place])) + cos(R[place])^2)"
        " + tanh(min(S[place], I[place], 2))*log(max(2, mod(N[place], 7)))*ceil(S[place]/9)/9",
        "S[place]*0.004*("
        + " + ".join(
            f"abs({name}((1 + I[place])/(1.5 + I[place] + R[place])))"
            for name, function in FUNCTIONS.items()
            if function.arity == (1, 1) and name != "factorial"
        )
        + ")",
    ],
)
def test_the_graph_gives_the_runs_that_working_everything_out_gives(rate, folder, monkeypatch):
    text = RING.format(rate=rate)
    monkeypatch.setattr("compartmentc.stochastic.packing._ELEMENTS_PER_NODE", 1e-3)
    local = Sampled(text, 6, folder=folder)
    assert local.simulation._solver._prepared[1].graph is not None

    monkeypatch.setattr(solver, "_MAX_SIZE_FOR_LANES", math.inf)
    afresh = Sampled(text, 6, folder=folder)
    assert local.outcomes.event_counts.min() > 20
    np.testing.assert_allclose(local.outcomes.values, afresh.outcomes.values, rtol=1e-9)
    for name in ("most", "arrival", "half"):
        np.testing.assert_allclose(local[name], afresh[name], rtol=1e-9)


def test_a_run_may_give_the_graph_up_midway(folder, monkeypatch):
    text = RING.format(rate="beta*S[place]*sum(I)/sum(N)")
    runs = []
    for cost in (1e-3, 1e3):
        monkeypatch.setattr("compartmentc.stochastic.packing._ELEMENTS_PER_NODE", cost)
        runs.append(Sampled(text, 6, folder=folder).outcomes.values)
    np.testing.assert_allclose(*runs, rtol=1e-9)


CHAIN = """
index stage = 1 to 1500
compartment A[stage]
init A[1] = 50
A[stage] -> A[stage+1] : {}
"""


def test_a_long_chain_has_the_means_of_its_linear_equations():
    runs = Sampled(CHAIN.format("2*A[stage]"), 400, times=[3])
    means = 50 * expm(3 * 2 * (np.eye(30, k=1) - np.eye(30)))[0]
    assert_mean(runs.outcomes.values[:, 0, :12], means[:12])


def test_the_graph_names_a_rate_that_turns_negative():
    with pytest.raises(ComputationError, match=r"E653.*'A\[2\] -> A\[3\]' is -"):
        Sampled(CHAIN.format("A[stage]*(1 if stage < 2 else 0.001*(4.5 - A[stage]))"), 1, times=[3])
