"""What prevention costs in the bundled models, and how much of it is best."""

import pytest

import compartmentc as cc
from tests.models.cases import close

# The risk per injection; infections with 0, 50 and 100 slots; dollars per infection averted.
POLLACK_HEIMER = [
    (0.005, [3954.167, 3340.472, 2325.986], [13877.69, 10461.58]),
    (0.01, [5018.750, 4674.651, 4061.309], [24750.65, 17790.47]),
    (0.03, [5728.472, 5607.367, 5387.893], [70324.58, 50012.85]),
    (0.075, [5941.389, 5892.263, 5802.970], [173363.7, 123056.4]),
]


@pytest.fixture(scope="module")
def slots():
    return cc.load("pollack_heimer")


def test_more_methadone_slots():
    model = cc.load("zbb")
    by_infections = model.compare(cost="cost", averted="discounted_infections")
    by_years = model.compare(cost="cost", gained="life_years")
    change = by_infections.differences["more_slots"]
    found = [change[name] for name in ("all_infections", "discounted_infections", "life_years")]
    assert found == close([-233.6836, -199.8085, 355.9484])
    found = [by_infections.ratios["more_slots"], by_years.ratios["more_slots"]]
    assert found == close([82855.53, 46510.21])


@pytest.mark.parametrize(("kappa", "infections", "dollars"), POLLACK_HEIMER)
def test_dollars_per_infection_averted(slots, kappa, infections, dollars):
    found = slots.compare({"kappa": kappa}, cost="cost", averted="infections")
    assert [each["infections"] for each in found.values.values()] == close(infections)
    assert [found.ratios["slots_50"], found.ratios["slots_100"]] == close(dollars)


def test_slots_avert_more_early_in_an_epidemic(slots):
    found = slots.compare({"pi0": 0.05}, cost="cost", averted="infections")
    assert [found.ratios["slots_100"]] == close(9186.991)


@pytest.mark.slow
def test_the_best_number_of_slots(slots):
    best = slots.optimize(minimize="total_cost", free="M")
    net_benefit = slots.measure()["total_cost"] - best.value
    assert [best.params["M"], net_benefit] == close([138.339, 2454303])


def test_targeted_programmes():
    found = cc.load("partner_classes").compare(cost="cost", averted="uniform_prevalence")
    assert [found.ratios["low_risk"], found.ratios["high_risk"]] == close([1768.145, 338.3077])
    assert found.status["low_risk"] == "dominated"
