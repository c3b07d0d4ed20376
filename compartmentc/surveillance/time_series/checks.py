"""Tests of stationarity, of Granger causality, and of what a model leaves in its residuals."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.stattools import adfuller, kpss
from statsmodels.tsa.tsatools import lagmat

from compartmentc.surveillance.quietly import quietly
from compartmentc.surveillance.time_series.estimation import Estimate
from compartmentc.surveillance.time_series.history import History
from compartmentc.surveillance.time_series.orders import Order

Row = dict[str, Any]

SIGNIFICANT = 0.05
KPSS_CRITICAL = 0.463


def _kpss(values: np.ndarray) -> float:
    """Above KPSS_CRITICAL, a steady level is rejected at 5%."""
    if _is_flat(values):
        return math.nan
    with quietly():
        return float(kpss(values, nlags=int(3 * math.sqrt(len(values)) / 13))[0])


def needs_difference(values: np.ndarray) -> bool:
    """By KPSS. Of several series one often fails it by chance, so Dickey-Fuller must agree."""
    failing = [column for column in values.T if _kpss(column) > KPSS_CRITICAL]
    return any(values.shape[1] == 1 or _dickey_fuller(x)[1] >= SIGNIFICANT for x in failing)


def stationarity(history: History, order: Order) -> Iterator[Row]:
    """Of each series as it is, and as the model differences it."""
    stages = {"none": Order()}
    if order.D:
        stages["seasonal"] = replace(order, d=0)
    if order.d:
        stages[f"seasonal and {order.d}" if order.D else str(order.d)] = order
    for name, column in zip(history.modelled_names, history.modelled.T, strict=True):
        for label, stage in stages.items():
            values = stage.differenced(column)
            statistic, p = _dickey_fuller(values)
            level = _kpss(values)
            verdicts = {(True, True): "stationary", (False, False): "not stationary"}
            verdict = verdicts.get((p < SIGNIFICANT, level <= KPSS_CRITICAL), "unclear")
            yield {
                "series": name,
                "differences": label,
                "adf": statistic,
                "adf_p": p,
                "kpss": level,
                "verdict": "unclear" if math.isnan(p + level) else verdict,
            }


def granger(history: History, order: Order, lags: int) -> Iterator[Row]:
    """F tests that the past of one column adds nothing to the autoregression of a series."""
    columns = order.differenced(np.hstack([history.modelled, history.regressors()]))
    spread = columns.std(axis=0)
    columns = ((columns - columns.mean(axis=0)) / np.where(spread > 0, spread, 1)).T
    names = [*history.modelled_names, *history.regressor_names]
    left = columns.shape[1] - 3 * lags - 1
    for effect in range(len(history.names)):
        for cause in range(len(names)):
            if cause != effect:
                f, p = (
                    _f_test(columns[effect], columns[cause], lags) if left > 0 else [math.nan] * 2
                )
                pair = {"cause": names[cause], "effect": names[effect]}
                yield {**pair, "lags": lags, "df": max(left, 0), "F": f, "p": p}


def ljung_box(estimate: Estimate) -> Iterator[Row]:
    order = estimate.order
    season = order.period if order.period > 1 else estimate.history.timeline.season or 1
    lags = max(min(max(10, 2 * season), estimate.rows // 4), order.terms + 3)
    errors = estimate.fitted.standardized_forecasts_error
    if len(errors) > 1:
        errors = estimate.residuals.T  # Standardising would mix the series.
    for name, values in zip(estimate.history.names, errors, strict=True):
        with quietly():
            test = acorr_ljungbox(values, [lags], model_df=order.terms).iloc[0]
        yield {"series": name, "lags": lags, "Q": float(test.lb_stat), "p": float(test.lb_pvalue)}


def _is_flat(values: np.ndarray) -> bool:
    return bool(np.ptp(values) <= 1e-12 * np.abs(values).max())


def _dickey_fuller(values: np.ndarray) -> tuple[float, float]:
    if _is_flat(values):
        return math.nan, math.nan
    # The usual number of lags would leave a short series almost no degrees of freedom.
    most = min(int(12 * (len(values) / 100) ** 0.25), len(values) // 6)
    with quietly():
        test = adfuller((values - values.mean()) / values.std(), most)
    return float(test[0]), float(test[1])


def _f_test(effect: np.ndarray, cause: np.ndarray, lags: int) -> tuple[float, float]:
    own = np.column_stack([np.ones(len(effect) - lags), lagmat(effect, lags, trim="both")])
    both = np.hstack([own, lagmat(cause, lags, trim="both")])
    if np.linalg.matrix_rank(np.column_stack([both, effect[lags:]]), 1e-8) <= both.shape[1]:
        return math.nan, math.nan
    f, p, _ = OLS(effect[lags:], both).fit().compare_f_test(OLS(effect[lags:], own).fit())
    return float(f), float(p)
