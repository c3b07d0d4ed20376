"""R0 of the bundled models, and what follows from it."""

import pytest

from tests.models.cases import Case, close, flat, table

# fmt: off
R0 = [
    (Case("zbb"), 1.514441),
    (Case("pollack_heimer"), 2.857143),
    (Case("pollack_heimer", kappa=0.01), 5.714286),
    (Case("pollack_heimer", kappa=0.03), 17.14286),
    (Case("pollack_heimer", kappa=0.075), 42.85714),
    (Case("pollack_heimer", "slots_100"), 1.321429),
    (Case("tiesis"), 5.240270),
    (Case("tiesis", "B"), 3.930202),
    (Case("tiesis", "C"), 0.7142209),
    (Case("tiesis", "D"), 0.8532045),
    (Case("hiv_russia"), 0.47/0.39),
    (Case("sir_births"), 1.264883),
    # With infected births as a transition, 1/R0 is the S above which I grows at first.
    (Case("sir_births", lines=["infections infection"]), 1/0.7884842),
    (Case("sir_vaccination"), 0.47/0.39),
    (Case("sir_quarantine"), 0.47/0.39*0.5/(0.05 + 0.5)),
    (Case("sir_isolation"), 0.27/(0.17 + 0.05)),
    (Case("competition"), 4),
    (Case("mseir"), 9.610104),
    (Case("core_groups"), 4.657667),
    (Case("sid"), 5),
    (Case("sir_open"), 5),
    (Case("children_adults"), 3.004159),
    (Case("hospital_outbreak"), 0.63),
]

# R0, and 1 - 1/R0: the coverage needed, which in SIS is also the endemic share.
HERD_IMMUNITY = [
    (Case("sir"), 5, 0.8),
    (Case("sir", beta=1.5), 15, 0.9333333),
    (Case("sir", beta=0.17), 1.7, 1 - 0.5882353),
    (Case("sir", "lower_risk"), 1.65, 1 - 0.6060606),
    (Case("sis", beta=0.022), 1.1, 0.09090909),
    (Case("sis", beta=0.5, D=0.5), 1.25, 0.2),
    (Case("sis", beta=0.5, D=0.43), 1.075, 0.06976744),
]

ZBB_MATRIX = [
    [1.461693, 1.075748, 0.03170764],
    [0.05860271, 0.05339452, 0.002451237],
    [0.3433973, 0.3461177, 0.2666379],
]
# fmt: on


@pytest.mark.slow
@table("case, expected", R0)
def test_r0(case, expected):
    assert [case.call("r0").value] == close(expected)


@table("case, r0, share", HERD_IMMUNITY)
def test_herd_immunity(case, r0, share):
    found = case.call("r0")
    assert [found.value, found.herd_immunity] == close([r0, share])


@table("case, expected", [(Case("zbb"), 0.08562252), (Case("zbb_modified"), 0.01093875)])
def test_growth_rate(case, expected):
    assert [case.call("r0").growth_rate] == close(expected)


def test_the_next_generation_matrix_of_zbb():
    assert flat(Case("zbb").call("r0").matrix.to_numpy()) == close(ZBB_MATRIX)


def test_no_second_outbreak_once_42_percent_are_immune():
    course = Case("sir", "lower_risk", S=5800, R=4200).call("rt", times=[0])
    assert flat(course.values) == close(0.9569043)
