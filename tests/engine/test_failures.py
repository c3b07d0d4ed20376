import numpy as np
import pytest
from solving import Solved

from compartmentc import language
from compartmentc.diagnostics import ComputationError, InputError
from compartmentc.engine.solver import Solver


@pytest.mark.parametrize(
    ("lines", "code", "words"),
    [
        ("init S = 250\nS -> V : 100", "E620", ["S is driven", "t = 2.5 ", "'S -> V'"]),
        ("init V = 1\njab: S -> V : 1 if t > 3 else 0", "E620", ["t = 3 ", "'jab: S -> V'"]),
        ("init S = 5\nS -> V : -S", "E620", ["V is driven", "t = 0 "]),
        ("index k = a, b\ninit S[k] = 9\ninit S[b] = 2\nS[k] -> : 1", "E620", ["'S[b] ->'"]),
        ("init S = 1\nS -> V : S/V", "E621", ["'S -> V' is inf at t = 0"]),
        ("init S = 1\nS -> V : S*sqrt(4 - t)", "E621", ["'S -> V' is nan at t = 4"]),
        ("init S = 1\n-> S : 1\noutput x = cumulative(log(V))\nV -> : V", "E621", ["cumulative"]),
        ("init S = 5\nS -> V : 0*S\nat 2: S -> V : 6", "E622", ["t = 2", "takes 6", "holds 5"]),
        ("init S = 5\nS -> V : 0*S\nat 2: S -> V : S/V", "E621", ["amount", "inf"]),
        ("init I = 1\n-> I : I^2", "E623", ["t = 1,", "'-> I'"]),
        ("variable x\nx' = -1/x\ninit x = 2\n-> S : 1", "E623", ["t = 2,", "change of x"]),
        ("init S = 9\n-> S : 1\nS -> V : 10 if S > 0 else 0", "E624", ["t = 1,", "'S -> V'"]),
        ("param p = 1e-9\n-> S : 1\nevery p from 0: -> S : 1", "E625", ["steps"]),
    ],
)
def test_a_failure_names_its_cause_and_its_time(lines, code, words):
    with pytest.raises(ComputationError) as caught:
        Solved(f"time 0 to 10\n{lines}", max_steps=100_000)
    assert caught.value.code == code
    for word in words:
        assert word in caught.value.diagnostics[0].message


@pytest.mark.parametrize(
    ("lines", "code", "words"),
    [
        ("param N = 500\ninit I = 495\ninit E = 50\ninit S = N - E - I", "E606", "S = -45"),
        ("param a = 0\ninit S = a/a", "E608", "S comes out as nan"),
        ("param p = 0\nevery p from 1: -> S : 1", "E609", "period"),
        ("param p\n-> S : p", "E605", "no value for p"),
    ],
)
def test_a_bad_start_is_the_fault_of_the_input(lines, code, words):
    with pytest.raises(InputError, match=words) as caught:
        Solved(f"time 0 to 10\nS -> E : S\nE -> I : E\n{lines}")
    assert caught.value.code == code


def test_round_off_below_zero_is_no_failure():
    text = """
        time 0 to 5
        init S = 1 - 0.9 - 0.1
        init A = 0.3
        S -> B : S
        A -> B : 0.1 if t < 3 else 0
    """
    assert Solved(text).values[-1] == pytest.approx([0, 0.3, 0], abs=1e-15)


def test_an_empty_group_gives_zero_in_a_rate_and_undefined_in_an_output():
    run = Solved("time 0 to 1\nS -> I : S*I/(S + I)\noutput share = I/(S + I)", by=["S"])
    assert run["I"].tolist() == [0, 0] and np.isnan(run["share"]).all()
    assert run.derivative("S", "S").tolist() == [1, 1]


def test_one_failing_run_leaves_the_others_whole():
    solver = Solver(language.parse("param u = 1\ninit S = 250\nS -> V : u"))
    doses = np.linspace(1, 20, 40)
    doses[[3, 20]] = 100, 50
    batch = solver.solve([0, 10], solver.slots.overrides(), [0], doses[:, None])
    assert list(batch.failures) == [3, 20] and "t = 5 " in batch.failures[20].message
    assert np.isnan(batch.values[batch.failed]).all()
    assert batch.values[~batch.failed, 1, 1] == pytest.approx(10 * doses[~batch.failed])
