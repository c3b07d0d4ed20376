"""Cases are simulated from known infections, which must then be found."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from compartmentc.surveillance import backcalc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
T = np.arange(1, 41)
TWO_WAVES = 1000 * np.exp(-(((T - 13) / 5) ** 2) / 2) + 600 * np.exp(-(((T - 29) / 4) ** 2) / 2)
LAW, GAMMA = stats.gamma(3, scale=2), {"delay": "gamma", "shape": 3, "mean": 6}


def expected_cases(infections, law=LAW, offset=0):
    return np.convolve(infections, np.diff(law.cdf(np.arange(200) - offset)))


def solve(cases, **options):
    return backcalc(pd.DataFrame({"y": cases}), **{"counts": "per-period"} | options)


def inside(truth, low, high):
    return np.mean((low <= truth) & (truth <= high))


def test_the_smooth_curve_recovers_two_waves_and_its_intervals_cover():
    errors, covered = [], []
    for seed in range(30):
        cases = np.random.default_rng(seed).poisson(expected_cases(TWO_WAVES))
        result = solve(cases[:40], **GAMMA)
        value, low, high = result.infections
        assert (low >= 0).all()
        errors.append(abs(value - TWO_WAVES).sum() / TWO_WAVES.sum())
        covered.append(
            [
                inside(TWO_WAVES, low, high),
                inside(TWO_WAVES.sum(), *result.total_interval),
                inside(cases[40:].sum(), *result.to_come_interval),
                inside(cases[40:45], result.projected.low, result.projected.high),
            ]
        )
        assert np.median((high - low)[5:30] / value[5:30]) < 0.4
    assert np.mean(errors) < 0.06
    assert (np.mean(covered, axis=0) >= 0.9).all()


def test_the_direct_intervals_cover_as_they_say():
    mean = expected_cases(TWO_WAVES + 200, stats.expon(scale=4))[:40]
    draws = np.random.default_rng(1).poisson(mean, (100, 40))
    results = [solve(each, delay="exponential", mean=4, method="direct") for each in draws]
    covered = [inside(TWO_WAVES + 200, *each.infections[1:]) for each in results]
    assert np.mean(covered) == approx(0.95, abs=0.015)


def test_a_curve_and_its_delay_are_found_together():
    infections = np.exp(5 + 1.2 * T - 0.1 * T**2)[:25]
    options = {"delay": "gamma", "shape": 3, "mean": 15, "free": "mean"}
    result = solve(expected_cases(infections)[:25], method="quadratic", **options)
    truth = {"a0": 5, "a1": 1.2, "a2": 0.1, "mean": 6, "scale": 2, "median": LAW.median()}
    assert result.estimates == approx(truth, rel=1e-5)
    assert result.projected.value == approx(expected_cases(infections)[25:30], rel=1e-4)


def test_an_estimated_delay_carries_its_error_into_the_projection():
    weights = np.r_[1.0, np.zeros(11)]
    mean = expected_cases(3000 * weights, stats.expon(scale=10))
    options = {"delay": "exponential", "mean": 5, "free": "mean", "weights": "w"}
    data = pd.DataFrame({"y": mean[:12], "w": weights})
    result = backcalc(data, counts="per-period", **options)

    # The delta method by hand, for N exp(-12/m), with the Poisson information of (N, m).
    t = np.arange(13)
    slopes = np.array([mean[:12] / 3000, 3000 * np.diff(-t / 100 * np.exp(-t / 10))])
    rest = 3000 * np.exp(-1.2)
    gradient = rest * np.array([1 / 3000, 0.12])
    variance = gradient @ np.linalg.solve(slopes / mean[:12] @ slopes.T, gradient) + rest
    assert result.to_come == approx(rest)
    assert np.ptp(result.to_come_interval) == approx(2 * 1.96 * np.sqrt(variance), rel=0.02)


def test_without_a_delay_an_exponential_curve_is_a_poisson_regression():
    import statsmodels.api as sm

    cases = np.random.default_rng(2).negative_binomial(5, 5 / (5 + np.exp(2 + 0.1 * T)))
    peer = sm.GLM(cases, sm.add_constant(T), sm.families.Poisson()).fit(scale="X2")
    result = solve(cases, delay="none", method="exponential")
    assert [*result.estimates.values()] == approx(peer.params, rel=1e-6)
    assert [*result.standard_errors.values()] == approx(peer.bse, rel=1e-5)
    assert "W945" in str(result)


@pytest.mark.parametrize("counts", ["per-period", "cumulative"])
@pytest.mark.parametrize("method", ["smooth", "exponential"])
def test_infections_before_the_first_row(counts, method):
    infections = 1000 * np.exp(0.05 * T)
    cases = expected_cases(infections)[:40]
    seen = (np.cumsum(cases) if counts == "cumulative" else cases)[10:]
    result = solve(seen, counts=counts, before=10, method=method, **GAMMA)
    assert result.infections.value == approx(infections, rel=1e-3)
    assert result.times[0] == -9


def test_a_series_that_starts_late_draws_a_warning():
    cases = np.round(expected_cases(1000 * np.exp(0.05 * T))[10:40])
    assert "--before" in str(solve(cases, method="exponential", **GAMMA))


@pytest.mark.parametrize(
    ("law", "options"),
    [
        (stats.weibull_min(1.2, scale=3), {"delay": "weibull", "shape": 1.2}),
        (stats.gamma(1.3, scale=2), {"delay": "gamma", "shape": 1.3}),
        (stats.expon(scale=3), {"delay": "exponential"}),
    ],
)
@pytest.mark.parametrize("size", ["median", "mean"])
def test_each_way_to_state_a_delay(law, options, size):
    cases = expected_cases(TWO_WAVES, law)[:40]
    result = solve(cases, method="direct", **options, **{size: getattr(law, size)()})
    assert result.infections.value == approx(TWO_WAVES)


def test_infections_dated_from_mid_period():
    cases = expected_cases(TWO_WAVES[:8], stats.expon(scale=3), offset=0.5)[:8]
    result = solve(cases, method="direct", delay="exponential", mean=3, mid_period=True)
    assert result.infections.value == approx(TWO_WAVES[:8])


@pytest.mark.parametrize(
    "delay",
    [
        [0.5, 0.25, 0.25],
        pd.DataFrame({"lag": [2, 0, 1], "probability": [0.25, 0.5, 0.25]}),
        pd.DataFrame({"delay": [1, 3], "cumulative": [0.5, 1]}),
    ],
)
def test_tabulated_delays(delay):
    result = solve([50, 125, 95], method="direct", delay=delay, horizon=3)
    assert result.infections.value == approx([100, 200, 40])
    assert result.projected.value == approx([60, 10, 0])


def test_those_beyond_a_short_table_never_become_cases():
    result = solve([10, 10, 0], method="direct", delay=[0.25, 0.25])
    assert (result.total, result.to_come) == approx((40, 0))
    assert "W937" in str(result)


def test_an_upper_limit_stays_within_what_the_cases_allow():
    options = {"counts": "cumulative", "delay": "exponential", "median": 8}
    result = backcalc("backcalc_single_cohort.csv", **options)
    assert result.total_interval[0] < 100_000 < result.total_interval[1]
    # The last year has 3805 cases, and 8.3% of its infections are among them.
    assert result.infections.high[-1] < 1.1 * 3805 / 0.083


def test_infections_that_no_case_shows_yet_are_called_extrapolated():
    law = stats.weibull_min(2.5, scale=11)
    cases = np.round(expected_cases(100 * 1.3**T, law)[:15])
    assert "W946" in str(solve(cases, delay="weibull", shape=2.5, scale=11))
