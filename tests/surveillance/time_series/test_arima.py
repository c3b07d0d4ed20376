"""One series, against published output and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import multivariate_normal
from statsmodels.tsa.stattools import adfuller

from compartmentc.surveillance import forecast

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")


def frame(y, **others):
    return pd.DataFrame({"t": np.arange(len(y)), "y": y, **others})


def noise(count, seed=1):
    return np.random.default_rng(seed).normal(size=count)


def codes(result):
    return {each.code for each in result.warnings}


@pytest.fixture
def deaths(outside_data):
    return outside_data / "us_accidental_deaths_monthly.csv"


def test_the_monthly_deaths_give_the_published_fit_and_forecasts(deaths):
    result = forecast(deaths, order=(0, 1, 1), seasonal=(0, 1, 1), horizon=6, origins=0)
    assert (result.loglik, result.aic) == pytest.approx((-425.44, 856.88), abs=0.005)
    # The published search stopped 1e-4 short of the top.
    assert result.coefficients["ma1"] == pytest.approx(-0.4304, abs=2e-4)
    assert result.coefficients["sma1"] == pytest.approx(-0.5526, abs=2e-4)
    assert result.coefficients["variance"] == pytest.approx(99355, rel=1e-4)
    table = result.to_frame()
    assert list(table["month"]) == [f"1979-0{month}" for month in range(1, 7)]
    published = [8336.0, 7531.8, 8314.6, 8616.9, 9488.9, 9859.7]
    assert list(table["forecast"]) == pytest.approx(published, abs=0.1)
    assert list(table["se"].iloc[[0, -1]]) == pytest.approx([315.5, 510.7], abs=0.1)


def test_the_published_order_is_found_unaided(deaths):
    assert forecast(deaths, origins=0).model == "ARIMA(0,1,1)(0,1,1)[12]"


def test_a_random_walk_with_drift_has_its_closed_form():
    y = 100 + np.cumsum(2 + 3 * noise(40))
    result = forecast(frame(y), order="0,1,0", constant=True, horizon=4, level=0.8, origins=0)
    drift, sd, steps = np.diff(y).mean(), np.diff(y).std(), np.arange(1, 5)
    table = result.to_frame()
    assert list(table["forecast"]) == pytest.approx(y[-1] + drift * steps)
    upper = y[-1] + drift * steps + 1.2815516 * sd * np.sqrt(steps)
    assert list(table["high"]) == pytest.approx(upper, rel=1e-5)
    assert result.to_frame("coefficients")["se"][0] == pytest.approx(sd / np.sqrt(39), rel=1e-3)
    loglik = -39 / 2 * (np.log(2 * np.pi * sd**2) + 1)
    assert result.aicc == pytest.approx(-2 * loglik + 4 + 12 / 36)
    assert result.bic == pytest.approx(-2 * loglik + 2 * np.log(39))


def test_forecasts_are_the_conditional_normal_distribution():
    changes = lfilter([1, 0.8], [1], noise(14, seed=3))
    y = np.r_[0, np.cumsum(changes)] + 50
    result = forecast(frame(y), order="0,1,1", horizon=3, origins=0)
    b, variance = result.coefficients.values()
    joint = variance * ((1 + b**2) * np.eye(17) + b * (np.eye(17, k=1) + np.eye(17, k=-1)))
    past, across, sums = joint[:14, :14], joint[14:, :14], np.tri(3)
    spread = sums @ (joint[14:, 14:] - across @ np.linalg.solve(past, across.T)) @ sums.T
    table = result.to_frame()
    assert result.loglik == pytest.approx(multivariate_normal(cov=past).logpdf(changes))
    assert list(table["forecast"]) == pytest.approx(
        y[-1] + sums @ across @ np.linalg.solve(past, changes)
    )
    assert list(table["se"]) == pytest.approx(np.sqrt(np.diag(spread)))
    assert "W960" in codes(result)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_the_unit_does_not_matter(unit):
    y = 50 + np.cumsum(lfilter([1, 0.4], [1, -0.5], noise(60)))
    plain, scaled = (forecast(frame(y * x), order="1,1,1", origins=0) for x in (1, unit))
    for column in ("forecast", "se"):
        assert list(scaled.to_frame()[column] / unit) == pytest.approx(
            list(plain.to_frame()[column]), rel=1e-4
        )


def test_logarithms_give_medians_and_lopsided_intervals():
    y = np.exp(3 + noise(50))
    row = forecast(frame(y), order="0,0,0", log=True, origins=0).to_frame().iloc[0]
    expected = np.exp(np.log(y).mean() + 1.959964 * np.log(y).std() * np.array([0, -1, 1]))
    assert [row.forecast, row.low, row.high] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["aicc", "bic"])
def test_the_order_chosen_is_the_best_tried(criterion):
    y = np.cumsum(1 + lfilter([1], [1, -0.6, 0.5], noise(250)))
    result = forecast(frame(y), criterion=criterion, origins=0)
    tried = result.to_frame("orders").query("remark == ''")
    assert getattr(result, criterion) == tried[criterion].min()
    if criterion == "bic":
        assert result.model == "ARIMA(2,1,0) with drift"


@pytest.mark.filterwarnings("ignore:adfuller:FutureWarning")
def test_a_random_walk_is_stationary_only_once_differenced():
    y = np.cumsum(noise(200))
    table = forecast(frame(y), order="0,1,0", origins=0).to_frame("stationarity")
    assert list(table["verdict"]) == ["not stationary", "stationary"]
    assert table["adf"][0] == pytest.approx(adfuller(y, 14)[0])
    centred = y - y.mean()
    weights = {0: 1, 1: 1.5, 2: 1, 3: 0.5}
    long_run = sum(w * centred[lag:] @ centred[: 200 - lag] for lag, w in weights.items()) / 200
    assert table["kpss"][0] == pytest.approx((np.cumsum(centred) ** 2).sum() / 200**2 / long_run)


def test_rolling_origins_see_only_the_past():
    y = 100 + np.cumsum(1 + noise(30))
    result = forecast(frame(y), order="0,1,0", constant=True, horizon=2, origins=3)
    last = np.array([25, 26, 27])
    naive = y[last] - y[last + 2]
    errors = naive + 2 * (y[last] - y[0]) / last
    row = result.to_frame("errors").iloc[1]
    assert result.to_dict()["origins"] == ["25", "26", "27"]
    assert (row.mae, row.naive_mae) == pytest.approx((abs(errors).mean(), abs(naive).mean()), 1e-4)
    assert row.rmse == pytest.approx(np.sqrt((errors**2).mean()), rel=1e-4)
    assert row.mape == pytest.approx(100 * abs(errors / y[last + 2]).mean(), rel=1e-4)


def test_the_naive_forecast_of_a_seasonal_model_repeats_the_season():
    y = np.tile([10, 50, 30, 90], 10) + noise(40)
    result = forecast(frame(y), order="0,0,0", seasonal="0,1,0", period=4, horizon=6)
    assert list(result.to_frame()["forecast"]) == pytest.approx(y[[36, 37, 38, 39, 36, 37]])
    assert list(result.to_frame("errors")["ratio"]) == pytest.approx([1] * 7)


def test_a_poor_model_draws_its_warnings():
    y = np.arange(60) + np.abs(noise(60))
    assert {"W962", "W963", "W965"} <= codes(forecast(frame(y), order="0,0,0"))
    assert "W961" in codes(forecast(frame(noise(60)), order="0,2,1", origins=0))
    assert codes(forecast(frame(100 + noise(60)), order="0,0,0")) == set()
