import numpy as np
import pandas as pd
import pytest
from pytest import approx

import compartmentc as cc
from compartmentc.surveillance import recapture
from compartmentc.surveillance.capture.histories import Histories
from compartmentc.surveillance.capture.open_population import jolly_seber

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

CATCHES = "s0=1200,s1=500,n1=1340,m01=840,n2=1400,r02=700,r12=400"


@pytest.mark.parametrize("given", [{"data": "bailey_triple_catch.csv"}, {"totals": CATCHES}])
def test_the_triple_catch(given):
    found = recapture(method="bailey", **given).to_dict()
    expected = {
        "population": 1395.833,
        "se": 8519.707**0.5,
        "interval": [1214.921, 1576.746],
        "small_sample": 1391.735,
        "small_sample_se": 8432.733**0.5,
        "log_growth": 0.2261242,
        "growth": 1.253731,
        "log_survival": -0.3158529,
        "survival": 0.7291667,
        "population_before": 1526.871,
        "new_per_known": [0.4166667, 0.2238806],
    }
    for key, value in expected.items():
        assert found[key] == approx(value, rel=5e-7), key
    assert found["population"] / (found["survival"] + found["growth"] - 1) == approx(1420.120)
    assert found["survival_se"] == approx(0.7291667 * (1 / 700 + 1 / 400) ** 0.5)


def test_the_triple_catch_from_histories_counts_people_by_their_first_period():
    counts = {"111": 600, "110": 240, "101": 100, "100": 260, "011": 400, "010": 100, "001": 300}
    data = pd.DataFrame({"history": list(counts), "count": list(counts.values())})
    assert (
        recapture(data, "bailey").to_dict() == recapture(None, "bailey", totals=CATCHES).to_dict()
    )


def test_unequal_gaps_change_the_rates():
    data = cc.read_data("bailey_triple_catch.csv").replace({0: 2001, 1: 2003, 2: 2004})
    details = recapture(data.iloc[::-1, ::-1], "bailey").details
    assert details["log_survival"] == approx(-0.3158529 / 2)
    assert details["log_growth"] == approx(0.2261242)
    assert details["arrivals"] == approx(1395.833 * 0.7291667**0.5 * 0.253731, rel=5e-6)


def test_the_standard_errors_of_the_triple_catch_match_its_scatter():
    generator = np.random.default_rng(0)
    results = []
    for _ in range(1500):
        m01, (r02, r12, _) = (
            generator.binomial(2000, 0.3),
            generator.multinomial(2000, [0.2, 0.3, 0.5]),
        )
        counts = (1500, 1200, 2000, m01, 2000, r02, r12)
        results.append(recapture(method="bailey", totals=counts).to_dict())
    frame = pd.DataFrame(results).rename(columns={"se": "population_se"})
    for key in [name.removesuffix("_se") for name in frame if name.endswith("_se")]:
        assert frame[f"{key}_se"].mean() == approx(frame[key].std(), rel=0.06), key


def test_jolly_seber():
    result = recapture("jolly_seber_histories.csv", "jolly-seber")
    found = result.to_dict()
    expected = {
        "caught": [28, 24, 24, 22, 23],
        "known": [0, 12, 13, 17, 23],
        "seen_again": [17, 19, 14, 15, 0],
        "missed": [0, 5, 11, 8, 0],
        "marked": [0, 18.25, 31.33333, 28.5, None],
        "population": [None, 35.09615, 55.95238, 36.41667, None],
        "survival": [0.6517857, 1.035813, 0.6732283, None, None],
        "arrivals": [None, 19.59934, -1.252062, None, None],
    }
    for key, value in expected.items():
        close = approx(np.array(value, float), rel=5e-7, nan_ok=True)
        assert np.array(found[key], float) == close, key
    assert [each.code for each in result.warnings] == ["W920"]


def test_jolly_seber_recovers_a_simulated_population_and_its_own_scatter():
    generator = np.random.default_rng(0)
    entered = np.repeat(range(5), [1000, 300, 300, 300, 300])[:, None]
    periods = np.arange(5)
    errors, spreads = [], []
    for _ in range(1000):
        stay = generator.geometric(0.3, entered.shape)
        is_present = (entered <= periods) & (periods < entered + stay)
        marks = is_present & (generator.random(is_present.shape) < 0.4)
        marks = marks[marks.any(axis=1)]
        result = jolly_seber(Histories(tuple("abcde"), marks, np.ones(len(marks))))
        details = result.details
        errors.append(
            [
                result.population - is_present.sum(axis=0),
                details["survival"] - 0.7,
                details["arrivals"] - 300,
            ]
        )
        spreads.append([result.se, details["survival_se"], details["arrivals_se"]])

    is_given = np.isfinite(errors[0])
    assert is_given.sum() == 8
    errors, spreads = np.array(errors)[:, is_given], np.array(spreads)[:, is_given]
    assert np.abs(errors.mean(axis=0) / errors.std(axis=0)).max() < 0.1
    assert spreads.mean(axis=0) == approx(errors.std(axis=0), rel=0.07)


def test_a_period_with_nobody_gives_no_estimate():
    data = cc.read_data("jolly_seber_histories.csv").assign(week3=0)
    result = recapture(data, "jolly-seber")
    assert np.isnan(result.population).tolist() == [True, False, True, False, True]
    assert "in week3, nobody" in result.summary()


def test_nobody_seen_twice():
    with pytest.raises(cc.ComputationError, match="E910"):
        recapture(pd.DataFrame(np.eye(3), columns=list("abc")), "jolly-seber")


def test_nobody_ever_missed_is_not_certainty():
    data = pd.DataFrame({"history": ["111", "110", "011", "001"], "count": [30, 10, 20, 5]})
    found = recapture(data, "jolly-seber").to_dict()
    assert found["se"] == [None] * 3
    assert any(warning.startswith("W914") for warning in found["warnings"])


def test_two_lists_are_not_three_periods():
    with pytest.raises(cc.InputError, match="E905.*takes 3 lists, not 2"):
        recapture("lists_bangkok.csv", "bailey")


def test_periods_out_of_order_need_their_order_stated():
    data = cc.read_data("jolly_seber_histories.csv").iloc[:, ::-1]
    with pytest.raises(cc.InputError, match="E901.*out of order"):
        recapture(data, "jolly-seber")
    result = recapture(data, "jolly-seber", lists="week1,week2,week3,week4,week5")
    assert result.population[1] == approx(35.09615)


def test_a_triple_catch_with_a_column_of_remarks():
    data = cc.read_data("bailey_triple_catch.csv").assign(remark="checked")
    assert recapture(data, "bailey").population == approx(1395.833)
