import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import compartmentc as cc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

T = np.arange(1.0, 201)
MEAN = 60 * np.exp(-0.01 * T)


def fitted(law, y):
    model = cc.parse(f"time 0 to 200\ninit I = 60\nI -> R : gamma*I\nobserve y ~ {law}")
    return model.fit(pd.DataFrame({"t": T, "y": y}), free="gamma,I", params={"gamma": 0.01})


def verdict(result):
    return result.to_dict()["residuals"]["y"]["verdict"]


@pytest.mark.parametrize(
    ("law", "distribution"),
    [
        ("poisson(I/20)", lambda mean: stats.poisson(mean / 20)),
        ("negbin(I, 3)", lambda mean: stats.nbinom(3, 3 / (3 + mean))),
        ("binomial(5, I/80)", lambda mean: stats.binom(5, mean / 80)),
        ("normal(I, 2)", lambda mean: stats.norm(mean, 2)),
        ("lognormal(I, 0.2)", lambda mean: stats.lognorm(0.2, scale=mean)),
    ],
)
def test_quantile_residuals_are_normal_under_the_right_model(law, distribution):
    y = distribution(MEAN).rvs(random_state=4)
    result = fitted(law, y)
    found = result.residuals()
    own = distribution(result.estimates["I"] * np.exp(-result.estimates["gamma"] * T))
    below = own.cdf(y - (y.dtype.kind == "i"))
    chances = stats.norm.cdf(found["quantile"])
    assert ((below - 1e-6 <= chances) & (chances <= own.cdf(y) + 1e-6)).all()
    assert stats.kstest(found["quantile"], "norm").pvalue > 0.01
    if "lognormal" not in law:
        assert list(found["pearson"]) == pytest.approx((y - own.mean()) / own.std(), abs=1e-5)
    assert verdict(result) == "no clear pattern"


def test_dispersion_matches_a_glm():
    y = stats.nbinom(5, 5 / (5 + MEAN)).rvs(random_state=5)
    result = fitted("poisson(I)", y)
    glm = sm.GLM(y, sm.add_constant(T), sm.families.Poisson()).fit()
    assert result._mle.series[0].residuals.dispersion == pytest.approx(glm.pearson_chi2 / 198, 1e-5)
    assert "overdispersed" in verdict(result)
    assert "underdispersed" in verdict(fitted("poisson(I)", np.round(MEAN)))


def test_autocorrelation_draws_a_warning():
    noise = np.convolve(np.random.default_rng(6).normal(size=len(T) + 4), np.ones(5), "valid")
    result = fitted("normal(I)", MEAN + noise)
    expected = sm.tsa.acf(result.residuals().eval("observed - fitted"), nlags=1)[1]
    assert result._mle.series[0].residuals.autocorrelation == pytest.approx(expected)
    assert [warning.code for warning in result.warnings] == ["W457"]


def test_a_wild_count_keeps_a_finite_residual():
    y = stats.poisson(MEAN).rvs(random_state=7)
    y[100] = 120
    result = fitted("poisson(I)", y)
    assert 12 < result.residuals()["quantile"][100] < 16
    assert "1 is far from the curve" in verdict(result)


def test_an_exact_fit_has_no_pattern():
    assert verdict(fitted("normal(I)", MEAN)) == "the fit is exact"
