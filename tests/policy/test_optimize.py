"""Optima that are known in closed form."""

import math

import numpy as np
import pytest

import compartmentc as cc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

CHAIN = "time 0 to 10\nA -> B : k*A\nparam k = 0.1 in 0 to 1\ninit A = 100\n"
SPLIT = """
time 0 to 1
index g = a, b, c
compartment A[g]
param x[g] = 0 in 0 to 10
param size[g] = [100, 50, 1]
init A[g] = size[g]
A[g] -> : x[g]*A[g]
measure left = final(sum(A))
measure cost = sum(x)
"""


def codes(result):
    return [each.code for each in result.warnings]


def landscape(formula):
    return cc.parse(f"{CHAIN}param x = 0 in 0 to 1, y = 0 in 0 to 1\nmeasure m = {formula}\n")


def test_an_optimum_inside_the_bounds():
    model = cc.parse(CHAIN + "measure loss = final(A) + 50*k")
    best = model.optimize(minimize="loss", free="k")
    assert best.params["k"] == pytest.approx(math.log(20) / 10, rel=1e-5)
    assert best.value == pytest.approx(5 + 5 * math.log(20), rel=1e-9)
    assert model.measure(best.params)["loss"] == pytest.approx(best.value)
    assert codes(best) == []


def test_a_budget_is_shared_so_that_the_last_unit_does_as_much_everywhere():
    best = cc.parse(SPLIT).optimize(minimize="left", free="x", budget={"cost": 3})
    # 100*exp(-a) = 50*exp(-b) with a + b = 3, and even the first unit does less in c.
    expected = [(3 + math.log(2)) / 2, (3 - math.log(2)) / 2, 0]
    assert list(best.params.values()) == pytest.approx(expected, abs=1e-5)
    assert best.measures["cost"] <= 3
    assert (best.binding, best.on_bounds, codes(best)) == (("cost",), {"x[c]": "lower"}, ["W854"])


def test_a_budget_with_room_changes_nothing():
    model = cc.parse(CHAIN + "measure gain = final(B) - 50*k\nmeasure cost = k")
    best = model.optimize(maximize="gain", free="k", budget={"cost": 0.9})
    assert best.params["k"] == pytest.approx(math.log(20) / 10, rel=1e-5)
    assert best.binding == ()


@pytest.mark.slow
def test_the_least_coverage_that_holds_r0_at_one():
    model = cc.parse("""
    S -> I : 0.3*(1 - p)*S*I/(S + I)
    I -> S : 0.1*I
    param p = 0 in 0 to 1
    init S = 99
    init I = 1
    measure effort = p
    """)
    best = model.optimize(minimize="effort", free="p", budget={"R0": 1})
    assert best.params["p"] == pytest.approx(2 / 3, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "free", "expected"),
    [
        ("-exp(-(x - 0.2)^2) - 2*exp(-((x - 0.9)/0.003)^2)*(1 + 0*y)", {"x": None}, [0.9]),
        ("abs(x - 0.3) + abs(y - 0.6)", "x,y", [0.3, 0.6]),
        ("x if x > 0.4 else 1", "x", [0.4]),
        ("(1 - 2*x)^2 + 100*(2*y - 4*x^2)^2", "x,y", [0.5, 0.5]),
        ("log(x/3e-7)^2", {"x": (1e-9, 1)}, [3e-7]),
        ("log(x/3e-7)^2", "x", [3e-7]),
    ],
)
def test_narrow_dips_kinks_jumps_valleys_and_small_values(formula, free, expected):
    best = landscape(formula).optimize(minimize="m", free=free)
    assert list(best.params.values()) == pytest.approx(expected, rel=1e-4)
    assert "W855" not in codes(best)


@pytest.mark.parametrize(
    "formula", ["1 + x", "1 + max(x, 0.5) + y", "1 + (x + y - 1)^2", "1 + y + cos(4*pi*x)/2"]
)
def test_an_optimum_that_is_one_of_many_draws_a_warning(formula):
    assert "W855" in codes(landscape(formula).optimize(minimize="m", free="x,y"))


def test_a_tie_along_the_edge_of_a_budget_draws_a_warning():
    model = cc.parse(SPLIT + "measure gain = 2*sum(x)")
    assert "W855" in codes(model.optimize(maximize="gain", free="x", budget={"cost": 3}))


def test_a_range_is_in_the_declared_unit():
    text = CHAIN.replace("10\n", "10 unit day\n").replace("in 0 to 1", "unit 1/week")
    model = cc.parse(text + "measure miss = (final(A) - 50)^2")
    best = model.optimize(minimize="miss", free={"k": (0, 7)})
    assert best.params["k"] == pytest.approx(0.7 * math.log(2), rel=1e-6)


def test_a_range_of_dates_is_answered_with_a_date():
    text = "time 2020-01-01 to 2020-01-11\n-> A : 1 if t > T else 0\nparam T = 0\n"
    model = cc.parse(text + "measure miss = abs(final(A) - 6.49999)")
    best = model.optimize(minimize="miss", free={"T": "2020-01-01:2020-01-09"})
    assert "T is 2020-01-04T12:00" in best.summary()


def test_points_without_a_number_are_left_out_and_counted():
    model = cc.parse(CHAIN + "measure half = first_time(A < 50)")
    best = model.optimize(maximize="half", free="k")
    assert best.params["k"] == pytest.approx(math.log(2) / 10, rel=1e-6)
    assert codes(best) == ["W856"]


def test_a_value_given_for_something_free_draws_a_warning():
    model = cc.parse(SPLIT)
    assert "W847" in codes(model.optimize({"x[a]": 1}, minimize="cost", free="x"))
    held = model.optimize({"x": 1}, minimize="cost", free="x[a]")
    assert (held.value, codes(held)) == (2, ["W854"])


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ({"minimize": "left", "budget": {"left": -1}}, "E852"),
        ({"minimize": "never"}, "E853"),
    ],
)
def test_no_answer_is_an_error(arguments, code):
    model = cc.parse(CHAIN + "measure left = final(A)\nmeasure never = first_time(A > 100)")
    with pytest.raises(cc.ComputationError) as caught:
        model.optimize(free="k", **arguments)
    assert caught.value.code == code


def test_the_search_is_repeatable_and_leaves_the_global_seed_alone():
    model, state = landscape("(x - 0.3)^2 + (y - x)^2"), np.random.get_state()[1].copy()
    first, second = (model.optimize(minimize="m", free="x,y").to_dict() for _ in range(2))
    assert first == second
    assert (np.random.get_state()[1] == state).all()
