"""Against Plavinsky's (2009) examples, recomputed with the standard formulas."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import gammaln, xlogy

from compartmentc import CompartmentcError, ComputationError
from compartmentc.surveillance import recapture

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")


def codes(result):
    return [each.code for each in result.warnings]


@pytest.mark.parametrize(
    ("method", "given", "size", "variance", "interval"),
    [
        ("petersen", {"totals": (20, 30, 10)}, 60, 120, (38.52928, 81.47072)),
        ("chapman", {"totals": "20,30,10"}, 58.18182, 89.66942, (39.62181, 76.74183)),
        ("petersen", {"data": "lists_bangkok.csv"}, 36599.77, 6670739, (31537.52, 41662.01)),
        ("chapman", {"data": "lists_bangkok.csv"}, 36418.56, 6523010, (31412.69, 41424.44)),
        ("wittes", {"data": "lists_moscow.csv"}, 50489.60, 2.581735e7, (40530.69, 60448.51)),
    ],
)
def test_two_list_estimates(method, given, size, variance, interval):
    result = recapture(method=method, **given)
    found = result.population, result.se**2, *result.interval
    assert found == approx((size, variance, *interval), rel=5e-7)


@pytest.mark.parametrize(("both", "size"), [(1900, 4982.211), (139, 68102.16)])
def test_counts_can_be_named(both, size):
    for counts in (
        f"both={both}, first=2700, second=3506",
        {"second": 3506, "both": both, "first": 2700},
    ):
        assert recapture(method="petersen", totals=counts).population == approx(size, rel=2e-7)


@pytest.mark.parametrize("counts", [(20, 30, 10), (50, 40, 1), (10, 30, 10), (900, 700, 650)])
def test_the_profile_interval_is_that_of_the_two_list_likelihood(counts):
    a, b, m = counts
    seen = a + b - m
    sizes = seen + np.append(0, np.geomspace(1e-4, 1e6, 400_000))
    loglik = gammaln(sizes + 1) - gammaln(sizes - seen + 1)
    loglik += sum(xlogy(n, n / sizes) + xlogy(sizes - n, 1 - n / sizes) for n in (a, b))
    inside = sizes[loglik > loglik.max() - 3.841459 / 2]

    found = recapture(method="petersen", totals=counts).details["profile_interval"]
    assert found == approx((inside[0], inside[-1]), rel=1e-4)


def test_wittes_merges_the_most_dependent_pair():
    details = recapture("lists_moscow.csv", "wittes").details
    ratios = [pair["odds_ratio"] for pair in details["pairs"]]
    assert ratios == approx([1.788732, 5.148976, 0.4363050], rel=5e-7)
    assert [pair["merged"] for pair in details["pairs"]] == [False, True, False]
    assert (details["sizes"], details["overlap"]) == ([3087, 1472], 90)


def test_chao():
    result = recapture(method="chao", totals=(765, 473, 97))
    assert result.population == approx(1918.242, abs=5e-4)


def test_chao_covers_a_poisson_population():
    generator = np.random.default_rng(1)
    results = []
    for times in generator.poisson(0.7, (1000, 2000)):
        counts = [np.sum(times > 0), np.sum(times == 1), np.sum(times == 2)]
        results.append(recapture(method="chao", totals=counts))
    assert np.mean([x.interval[0] < 2000 < x.interval[1] for x in results]) == approx(
        0.95, abs=0.02
    )
    assert np.mean([x.se for x in results]) == approx(
        np.std([x.population for x in results]), rel=0.07
    )


@pytest.mark.parametrize(
    ("method", "counts", "code"),
    [
        ("petersen", (20, 30, 0), "E910"),
        ("chapman", (20, 30, 0), "E910"),
        ("chao", (50, 45, 0), "E910"),
        ("chao", (50, 0, 10), "E911"),
        ("bailey", (100, 50, 90, 40, 80, 30, 0), "E910"),
    ],
)
def test_no_overlap_gives_no_number(method, counts, code):
    with pytest.raises(ComputationError, match=code):
        recapture(method=method, totals=counts)


def test_a_list_within_the_other_is_not_certainty():
    result = recapture(method="petersen", totals=(10, 30, 10))
    assert result.to_dict()["se"] is None
    assert result.interval[0] == 30 < result.interval[1]
    assert "W914" in codes(result)


def test_small_studies_are_warned_of():
    assert codes(recapture(method="petersen", totals=(20, 30, 10))) == ["W913"]
    assert codes(recapture(method="chapman", totals=(200, 300, 6))) == ["W912"]
    assert codes(recapture("lists_bangkok.csv", "petersen")) == []


@pytest.mark.parametrize(
    ("method", "counts", "code"),
    [
        ("petersen", (20, 10, 30), "E908"),
        ("petersen", (20, 30), "E900"),
        ("petersen", "first=20,second=30,overlap=10", "E900"),
        ("petersen", (20, 30, 2.5), "E902"),
        ("petersen", "20,30,-1", "E902"),
        ("petersen", "20,nan,3", "E902"),
        ("petersen", 20, "E504"),
        ("chao", (100, 90, 20), "E908"),
        ("bailey", (100, 50, 90, 40, 80, 30, 51), "E908"),
        ("jolly-seber", (1, 2, 3), "E900"),
        ("schnabel", (1, 2, 3), "E504"),
    ],
)
def test_wrong_counts_are_refused(method, counts, code):
    with pytest.raises(CompartmentcError, match=code):
        recapture(method=method, totals=counts)
