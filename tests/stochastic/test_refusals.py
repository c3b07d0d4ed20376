import math

import pytest
from chance import Sampled

from compartmentc.diagnostics import ComputationError, InputError

BOTH = pytest.mark.parametrize("method", ["gillespie", "tau"])


@pytest.mark.parametrize(
    "text, words",
    [
        ("init I = 0.01\nI -> R : I", r"E650.*whole people, but I starts at 0\.01"),
        ("init I = 1e17\nI -> R : I", "E650.*too many"),
        ("init I = 5 - 7\nI -> R : I", "E606.*I = -2"),
        ("init I = 1\nI -> 0.5 R : I", "E651.*0.5 of a person"),
        ("a: I -> R : I\noutput x = cumulative(a^2)", "E652.*events of a"),
        ("a: I -> R : I\nb: I -> D : I\noutput x = incidence(a*b)", "E652"),
        ("I -> R : gamma*I", "gamma"),
    ],
)
def test_a_model_that_cannot_run_by_events_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        Sampled(text, 3, times=[1])


def test_round_off_in_a_starting_count_is_no_fraction():
    assert (Sampled("init I = 0.07*100\nI -> R : I", 3, times=[0])["I"] == 7).all()


@BOTH
@pytest.mark.parametrize(
    "text, words",
    [
        ("init S = 250\nS -> V : 100", "E620.*S is driven below zero at t = .* by 'S -> V'"),
        ("init S = 5\nback: S -> V : 0.5*V - 1", "E653.*'back: S -> V' is -1 at t = 0 "),
        ("-> V : 3 - t", "E653.*is -.* at t = 3"),
        ("init S = 3\nS -> V : S\n-> W : 1/S", "E621.*is inf"),
        ("init S = 3\nS -> V : 0*S\nat 2: S -> V : 4", "E622.*t = 2 .*more from S"),
        ("init S = 3\nS -> V : 0*S\nat 2: S -> V : log(-S)", "E621.*amount.*nan"),
        ("variable X\nX' = 1 if X < 1 else -1\n-> A : 1", "E624"),
        ("variable X\ninit X = 1\nX' = X^2\n-> A : 1", "E623.*t = 1 "),
    ],
)
def test_a_run_that_goes_wrong_says_where_and_when(text, words, method):
    with pytest.raises(ComputationError, match=words):
        Sampled(text, 20, method, times=[50])


@pytest.mark.parametrize("text", ["-> A : exp(-t)", "A -> : A\nevery 1 from 0: -> A : 1"])
def test_an_end_that_cannot_be_told_is_asked_for(text):
    with pytest.raises(InputError, match="(?s)E654.*--until"):
        Sampled(text, 1, times=[math.inf])


@pytest.mark.parametrize("text", ["-> A : 1\nA -> : A", "A -> : A if mod(t, 2) < 1 else 0"])
def test_a_run_that_never_rests_is_given_up(text):
    with pytest.raises(ComputationError, match="(?s)E654.*--until"):
        Sampled(text, 1, times=[math.inf])


def test_growth_without_bound_ends_in_an_error():
    with pytest.raises(ComputationError, match="E655.*A has grown too large"):
        Sampled("init A = 100\nA -> 2 A : A", 1, "tau", times=[1000])


@pytest.mark.parametrize(
    "method, dt", [("gillespie", 1), ("tau", 0), ("tau", "1"), ("tau", math.nan)]
)
def test_a_senseless_step_is_refused(method, dt):
    with pytest.raises(InputError, match="E656"):
        Sampled("I -> R : I", 1, method, times=[1], dt=dt)
