"""Against the examples of Plavinsky (2009) and Mokhort et al., recomputed."""

import math

import numpy as np
import pandas as pd
import pytest
from commandline import run_command
from pytest import approx

import compartmentc as cc
from compartmentc import surveillance


def calculate(line):
    return run_command("calculate", *line.split(), "--json").json()


def check(line, **expected):
    found = calculate(line)
    assert {key: found[key] for key in expected} == approx(expected, rel=5e-7)


@pytest.mark.parametrize("prevalence", ["0.104%", "0.00104"])
def test_carriers(prevalence):
    line = f"carriers --prevalence {prevalence} --duration 14 --cases 10.25"
    check(line, carriers=2711.429, present=104, cases_per_100_carriers=0.3780295)


def test_more_cases_than_carriers():
    assert (
        "W993" in calculate("carriers --prevalence 0.1% --duration 14 --cases 5280")["warnings"][0]
    )


def test_partnerships_and_condoms():
    check(
        "partnership-risk --risk 0.001 --acts 96 --protection 85% --partners 3 --duration 8",
        risk=0.09157962,
        r0=2.197911,
        protected_risk=0.01429788,
        protected_r0=0.3431491,
        share_of_people=0.6458570,
        share_of_acts=0.6551184,
    )


def test_condoms_that_are_not_needed_or_not_enough():
    line = "partnership-risk --risk 0.001 --acts 96 --protection 0.85 --duration 8 --partners"
    check(f"{line} 0.1", share_of_people=0, share_of_acts=0)
    found = calculate(f"{line} 30")
    assert (found["share_of_people"], found["share_of_acts"]) == (None, None)
    assert "W994" in found["warnings"][0]


def test_a_tiny_risk_keeps_its_digits():
    assert surveillance.partnership_risk(1e-15, 10).value == approx(1e-14, rel=1e-12, abs=0)


def test_the_effective_partner_rate():
    line = "partner-rate partners_women.csv"
    check(line, effective_rate=4.118776, mean=1.496124, variance=3.923813, respondents=129)


def test_weighted_r0_and_targeted_programmes():
    line = "weighted-r0 partners_all.csv --risk 0.5 --duration 0.5"
    check(line, r0=1.097305, threshold=0.08867667)
    check(
        f"{line} --reduction 0.5 --target-from 1 --target-to 2 --cost 100",
        programme_r0=1.014222,
        programme_threshold=0.01402214,
        reached=132,
        cost=13200,
        cost_per_point=1768.145,
    )
    line += " --reduction 0.5 --target-from 11 --cost 1000"
    check(line, programme_r0=0.8630240, reached=3, cost=3000, cost_per_point=338.3077)


def test_standard_errors_are_those_of_leaving_out_each_respondent():
    classes = cc.read_data("partners_all.csv").to_numpy()
    rates = np.repeat(classes[:, 0], classes[:, 1].astype(int))
    rests = [np.delete(rates, place) for place in range(len(rates))]
    effective = [x.mean() + x.var(ddof=1) / x.mean() for x in rests]
    weighted = [0.25 * (x @ x) / x.sum() for x in rests]
    for data in ("partners_all.csv", pd.DataFrame({"partners": rates})):
        assert surveillance.effective_partner_rate(data)["se"] == approx(
            np.std(effective) * 195**0.5
        )
        assert surveillance.weighted_r0(data, 0.5, 0.5)["se"] == approx(np.std(weighted) * 195**0.5)


@pytest.mark.parametrize(("risk", "cv"), [(0.1, 0.7302967), (0.5, 0.2981424), (0.7, 0.2390457)])
@pytest.mark.parametrize("factor", [1, 10, 100])
def test_the_coefficient_of_variation(risk, cv, factor):
    result = surveillance.chance_variation(0.1, 4 * risk, 50 * factor)
    assert result.value == approx(cv / math.sqrt(factor), rel=5e-7)


def test_the_population_at_which_chance_fades():
    found = calculate("variation --prevalence 10% --transmission 0.104")
    assert found["population_needed"] == approx(117474, abs=0.5)
    for size, is_needed in [(117_000, True), (118_000, False)]:
        summary = surveillance.chance_variation(0.1, 0.104, size).summary()
        assert ("use a stochastic model" in summary) == is_needed


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("carriers --prevalence 5 --duration 14", "E990"),
        ("carriers --prevalence 0,5% --duration 14", "E990"),
        ("carriers --prevalence 5% --duration 0", "E990"),
        ("carriers --prevalence 5% --duration nan", "E990"),
        ("partnership-risk --risk 0.1 --acts -1", "E990"),
        ("partnership-risk --risk 0.1 --acts 5 --partners 3", "E991"),
        ("variation --prevalence 0.5 --transmission 2", "E990"),
        ("weighted-r0 partners_all.csv --risk 0.5 --duration 1 --cost 5", "E991"),
        (
            "weighted-r0 partners_all.csv --risk 0.5 --duration 1 --reduction 1 --target-from 20",
            "E991",
        ),
        ("partner-rate lists_moscow.csv", "E992"),
    ],
)
def test_wrong_input(line, code):
    result = run_command("calculate", *line.split())
    assert result.status == 2 and code in result.err


@pytest.mark.parametrize(
    ("data", "column"),
    [
        ({"partners": [0, 0, 0]}, None),
        ({"partners": [1, -2, 3]}, None),
        ({"partners": [1, None, 3], "id": [1, 2, 3]}, None),
        ({"partners": [1, 2, 3], "women": [50, 20, 5]}, "partners"),
    ],
)
def test_wrong_surveys(data, column):
    with pytest.raises(cc.InputError, match="E992"):
        surveillance.effective_partner_rate(pd.DataFrame(data), column=column)
