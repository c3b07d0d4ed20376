"""One model fitted by exact maximum likelihood, and its forecasts.

statsmodels is given series that are already differenced and scaled. Left to do the differencing, it
starts from a variance of a million, which for counts in the thousands is not vague at all, and the
estimates then depend on the unit.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.varmax import VARMAX
from statsmodels.tsa.tsatools import lagmat

from compartmentc.diagnostics import fail, refuse
from compartmentc.surveillance.quietly import quietly
from compartmentc.surveillance.time_series.data import History, Order

MOST_ITERATIONS = 500
_ROUNDING = 1e-9
# The steepest slope of the log-likelihood per row that still counts as its top.
_FLAT = 2e-3


@dataclass(frozen=True, eq=False)
class Units:
    centre: np.ndarray
    scale: np.ndarray

    def standard(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self.scale


@dataclass(frozen=True, eq=False)
class Estimate:
    history: History
    order: Order
    units: Units
    input_units: Units
    # The results of statsmodels, in standard units.
    fitted: Any

    @property
    def rows(self) -> int:
        return len(self.history) - self.order.lost - self.order.given_rows

    @property
    def loglik(self) -> float:
        return float(self.fitted.llf - self.rows * np.log(self.units.scale).sum())

    @property
    def criteria(self) -> dict[str, float]:
        count, values = len(self.fitted.params), self.rows * len(self.history.names)
        aic = 2 * count - 2 * self.loglik
        return {
            "aic": aic,
            "aicc": aic + 2 * count * (count + 1) / (values - count - 1),
            "bic": count * math.log(self.rows) - 2 * self.loglik,
        }

    @property
    def residuals(self) -> np.ndarray:
        """The errors of the forecasts one step ahead."""
        return self.fitted.forecasts_error.T[-self.rows :] * self.units.scale

    def expected(self, regressors: np.ndarray, params: np.ndarray | None = None) -> np.ndarray:
        """The forecasts for the rows by which `regressors` run past the data."""
        ahead, order = len(regressors) - len(self.history), self.order
        future = self.input_units.standard(order.differenced(regressors)[-ahead:])
        with quietly():
            fitted = self.fitted
            if params is not None:
                fitted = fitted.model.filter(params, cov_type="none")
            changes = fitted.forecast(ahead, exog=_exog(future, order, len(self.history.names)))
        changes = changes.reshape(ahead, -1) * self.units.scale + self.units.centre

        path = np.vstack([self.history.modelled, changes])
        weights = order.differencing[:0:-1]
        for row in range(len(self.history), len(path)):
            path[row] -= weights @ path[row - order.lost : row]
        return path[-ahead:]

    def standard_errors(self, ahead: int) -> np.ndarray:
        """Of the forecasts: doubt about the present state, and the shocks still to come."""
        system = self.fitted.filter_results
        transition, selection = system.transition[..., 0], system.selection[..., 0]
        responses = [system.design[..., 0]]
        for _ in range(ahead - 1):
            responses.append(responses[-1] @ transition)
        summed = lfilter([1], self.order.differencing, np.array(responses), axis=0)

        shocks = selection @ system.state_cov[..., 0] @ selection.T
        variance = (summed @ system.predicted_state_cov[..., -1] * summed).sum(axis=-1)
        variance[1:] += (summed @ shocks * summed).sum(axis=-1).cumsum(axis=0)[:-1]
        return np.sqrt(variance) * self.units.scale


def estimate(history: History, order: Order) -> Estimate:
    changes = order.differenced(history.modelled)
    regressors = order.differenced(history.regressors())
    units, input_units = _units(history, order, changes, regressors)
    endog = units.standard(changes)
    exog = _exog(input_units.standard(regressors), order, len(history.names))

    with quietly():
        if len(history.names) > 1:
            model = _vector_model(endog, exog, order)
        else:
            seasonal = (order.P, 0, order.Q, order.period if order.P or order.Q else 0)
            model = SARIMAX(endog, exog, (order.p, 0, order.q), seasonal)
        tops = [top for start in _starts(model, order) if (top := _climb(model, start))]
    if not tops:
        message = f"the fit of {order.text(len(history.names))} did not converge"
        hint = "Try a lower order or one more difference, or leave the order to be chosen."
        raise fail("E958", message, hint=hint)
    return Estimate(history, order, units, input_units, max(tops, key=lambda top: top.llf))


def _vector_model(endog: np.ndarray, exog: np.ndarray | None, order: Order) -> VARMAX:
    # A model that starts from given rows has a likelihood even if it is not stationary.
    trend, is_held = "c" if order.constant else "n", not order.given_rows
    model = VARMAX(endog, exog, (order.p, order.q), trend, enforce_stationarity=is_held)
    model.loglikelihood_burn = order.given_rows
    if order.given_rows and order.p:
        start, lagged = Initialization(model.k_states), order.p * model.k_endog
        start.set((0, lagged), "approximate_diffuse")
        if order.q:
            start.set((lagged, model.k_states), "stationary")
        model.ssm.initialize(start)
    return model


def _exog(regressors: np.ndarray, order: Order, series: int) -> np.ndarray | None:
    """For one series the constant is a regressor, and so is the mean or the drift itself."""
    if order.constant and series == 1:
        regressors = np.column_stack([np.ones(len(regressors)), regressors])
    return regressors if regressors.shape[1] else None


def _units(
    history: History, order: Order, changes: np.ndarray, regressors: np.ndarray
) -> tuple[Units, Units]:
    """An input is scaled by its spread, and a series by what the inputs leave of its own."""
    columns = np.hstack([regressors, changes])
    centre = columns.mean(axis=0) * order.constant
    sizes = np.abs(np.hstack([history.regressors(), history.modelled])).max(axis=0)
    sizes[sizes == 0] = 1
    triangle = np.linalg.qr((columns - centre) / sizes)[1] / math.sqrt(len(columns))

    if len(idle := np.flatnonzero(np.abs(np.diag(triangle)) < _ROUNDING)):
        name = [*history.regressor_names, *history.modelled_names][idle[0]]
        message = f"'{name}' does not vary" + (" once it is differenced" if order.lost else "")
        message += ", or follows exactly from the other columns" if idle[0] else ""
        raise refuse("E957", message, hint="There is nothing to estimate from it.")

    split = regressors.shape[1]
    triangle[:split, split:] = 0
    scale = np.sqrt((triangle**2).sum(axis=0)) * sizes
    return Units(centre[split:], scale[split:]), Units(centre[:split], scale[:split])


def _starts(model: Any, order: Order) -> Iterator[np.ndarray]:
    """On the optimiser's scale. Moving-average terms often give the likelihood several tops."""
    try:
        is_regression = order.given_rows and order.p
        guess = _least_squares(model, order) if is_regression else model.start_params
        yield model.untransform_params(guess)
        if isinstance(model, VARMAX) or not (order.q or order.Q):
            return
    except (ValueError, IndexError):
        pass  # The regressions that give the first guess need more rows than the fit does.
    white_noise = np.eye(model.k_endog)[np.tril_indices(model.k_endog)]
    yield np.r_[np.zeros(len(model.param_names) - len(white_noise)), white_noise]


def _least_squares(model: VARMAX, order: Order) -> np.ndarray:
    """The parameters of VARMA with inputs, were its moving-average terms all 0."""
    ones = np.ones((model.nobs, int(order.constant)))
    design = np.hstack([ones, lagmat(model.endog, order.p), model.exog])[order.given_rows :]
    values = model.endog[order.given_rows :]
    solution = np.linalg.lstsq(design, values, rcond=None)[0]
    left = values - design @ solution
    root = np.linalg.cholesky(left.T @ left / len(left))[np.tril_indices(model.k_endog)]
    constant, ar, slopes = np.split(solution.T, [ones.shape[1], -model.k_exog], axis=1)
    ma = np.zeros(order.q * model.k_endog**2)
    return np.concatenate([constant, ar, ma, slopes, root], axis=None)


def _climb(model: Any, start: np.ndarray) -> Any:
    """The results at the top, or None. The optimiser's own verdict is not relied on."""
    for method in ("lbfgs", "bfgs"):
        try:
            options = {"maxfun": math.inf, "m": 30} if method == "lbfgs" else {}
            top = model.fit(
                start,
                transformed=False,
                method=method,
                maxiter=MOST_ITERATIONS,
                cov_type="none",
                disp=False,
                **options,
            )
        except ValueError:
            continue
        slopes = np.abs(top.mle_retvals["gopt"])
        # A filter that has broken down reports a variance of 0, and then any likelihood.
        is_sound = (np.diagonal(top.forecasts_error_cov) > _ROUNDING**2).all()
        if np.isfinite(top.llf) and is_sound:
            if slopes.max() < _FLAT:
                return top
            start = top.mlefit.params
    return None


# MERGED
# The estimates in the user's units, how sure they are, and whether they are well behaved.

_EDGE = 0.99


@dataclass(frozen=True, eq=False)
class Doubt:
    """The covariance of the estimates in standard units. It is NaN if they have none."""

    params: np.ndarray
    covariance: np.ndarray

    def standard_errors(self, lower_model: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Of anything that follows from the estimates, by the delta method."""
        slopes = approx_fprime(self.params, lower_model, 1e-6).reshape(-1, len(self.params))
        return np.sqrt(np.maximum((slopes @ self.covariance * slopes).sum(axis=1), 0))


def doubt_of(estimate: Estimate) -> Doubt:
    """From the curvature of the likelihood. The default of statsmodels is poor in short series."""
    params = estimate.fitted.params
    with quietly():
        try:
            curvature = -approx_hess(params, estimate.fitted.model.loglike)
            inverse = np.linalg.inv(np.linalg.cholesky(curvature))
        except ValueError:
            inverse = np.full((len(params), len(params)), np.nan)
    return Doubt(params, inverse.T @ inverse)


def coefficients(estimate: Estimate, params: np.ndarray) -> dict[str, float]:
    named = _of_one(estimate, params) if _is_single(estimate) else _of_several(estimate, params)
    return {name: float(value) for name, value in named.items()}


def is_on_edge(estimate: Estimate) -> bool:
    """Whether a root is so near the unit circle that the model barely forgets its past."""
    order, size = estimate.order, len(estimate.history.names)
    if _is_single(estimate):
        values = list(coefficients(estimate, estimate.fitted.params).values())
        *blocks, _ = np.split(values, np.cumsum([order.p, order.q, order.P, order.Q]))
    else:
        blocks = _blocks(estimate, estimate.fitted.params)[1:3]
    for block, sign in zip(blocks, (1, -1, 1, -1), strict=False):
        if block.size:
            companion = np.eye(block.size // size, k=-size)
            companion[:size] = sign * block.reshape(size, -1)
            if np.abs(np.linalg.eigvals(companion)).max() > _EDGE:
                return True
    return False


def _is_single(estimate: Estimate) -> bool:
    return len(estimate.history.names) == 1


def _of_one(estimate: Estimate, params: np.ndarray) -> dict[str, float]:
    order, inputs, (scale,) = estimate.order, estimate.input_units, estimate.units.scale
    constant, slopes, terms = np.split(params[:-1], np.cumsum([order.constant, len(inputs.scale)]))
    slopes = slopes * scale / inputs.scale

    counts = {"ar": order.p, "ma": order.q, "sar": order.P, "sma": order.Q}
    labels = [f"{kind}{lag + 1}" for kind, count in counts.items() for lag in range(count)]
    named = dict(zip(labels, terms, strict=True))
    if order.constant:
        level = estimate.units.centre[0] + scale * constant[0] - slopes @ inputs.centre
        named["drift" if order.lost else "constant"] = level
    for name, slope in zip(estimate.history.regressor_names, slopes, strict=True):
        named[f"input[{name}]"] = slope
    return {**named, "variance": params[-1] * scale**2}


def _blocks(estimate: Estimate, params: np.ndarray) -> list[np.ndarray]:
    order, size = estimate.order, len(estimate.history.names)
    widths = [order.constant, order.p * size, order.q * size, len(estimate.history.inputs)]
    return np.split(params, size * np.cumsum(widths))


def _of_several(estimate: Estimate, params: np.ndarray) -> dict[str, float]:
    """In ar1[a, b], a is the series that is explained, and b the one that explains it."""
    names, units, inputs = estimate.history.names, estimate.units, estimate.input_units
    size, scale = len(names), units.scale
    constant, ar, ma, slopes, root = _blocks(estimate, params)
    ratios = scale[:, None, None] / scale
    ar, ma = (x.reshape(size, x.size // size**2, size) * ratios for x in (ar, ma))
    slopes = slopes.reshape(size, len(inputs.scale)) * scale[:, None] / inputs.scale

    named = {}
    for kind, block in (("ar", ar), ("ma", ma)):
        for (lag, row, column), value in np.ndenumerate(block.swapaxes(0, 1)):
            named[f"{kind}{lag + 1}[{names[row]}, {names[column]}]"] = value
    if estimate.order.constant:
        shift = units.centre - ar.sum(axis=1) @ units.centre - slopes @ inputs.centre
        for name, value in zip(names, constant * scale + shift, strict=True):
            named[f"constant[{name}]"] = value
    for (row, column), value in np.ndenumerate(slopes):
        named[f"input[{names[row]}, {estimate.history.regressor_names[column]}]"] = value

    lower = np.zeros((size, size))
    lower[np.tril_indices(size)] = root
    covariance = lower @ lower.T * np.outer(scale, scale)
    for row, column in zip(*np.triu_indices(size), strict=True):
        pair = f"covariance[{names[row]}, {names[column]}]"
        named[f"variance[{names[row]}]" if row == column else pair] = covariance[row, column]
    return named
