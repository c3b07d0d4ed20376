import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

import compartmentc as cc
from compartmentc.surveillance import recapture

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")


def lettered(file):
    return cc.read_data(file).set_axis([*"ABC", "count"], axis=1)


def patterns(lists):
    return np.array(list(itertools.product([0, 1], repeat=lists))[1:])


def table(counts):
    """The counts are for the patterns 0..01, 0..10, and so on to 1..11."""
    lists = len(counts).bit_length()
    return pd.DataFrame(patterns(lists), columns=list("ABCDEFGHIJKLM"[:lists])).assign(count=counts)


def codes(result):
    return [each.code for each in result.warnings]


@pytest.mark.parametrize(
    ("interactions", "df", "loglik", "unseen", "deviance", "aic", "bic"),
    [
        ("none", 3, 31392.18, 4965.466, 571.8297, 565.8297, 546.1477),
        ("A:B", 2, 31659.59, 17714.46, 37.00872, 33.00872, 19.88745),
        ("A:C", 2, 31466.80, 3821.820, 422.5850, 418.5850, 405.4637),
        ("B:C", 2, 31469.27, 4001.063, 417.6540, 413.6540, 400.5328),
        ("A:B,A:C", 1, 31671.44, 33081.24, 13.30871, 11.30871, 4.748074),
        ("A:B,B:C", 1, 31659.63, 18129.74, 36.92170, 34.92170, 28.36106),
        ("A:C,B:C", 1, 31579.08, 2812.317, 198.0260, 196.0260, 189.4653),
        ("A:B,A:C,B:C", 0, 31678.09, 59237.64, 0, 0, 0),
    ],
)
def test_togliatti(interactions, df, loglik, unseen, deviance, aic, bic):
    data = lettered("lists_togliatti.csv")
    found = recapture(data, interactions=interactions).to_dict()
    found["loglik"] += gammaln(data["count"] + 1).sum()
    keys = ["df", "loglik", "unseen", "deviance", "aic", "bic", "population"]
    expected = [df, loglik, unseen, deviance, aic, bic, 5222 + unseen]
    assert [found[key] for key in keys] == approx(expected, rel=5e-7)


@pytest.mark.parametrize(
    ("file", "interactions", "unseen"),
    [
        ("lists_togliatti.csv", "A:B,B:C", (14575.71, 22550.37)),
        ("lists_togliatti.csv", "A:B,A:C", (23711.02, 46154.43)),
        ("lists_moscow.csv", "A:C,B:C", (34628.25, 53504.70)),
    ],
)
def test_wald_intervals(file, interactions, unseen):
    result = recapture(lettered(file), interactions=interactions)
    assert np.array(result.details["wald_interval"]) - result.seen == approx(unseen, rel=5e-7)


def test_two_lists_give_the_petersen_estimate():
    result = recapture("lists_bangkok.csv")
    found = np.log(result.details["unseen"]), result.population, result.se**2
    assert found == approx((10.34711, 36599.77, 6670739), rel=5e-7)


def test_a_saturated_winner_comes_with_the_best_of_the_rest():
    result = recapture("lists_togliatti.csv")
    assert result.population == approx(5222 + 59237.64)
    assert result.details["models"][1]["population"] == approx(38303.24)
    assert codes(result) == ["W917"] and "38303.2" in result.summary()


def test_moscow_ranked_by_bic():
    result = recapture(lettered("lists_moscow.csv"), criterion="bic")
    expected = {
        "A:C": (50489.60, -8.546629),
        "A:B,B:C": (19517.00, -8.280142),
        "A:C,B:C": (47512.87, -8.067583),
        "A:B,A:C": (267049.0, -6.206405),
        "A:B,A:C,B:C": (np.nan, 0),
        "B:C": (39633.16, 4.445786),
        "A:B": (26862.61, 5.957532),
        "": (41816.33, 6.451011),
    }
    for model, (name, pair) in zip(result.details["models"], expected.items(), strict=True):
        assert ",".join(model["interactions"]) == name
        assert (model["population"], model["bic"]) == approx(pair, rel=5e-7, nan_ok=True)
    assert codes(result) == ["W915", "W916"]
    assert "no estimate" in result.summary()


def test_rome(outside_data):
    """Baillargeon and Rivest (2007), whose AIC is that of the Poisson likelihood."""
    file = outside_data / "hiv_rome_four_lists.csv"
    ranked = recapture(file)
    for result in (recapture(file, interactions="c1:c2"), ranked):
        assert (result.population, result.se) == approx((12318.47, 1188.72), abs=0.005)
        assert (result.details["deviance"], result.details["df"]) == approx((7.614, 9), abs=5e-4)
        assert 2 * 6 - 2 * result.details["loglik"] == approx(86.65, abs=0.005)
    assert len(ranked.details["models"]) == 113


def test_the_profile_interval_of_rome(outside_data):
    """The ends are where the multinomial likelihood has fallen by half of chi-squared's 95% point.

    The published ends, 10286.85 and 14977.69, are not: it has fallen by only 1.88 and 1.90 there.
    """
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    data = pd.read_csv(outside_data / "hiv_rome_four_lists.csv")
    marks = np.vstack([data.iloc[:, :4], np.zeros(4)])
    design = np.column_stack([np.ones(16), marks, marks[:, 0] * marks[:, 1]])

    def loglik(size):
        counts = np.append(data["freq"], size - 1896)
        chances = GLM(counts, design, Poisson()).fit().mu / size
        return gammaln(size + 1) - gammaln(size - 1895) + counts @ np.log(chances)

    top = -minimize_scalar(lambda x: -loglik(x), bounds=(11_000, 14_000), method="bounded").fun
    interval = recapture(data, interactions="c1:c2").interval
    assert [top - loglik(end) for end in interval] == approx([3.841459 / 2] * 2, abs=1e-6)
    assert [top - loglik(end) for end in (10286.85, 14977.69)] == approx([1.88, 1.90], abs=0.005)
    assert interval == approx((10286.85, 14977.69), rel=0.0025)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_every_model_of_a_sparse_table_agrees_with_statsmodels(seed):
    """Where there is no finite estimate, its intercept has an absurd standard error."""
    from statsmodels.genmod.families import Poisson
    from statsmodels.genmod.generalized_linear_model import GLM

    data = table(np.random.default_rng(seed).poisson(200 * 0.15 ** patterns(4).sum(axis=1)))
    models = recapture(data).to_dict()["models"]
    assert 0 < sum(model["unseen"] is None for model in models) < len(models)
    for model in models:
        terms = {(x,) for x in "ABCD"} | {
            part
            for term in model["interactions"]
            for size in (2, 3)
            for part in itertools.combinations(term.split(":"), size)
        }
        design = np.column_stack(
            [np.ones(15), *(data[list(x)].prod(axis=1) for x in sorted(terms))]
        )
        with warnings.catch_warnings(action="ignore"):
            fit = GLM(data["count"].to_numpy(), design, Poisson()).fit(tol=1e-9)
        assert model["deviance"] == approx(fit.deviance, abs=1e-6)
        if model["unseen"] is None:
            assert fit.bse[0] > 100
        else:
            unseen = np.exp(fit.params[0])
            assert model["unseen"] == approx(unseen, rel=1e-6)
            assert model["se"] ** 2 == approx((unseen * fit.bse[0]) ** 2 + unseen, rel=1e-3)


@pytest.mark.parametrize(
    ("counts", "interactions", "words"),
    [
        ([190, 1382, 1, 2772, 35, 89, 0], "A:B,A:C,B:C", r"\(A \+ B \+ C\).*minus infinity"),
        ([190, 1382, 0, 2772, 35, 89, 4], "A:B,A:C", r"\(B \+ C\).*unseen infinite"),
        ([190, 1382, 0, 2772, 35, 89, 0], "A:B,A:C,B:C", "leaves the number unseen open"),
        ([0, 20, 10], None, "minus infinity"),
    ],
)
def test_an_estimate_that_is_not_finite_is_explained(counts, interactions, words):
    with pytest.raises(cc.ComputationError, match=f"E911.*{words}"):
        recapture(table(counts), interactions=interactions)


def test_two_lists_that_never_meet_still_give_an_estimate():
    """With A and B joined, this is Petersen's estimate from 350, 100 and 20."""
    result = recapture(table([80, 130, 8, 200, 12, 0, 0]), interactions="A:B")
    assert result.population == approx(350 * 100 / 20)
    assert result.interval == approx(recapture(table([80, 330, 20])).interval)
    assert codes(result) == ["W914"]


@pytest.mark.parametrize("counts", [[5, 6, 0, 7, 0, 0, 0], [0, 6, 0, 7, 0, 3, 0]])
def test_no_overlap_and_an_empty_list(counts):
    with pytest.raises(cc.ComputationError, match="E910"):
        recapture(table(counts))


def test_the_search_finds_the_dependence_among_seven_lists():
    marks = patterns(7)
    logs = -1.5 * marks.sum(axis=1) + 1.2 * marks[:, 0] * marks[:, 1] - marks[:, 3] * marks[:, 6]
    logs += marks[:, 2:5].prod(axis=1) + 0.5 * marks[:, 2] * (marks[:, 3] + marks[:, 4])
    counts = np.random.default_rng(0).poisson(50_000 * np.exp(logs))
    result = recapture(table(counts), criterion="bic")
    assert result.details["interactions"] == ["A:B", "C:D:E", "D:G"]
    assert result.interval[0] < 50_000 + counts.sum() < result.interval[1]


def test_twelve_lists_are_the_limit():
    counts = np.random.default_rng(0).poisson(1000 * 0.1 ** patterns(12).sum(axis=1))
    result = recapture(table(counts), interactions="A:B:C")
    assert result.details["df"] == 4095 - 13 - 4
    assert result.interval[0] < 1000 + counts.sum() < result.interval[1]
    with pytest.raises(cc.InputError, match="E905.*2 to 12 lists"):
        recapture(table([9] * (2**13 - 1)))


@pytest.mark.parametrize("interactions", ["A:Z", "A", "A:A", "A:B:C", "A:B,none", "A*B"])
def test_wrong_interactions(interactions):
    with pytest.raises(cc.InputError, match="E909"):
        recapture(lettered("lists_moscow.csv"), interactions=interactions)
