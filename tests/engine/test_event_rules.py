"""The event rules of docs/engine.md, in their order, on every solver.

A variable adds up a rate without noise, and whole transfers are exact, so stochastic runs must give
the same numbers as the equations.
"""

import warnings

import numpy as np
import pytest
from every_solver import DETERMINISTIC, STOCHASTIC, solver_for

import compartmentc as cc

everywhere = pytest.mark.parametrize("solver", [*DETERMINISTIC, *STOCHASTIC])

# Each line that can be seen in a series of its own shares this model, to save compiling.
RULES = """
    time 0 to 1 step 0.1
    init S = 100
    init Z = 3
    variable strict, loose, instant, brief, level, later, band, rising
    S -> A : 0*S

    strict' = 1 if t > 0.25 else 0
    loose' = 1 if t >= 0.25 else 0
    instant' = 1e9 if t == 0.5 else 0
    brief' = 1e6 if 0.65 < t < 0.650001 else 0
    output is_late = 1 if t >= 0.5 else 0

    at 0.3: S -> A : 0.3*S
    at 3*0.1: S -> B : 0.7*S

    at 0.6: -> C : 5 if t >= 0.6 else 1
    later' = 1 if A > 10 else 0

    at 0: -> D : 1
    at 1: -> D : 10
    at -0.5: -> D : 100
    every 0.4 from -0.5: -> E : 1

    rising' = 1
    level' = 1 if rising^2 < 0.3025 else 0
    Z -> Y : 1000 if Z > 0 else 0
    band' = 1e4 if 0.45 < level < 0.4501 else 0
"""
TIMES = np.arange(11) / 10


@pytest.fixture(scope="module", params=[*DETERMINISTIC, *STOCHASTIC])
def solve(request):
    with warnings.catch_warnings(action="ignore", category=cc.CompartmentcWarning):
        return solver_for(request.param, RULES, runs=3)


@pytest.fixture(scope="module")
def run(solve):
    return solve()


def expect(found, wanted):
    np.testing.assert_allclose(found, np.broadcast_to(wanted, np.shape(found)), atol=1e-7)


def test_a_rate_switches_where_its_condition_changes(run):
    expect(run["strict"], np.maximum(TIMES - 0.25, 0))
    expect(run["loose"], np.maximum(TIMES - 0.25, 0))
    expect(run["instant"], 0)
    expect(run["brief"], TIMES > 0.65)


def test_a_condition_on_the_state_switches_where_it_is_crossed(run):
    expect(run["level"], np.minimum(TIMES, 0.55))
    expect(run["band"], TIMES > 0.45)
    expect(run["Y"], 3 * (TIMES > 0))


def test_transfers_at_one_instant_read_the_state_before_it_and_are_reported_after(run):
    expect(run["S"], 100 * (TIMES < 0.3))
    expect(run["A"], 30 * (TIMES >= 0.3))
    expect(run["B"], 70 * (TIMES >= 0.3))


def test_conditions_are_decided_at_the_time_of_a_transfer_and_again_after_it(run):
    expect(run["C"], 5 * (TIMES >= 0.6))
    expect(run["later"], np.maximum(TIMES - 0.3, 0))
    expect(run["is_late"], TIMES >= 0.5)


def test_transfers_at_both_ends_happen_and_those_before_the_start_do_not(run):
    expect(run["D"], 1 + 10 * (TIMES == 1))
    expect(run["E"], 1 * (TIMES >= 0.3) + (TIMES >= 0.7))


def test_the_reporting_times_change_nothing(solve, run):
    sparse = solve(times=[1])
    for name in ("strict", "brief", "level", "later", "band", "A", "B", "C", "D", "E", "Y"):
        expect(sparse[name][..., 0], run[name][..., -1])


@everywhere
def test_the_state_is_held_until_the_start(solver):
    text = "time 0 to 4 start 2.5\ninit S = 1\nvariable x\nx' = 1\nevery 1 from 0: -> S : 1"
    run = solver_for(solver, text, runs=3)()
    expect(run["x"], [0, 0, 0, 0.5, 1.5])
    expect(run["S"], [1, 1, 1, 2, 3])


@pytest.mark.parametrize("solver", [x for x in (*DETERMINISTIC, *STOCHASTIC) if x != "lanes"])
@pytest.mark.parametrize(
    ("lines", "complaint"),
    [
        ("at 2: S -> A : 6\nat 2: S -> B : 6", "S"),
        ("variable x\nx' = 1 if x < 1 else -1\nS -> A : 0*x*S", "without end"),
    ],
)
def test_an_overdraft_and_endless_switching_are_errors(solver, lines, complaint):
    with pytest.raises(
        RuntimeError if solver == "module" else cc.CompartmentcError, match=complaint
    ):
        solver_for(solver, f"time 0 to 4\ninit S = 10\n{lines}", runs=3)()
