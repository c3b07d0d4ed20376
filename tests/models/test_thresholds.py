"""How much prevention is enough in the bundled models, and where they settle."""

import pytest

from tests.models.cases import Case, close, flat, table

# The parameter, the measure, its target, and the value that reaches it.
# fmt: off
THRESHOLDS = [
    (Case("pollack_heimer"), "M", "R0", 1, 120.9302),
    (Case("pollack_heimer", kappa=0.01), "M", "R0", 1, 153.4884),
    (Case("pollack_heimer", kappa=0.03), "M", "R0", 1, 175.1938),
    (Case("pollack_heimer", kappa=0.075), "M", "R0", 1, 181.7054),
    (Case("tiesis"), "k[high]", "margin[high]", 0, 1.85),
    (Case("tiesis"), "lambda[high]", "margin[high]", 0, 0.9537037),
    (Case("tiesis"), "lambda", "R0", 1, 0.9229316),
    (Case("tiesis", "B"), "lambda", "R0", 1, 0.8602052),
    (Case("condoms"), "people", "R0", 1, 0.6458570),
    # One act with the risk of 96 makes the partnership's risk linear.
    (Case("condoms", n=1, beta=0.096), "people", "R0", 1, 0.6658497),
    (Case("condoms"), "acts", "R0", 1, 0.6551184),
    (Case("condoms", k=0.05), "acts", "R0", 1, 0.5861879),
]

ENDEMIC = [
    (Case("competition"), "S I", [0.2727273, 0.09090909]),
    (Case("mseir"), "M S E I R", [0.006354205, 0.1040572, 0.0002443254, 0.0002442583, 0.8891001]),
    (Case("sis"), "I", [8000.8]),
    (Case("sir_open"), "S I R", [20000.2, 218.5814, 79782.22]),
    (Case("gonorrhoea"), "Ym Yf", [0.6130952*1002, 0.8803419*334]),
]

# The margin of each group, and the least testing and condom use that bring it to 0. With tracing,
# the last group needs neither.
TIESIS = [
    (Case("tiesis"), [-0.895, -0.30925, 0.01025],
     [1.85, 0.6785, 0.0395], [0.9537037, 0.7613169, 0.06172840]),
    (Case("tiesis", "B"), [-0.62875, -0.1894375, 0.0501875],
     [1.3175, 0.438875], [0.9012346, 0.6447188]),
]
# fmt: on


@pytest.mark.slow
@table("case, parameter, measure, target, expected", THRESHOLDS)
def test_thresholds(case, parameter, measure, target, expected):
    found = case.call("threshold", free=parameter, measure=measure, target=target)
    assert found.values == close(expected)


@pytest.mark.slow
@table("case, margins, testing, condom_use", TIESIS)
def test_tiesis_inequality_from_the_flows(case, margins, testing, condom_use):
    for parameter, expected in [("k", testing), ("lambda", condom_use)]:
        found = case.call("group_thresholds", free=parameter)
        assert list(found.margins.values()) == close(margins)
        assert [x for x in found.values.values() if x is not None] == close(expected)


def test_tiesis_inequality_is_sufficient_but_not_necessary():
    met, missed = Case("tiesis", "C"), Case("tiesis", "D")
    assert met.call("group_thresholds").is_sufficient
    assert not missed.call("group_thresholds").is_sufficient
    assert missed.call("r0").value < 1


@pytest.mark.slow
@table("case, names, expected", ENDEMIC)
def test_endemic_states(case, names, expected):
    [endemic] = case.call("equilibria").endemic
    assert flat(endemic[name] for name in names.split()) == close(expected)


@table(
    "case, share",
    [(Case("partner_classes"), 0.01782807), (Case("partner_classes", "low_risk"), 0.001857983)],
)
def test_prevalence_among_partner_classes(case, share):
    [endemic] = case.call("equilibria").endemic
    assert [endemic["I"].sum() / 196] == close(share)


def test_the_waves_of_the_open_sir_in_years():
    [endemic] = Case("sir_open").call("equilibria").endemic
    assert [endemic.period / 365, endemic.damping_time / 365] == close([8.239501, 20.04381])
