import numpy as np
import pytest
from scipy import stats

from compartmentc.standalone.likelihoods import score_series

Y = np.array([3.0, 1, 12, 7, 20])
FIRST = np.array([2.5, 2, 9, 8, 25])

CASES = {
    "normal": (FIRST, FIRST / 3, lambda a, b: stats.norm(a, b).logpdf(Y)),
    "lognormal": (FIRST, FIRST / 30, lambda a, b: stats.lognorm(b, scale=a).logpdf(Y)),
    "poisson": (FIRST, None, lambda a: stats.poisson(a).logpmf(Y)),
    "negbin": (FIRST, FIRST / 2, lambda a, b: stats.nbinom(b, b / (a + b)).logpmf(Y)),
    "binomial": (Y + 9, FIRST / 40, lambda a, b: stats.binom(a, b).logpmf(Y)),
}


def score(family, arguments, factors=(1.0, 1.0), observed=Y):
    """Parameter k multiplies argument k."""
    values = [factor * each[None] for factor, each in zip(factors, arguments, strict=False)]
    slopes = [np.outer(np.eye(2)[k], each)[None] for k, each in enumerate(arguments)]
    return score_series(family, observed, values, slopes)


def arguments_of(family):
    return [each for each in CASES[family][:2] if each is not None]


@pytest.mark.parametrize("family", CASES)
def test_log_likelihoods_match_scipy(family):
    arguments = arguments_of(family)
    expected = CASES[family][2](*arguments).sum()
    assert score(family, arguments).loglik[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(("family", "scale"), [("normal", np.array), ("lognormal", np.log)])
def test_an_omitted_sd_takes_its_best_value(family, scale):
    sd = np.sqrt(np.mean((scale(Y) - scale(FIRST)) ** 2))
    expected = CASES[family][2](FIRST, sd).sum()
    assert score(family, [FIRST]).loglik[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("family", "count"), [*((family, 2) for family in CASES), ("normal", 1), ("lognormal", 1)]
)
def test_gradients_match_finite_differences(family, count):
    arguments = arguments_of(family)[:count]
    expected = [
        (score(family, arguments, 1 + h).loglik - score(family, arguments, 1 - h).loglik)[0] / 2e-6
        for h in 1e-6 * np.eye(2)
    ]
    assert score(family, arguments).gradient[0] == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize(
    ("family", "arguments", "law", "entry"),
    [
        ("poisson", [6.0], stats.poisson(6), 0),
        ("negbin", [6.0, 3.0], stats.nbinom(3, 1 / 3), 0),
        ("binomial", [200.0, 0.2], stats.binom(200, 0.2), 1),
    ],
)
def test_information_is_the_variance_of_the_gradient(family, arguments, law, entry):
    counts, arguments = np.arange(120.0), np.array(arguments)[:, None]
    scores = [score(family, arguments, observed=np.array([y])) for y in counts]
    variance = law.pmf(counts) @ [each.gradient[0, entry] ** 2 for each in scores]
    assert scores[5].information[0, entry, entry] == pytest.approx(variance, rel=1e-8)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_a_mean_of_zero_allows_a_count_of_zero_alone(family):
    arguments = [np.zeros(1), np.ones(1)][: len(arguments_of(family))]
    assert score(family, arguments, observed=np.zeros(1)).loglik[0] == pytest.approx(0)
    assert score(family, arguments, observed=np.ones(1)).loglik[0] == -np.inf


@pytest.mark.parametrize("family", CASES)
@pytest.mark.parametrize("factor", [-1.0, np.nan])
def test_arguments_out_of_range_are_impossible(family, factor):
    assert score(family, arguments_of(family), (factor, factor)).loglik[0] == -np.inf
