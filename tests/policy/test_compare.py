"""Comparisons against closed forms."""

import math
import pickle
from datetime import date

import numpy as np
import pytest
from scipy.optimize import brentq

import compartmentc as cc

DECAY = """
time 0 to 10
A -> B : k*A
param k = 0.1 in 0 to 1
param price = 1000
init A = 100
measure left = final(A)
measure gone = final(B)
measure cost = price*k^2
scenario fast: k = 0.2
scenario faster: k = 0.3
"""


def left(k, start=100):
    return start * math.exp(-10 * k)


def codes(result):
    return [each.code for each in result.warnings]


@pytest.fixture(scope="module")
def decay():
    return cc.parse(DECAY)


def test_every_scenario_stands_beside_the_baseline(decay):
    result = decay.compare()
    assert result.options == ("baseline", "fast", "faster")
    for name, k in zip(result.options, (0.1, 0.2, 0.3), strict=True):
        assert result.values[name]["left"] == pytest.approx(left(k), rel=1e-9)
        assert result.differences[name]["left"] == pytest.approx(left(k) - left(0.1), rel=1e-9)
    assert result.icers == result.ratios == result.status == {}


@pytest.mark.parametrize("effect", [{"averted": "left"}, {"gained": "gone"}])
def test_the_ratio_is_against_the_baseline_and_the_icer_against_the_next(decay, effect):
    result = decay.compare(cost="cost", **effect)
    assert result.ratios["faster"] == pytest.approx(80 / (left(0.1) - left(0.3)))
    assert result.icers["faster"] == pytest.approx(50 / (left(0.2) - left(0.3)))
    assert set(result.status.values()) == {"efficient"}


def test_harm_has_no_price(decay):
    result = decay.compare(cost="cost", gained="left")
    assert result.status["fast"] == "dominated"
    assert math.isnan(result.ratios["fast"]) and math.isnan(result.icers["fast"])


def test_another_baseline_makes_the_plain_model_an_option(decay):
    result = decay.compare(baseline="fast")
    assert result.options == ("fast", "no scenario", "faster")
    assert result.differences["no scenario"]["cost"] == pytest.approx(-30)


def test_the_baseline_can_be_asked_for_by_the_name_it_is_listed_under(decay):
    assert decay.compare(scenarios="baseline,fast").options == ("baseline", "fast")
    assert decay.compare(baseline="baseline").options == decay.compare().options


def test_given_values_are_on_both_sides(decay):
    found = decay.compare({"A": 7}).differences["fast"]["left"]
    assert found == pytest.approx(left(0.2, 7) - left(0.1, 7))


@pytest.mark.parametrize("values", ["0:0.4:3", "0.4,0,1/5", [0, 0.2, 0.4], np.array([0, 0.2, 0.4])])
def test_a_sweep(decay, values):
    result = decay.compare(sweep={"k": values})
    assert result.options == ("baseline", "k=0", "k=0.2", "k=0.4")
    assert list(result.to_frame()["left"]) == pytest.approx([left(k) for k in (0.1, 0, 0.2, 0.4)])


def test_scenarios_at_each_value_have_a_baseline_at_that_value(decay):
    result = decay.compare(scenarios="fast", sweep={"A": [10, 20]}, cost="cost", averted="left")
    for start in (10, 20):
        expected = 30 / (left(0.1, start) - left(0.2, start))
        assert result.icers[f"fast, A={start}"] == pytest.approx(expected)


@pytest.mark.parametrize("values", ["2020-01-03:2020-01-05:2", [date(2020, 1, 3), "2020-01-05"]])
def test_a_sweep_of_dates_is_named_in_dates(values):
    text = "time 2020-01-01 to 2020-01-11\n-> A : 1 if t > T else 0\nparam T = 0\n"
    result = cc.parse(text + "measure m = final(A)").compare(sweep={"T": values})
    assert result.options[1:] == ("T=2020-01-03", "T=2020-01-05")
    assert result.values["T=2020-01-05"]["m"] == pytest.approx(6)


def test_one_dose_among_a_hundred_million_keeps_its_digits():
    model = cc.parse("""
    time 0 to inf
    S -> I : 0.3*S*I/1e8
    I -> R : 0.1*I
    param doses = 0
    init S = 1e8 - doses
    init I = 100
    measure size = final(R)
    scenario one: doses = 1
    """)
    # The final size solves R = S0*(1 - exp(-3R/1e8)) + 100. Differentiate that by S0.
    size = brentq(lambda r: 1e8 * -math.expm1(-3e-8 * r) + 100 - r, 1e7, 2e8)
    escaped = math.exp(-3e-8 * size)
    found = model.compare().differences["one"]["size"]
    assert found == pytest.approx(-(1 - escaped) / (1 - 3 * escaped), rel=1e-5)


def test_noise_is_not_an_effect():
    text = DECAY + "measure everyone = final(A + B)"
    result = cc.parse(text).compare(sweep={"k": "0.2:1:9"}, cost="cost", gained="everyone")
    assert {each["everyone"] for each in result.differences.values()} == {0}
    assert [result.status[name] for name in result.options] == ["efficient"] + ["dominated"] * 9


@pytest.mark.filterwarnings("ignore:warning W303")
def test_a_failed_value_leaves_the_rest_of_a_sweep_but_a_failed_scenario_is_an_error():
    text = "time 0 to 5\nA -> : v\ninit A = 10\nparam v = 1\nmeasure m = final(A)\n"
    model = cc.parse(text + "scenario drain: v = 3")
    with pytest.warns(cc.CompartmentcWarning, match="no result for v=3"):
        result = model.compare(sweep={"v": [0.5, 3]})
    assert list(result.to_frame()["m"]) == pytest.approx([5, 7.5, math.nan], nan_ok=True)
    with pytest.raises(cc.ComputationError, match=r"below zero.*\(in drain\)"):
        model.compare()


@pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
def test_values_that_do_not_reach_where_they_seem_to_draw_warnings(decay):
    assert codes(decay.compare({"k": 0.5}, scenarios="fast")) == ["W842"]
    assert codes(decay.compare({"A": 5}, scenarios="fast", sweep={"A": [1, 2]})) == ["W847"]
    saved = cc.parse(DECAY + "measure saved = baseline(left) - left")
    assert codes(saved.compare({"A": 5})) == ["W843"]
    assert codes(saved.compare()) == []


def test_a_measure_keeps_a_name_that_the_table_uses_too():
    result = cc.parse(DECAY + "measure ratio = 1/(k - 0.1)").compare(cost="cost", averted="left")
    frame = result.to_frame()
    assert list(frame["ratio"]) == pytest.approx([math.inf, 10, 5])
    assert frame["ratio_"][1] == result.ratios["fast"]
    assert frame["ratio difference"].isna().all()


def test_a_comparison_can_go_to_another_process(decay):
    result = decay.compare(cost="cost", averted="left")
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
