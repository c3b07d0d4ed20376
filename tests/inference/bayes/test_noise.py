import numpy as np
import pytest
from scipy import stats

from compartmentc.inference.likelihood import draw_observations, residual_sd


@pytest.mark.parametrize(
    ("family", "arguments", "law"),
    [
        ("normal", (5, 2), stats.norm(5, 2)),
        ("lognormal", (5, 0.5), stats.lognorm(0.5, scale=5)),
        ("poisson", (7,), stats.poisson(7)),
        ("negbin", (20, 3), stats.nbinom(3, 3 / 23)),
        ("binomial", (30.4, 0.2), stats.binom(30, 0.2)),
    ],
)
def test_draws_follow_their_distribution(family, arguments, law):
    drawn = draw_observations(family, arguments, np.random.default_rng(1), 100_000)
    at = law.ppf([0.01, 0.2, 0.5, 0.8, 0.99])
    assert (drawn[:, None] <= at).mean(axis=0) == pytest.approx(law.cdf(at), abs=0.006)


def test_an_omitted_sd_comes_from_the_residuals():
    centre = np.array([10.0, 10.0])
    assert residual_sd("lognormal", centre * np.exp([0.3, -0.3]), centre) == pytest.approx(0.3)
    sd = residual_sd("normal", np.array([13.0, 6.0]), centre, freedom=1)
    drawn = draw_observations("normal", [centre], np.random.default_rng(1), 50_000, sd=sd)
    assert drawn.std(axis=0) == pytest.approx([5, 5], rel=0.02)


def test_invalid_arguments_give_no_draw():
    means = np.array([-1, np.nan, -1e-12, 1e20])
    drawn = draw_observations("poisson", [means], np.random.default_rng(1))
    np.testing.assert_array_equal(drawn, [np.nan, np.nan, 0, 1e20])
