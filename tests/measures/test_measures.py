"""Measures against closed forms."""

import math

import numpy as np
import pytest
from scipy.special import lambertw

import compartmentc as cc
from compartmentc.language import parse
from compartmentc.measures.evaluate import MeasureEvaluator

DECAY = "A -> B : k*A\nparam k = 0.1\ninit A = 100\n"
SIR = """
infection: S -> I : beta*S*I/1000
I -> R : gamma*I
param beta = 0.3
param gamma = 0.1
init S = 999
init I = 1
"""


def measure(text, params=None, scenario=None, names=None, **options):
    measurer = MeasureEvaluator(parse(text), names, scenario)
    measured = measurer.measure(measurer.slots.overrides(params), **options)
    measured.check()
    return {name: values[0] for name, values in measured.values.items()}


def left_susceptible(ratio):
    return -lambertw(-ratio * 0.999 * math.exp(-ratio)).real * 1000 / ratio


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("final(A)", 100 * math.exp(-3)),
        ("value_at(A, 2.5)", 100 * math.exp(-0.25)),
        ("value_at(A, 1/k)", 100 / math.e),
        ("value_at(A, 31)", math.nan),
        ("peak(A*B)", 2500),
        ("peak_time(A*B)", 10 * math.log(2)),
        ("first_time(B > 75)", 10 * math.log(4)),
        ("first_time(B > 100)", math.nan),
        ("1 if first_time(B > 100) < 5 else 0", math.nan),
        ("value_at(B, 2*first_time(A < 50))", 75),
        ("final(cumulative(k*A)) + 1/k", 110 - 100 * math.exp(-3)),
        ("peak(incidence(k*A))", 100 - 100 * math.exp(-0.1)),
        ("peak_time(incidence(k*A))", 1),
        ("value_at(incidence(k*A, 2), 4.5)", 100 * (math.exp(-0.25) - math.exp(-0.45))),
        ("final(0*A/(0*B))", math.nan),
    ],
)
def test_readings(formula, expected):
    found = measure(f"{DECAY}time 0 to 30\nmeasure m = {formula}")
    assert found["m"] == pytest.approx(expected, rel=1e-6, nan_ok=True)


def test_strata_keep_their_own_measures():
    text = """
    index g = a, b
    time 0 to 30
    compartment A[g], B[g]
    param k[g] = [0.1, 0.2]
    init A[g] = 1
    A[g] -> B[g] : k[g]*A[g]
    measure half[g] = first_time(A[g] < 0.5)
    measure total = sum(half)
    """
    found = measure(text)
    assert found["half"] == pytest.approx(math.log(2) / np.array([0.1, 0.2]))
    assert found["total"] == pytest.approx(15 * math.log(2))


def test_the_baseline_has_no_scenario_and_no_override():
    text = DECAY + "time 0 to 10\nscenario fast: k = 0.2\nmeasure left = final(A)\n"
    text += "measure saved = baseline(left) - left\nmeasure nothing = baseline(saved)"
    found = measure(text, {"A": 50}, "fast")
    assert found["saved"] == pytest.approx(100 / math.e - 50 / math.e**2)
    assert found["nothing"] == 0


def test_r0_is_a_measure_of_every_model_and_needs_no_time_line():
    text = SIR.replace("param beta = 0.3", "param R0 = 7\nparam beta = gamma*R0/2")
    assert measure(text, names=["R0"])["R0"] == pytest.approx(3.5)
    assert measure(SIR + "measure herd = 1 - 1/R0")["herd"] == pytest.approx(2 / 3)


def test_each_run_of_an_endless_ensemble_reaches_its_final_size():
    measurer = MeasureEvaluator(parse(SIR + "time 0 to inf\nmeasure left = final(S)"))
    ratios = np.array([0.5, 1.02, 1.5, 3, 8])
    slots = measurer.slots.find("beta").ravel()
    measured = measurer.measure(measurer.slots.overrides(), slots, ratios[:, None] / 10)
    assert measured.values["left"] == pytest.approx(list(map(left_susceptible, ratios)), rel=1e-6)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("measure m = final(cumulative(exp(-0.0001*t)*B))", 100 / 0.0001 - 100 / 0.1001),
        ("at 9000: B -> : B/4\nmeasure m = final(B)", 75),
        ("at 600: B -> : B/4\nmeasure m = final(B)", 75),
        ("every 7 from 7: B -> : 0\nmeasure m = final(B)", 100),
        ("every 7 from 7: B -> : 0\nat 20000: B -> : B/4\nmeasure m = final(B)", 75),
        ("every 7 from 20000: B -> : B/4\nevery 5 from 5: B -> : 0\nmeasure m = final(B)", 0),
        ("every 7 from 7: B -> : 0\nmeasure m = value_at(B, 3e5)", 100),
        (
            "param T = 1e5\nlet late = T <= t < T + 1\nB -> : B if late else 0\n"
            "every 7 from 7: B -> : 0\nmeasure m = final(B)",
            100 / math.e,
        ),
        (
            "B -> : B*exp(-((t - 5000)/50)^2)/50\nmeasure m = final(B)",
            100 * math.exp(-math.sqrt(math.pi)),
        ),
        ("-> C : 1\nmeasure m = first_time(C > 20000)", 20000),
        ("C -> : 0*C\ninit C = 1e12\nmeasure m = first_time(A < 1e-20)", 220 * math.log(10)),
        (
            "C -> : 1e-5*C\ninit C = 1e-4\nmeasure m = first_time(C < 5e-5)",
            1e5 * math.log(2),
        ),
    ],
)
def test_to_inf_waits_for_slow_and_late_things(lines, expected):
    assert measure(f"{DECAY}time 0 to inf\n{lines}")["m"] == pytest.approx(expected, rel=1e-6)


def test_a_tiny_seed_is_not_taken_for_rest():
    found = measure(SIR + "time 0 to inf\nmeasure left = final(S)", {"I": 1e-20, "beta": 0.12})
    ratio = 1.2 * 0.999
    assert found["left"] == pytest.approx(-lambertw(-ratio * math.exp(-ratio)).real * 1000 / 1.2)


@pytest.mark.parametrize(
    "text",
    [
        "-> A : 1\nmeasure m = final(A)",
        "A -> B : 1e-10*A\ninit A = 1\ninit B = 1e6\nmeasure m = final(B) - 1e6",
    ],
)
def test_what_never_settles_is_an_error(text):
    with pytest.raises(cc.ComputationError, match="m had not settled"):
        measure(f"time 0 to inf\n{text}")


@pytest.mark.parametrize("rtol", [1e-8, 1e-9, 1e-11, 1e-13])
def test_a_difference_of_nothing_settles(rtol):
    text = """
    time 0 to inf
    -> A : 1
    A -> : A/4000
    init A = 4000
    measure total = final(cumulative(A*exp(-1e-4*t)))
    measure saved = baseline(total) - total
    """
    found = cc.parse(text).measure(rtol=rtol)
    assert found["total"] == pytest.approx(4e7, rel=10 * rtol)
    assert abs(found["saved"]) < 4e7 * 10 * rtol


@pytest.mark.slow
def test_a_discounted_total_of_something_seasonal_settles():
    text = "time 0 to inf\n-> A : 1 + cos(t/58)\nA -> : A\n"
    found = measure(text + "measure m = final(cumulative(A*exp(-1e-4*t)))")
    # By the Laplace transform.
    assert found["m"] == pytest.approx((1e4 + 1e-4 / (1e-8 + 58**-2)) / 1.0001, rel=1e-6)


def test_a_failed_run_leaves_the_others():
    measurer = MeasureEvaluator(
        parse("A -> : v\ninit A = 10\nparam v\ntime 0 to 5\nmeasure m = final(A)")
    )
    measured = measurer.measure(measurer.slots.overrides(), [0], [[1.0], [3.0], [0.5]])
    assert measured.values["m"] == pytest.approx([5, math.nan, 7.5], nan_ok=True)
    assert list(measured.failures) == [1]
    assert "below zero" in measured.failures[1].message


def test_an_unknown_measure_gets_a_suggestion():
    with pytest.raises(cc.InputError, match="size"):
        measure(SIR + "measure size = final(R)", names=["sise"])


def test_an_incidence_at_a_computed_time_is_refused():
    with pytest.raises(cc.InputError, match="between reporting times"):
        measure(DECAY + "time 0 to 30\nmeasure m = value_at(incidence(k*A), 0.25/k)")


@pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
def test_an_endless_model_is_simulated_until_it_settles():
    run = cc.parse(SIR + "time 0 to inf").simulate()
    assert run["S"][-1] == pytest.approx(left_susceptible(3), rel=1e-6)
    assert len(run["S"]) < 2000
