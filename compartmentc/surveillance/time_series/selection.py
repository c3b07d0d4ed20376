"""Choose what the user left open of an order.

Differences are chosen by tests, since likelihoods of differently differenced series cannot be
compared. The terms are then searched step by step, after Hyndman and Khandakar.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tsa.seasonal import seasonal_decompose

from compartmentc.diagnostics import CompartmentcError, refuse
from compartmentc.surveillance.time_series.checks import Row, needs_difference
from compartmentc.surveillance.time_series.data import History, Order
from compartmentc.surveillance.time_series.estimation import Estimate, estimate, is_on_edge

Triple = tuple[int, int, int]

_STRONG_SEASON = 0.64
_FEWEST_SEASONS = 3
_LONGEST_UNASKED = 12
_MOST_TERMS = {"p": 5, "q": 5, "P": 1, "Q": 1}
_MOST_VECTOR_TERMS = {"p": 3, "q": 1}


@dataclass(frozen=True)
class Wishes:
    order: Triple | None
    seasonal: Triple | None
    period: int | None
    constant: bool | None
    criterion: str


def choose(history: History, wishes: Wishes) -> tuple[Estimate, list[Row]]:
    """The best model, and all that were tried, if there was a choice."""
    base, most = _frame(history, wishes)
    if not most:
        _check_size(history, base)
        return estimate(history, base), []

    size, scores = len(history.names), {}
    fits: dict[Order, Estimate] = {}
    errors: list[CompartmentcError] = []

    def score(order: Order) -> tuple[bool, float]:
        """A model on the edge is taken only if there is no other."""
        if order not in scores:
            scores[order] = (True, math.inf)
            try:
                _check_size(history, order)
                fits[order] = fit = estimate(history, order)
                scores[order] = (is_on_edge(fit), fit.criteria[wishes.criterion])
            except CompartmentcError as error:
                if error.code == "E957":
                    raise
                if error.code != "E958":
                    del scores[order]
                errors.append(error)
        return scores.get(order, (True, math.inf))

    best = min(_first_tries(base, most, size), key=score)
    while (step := min([best, *_neighbours(best, most, size)], key=score)) != best:
        best = step
    if best not in fits:
        raise errors[0]

    tried = []
    for order in sorted(scores, key=score):
        fit = fits.get(order)
        numbers = {"loglik": fit.loglik, **fit.criteria} if fit else {}
        remark = "did not converge" if fit is None else "on the edge" if scores[order][0] else ""
        columns = {key: numbers.get(key, math.nan) for key in ("loglik", "aicc", "bic")}
        tried.append({"model": order.text(size), **columns, "remark": remark})
    return fits[best], tried


def _frame(history: History, wishes: Wishes) -> tuple[Order, dict[str, int]]:
    """The simplest order that meets the wishes, and how far each open part of it may rise."""
    is_single = len(history.names) == 1
    limits = _MOST_TERMS if is_single else _MOST_VECTOR_TERMS
    order = Order(period=_period(history, wishes))
    most: dict[str, int] = {}

    if wishes.seasonal:
        order = replace(order, P=wishes.seasonal[0], D=wishes.seasonal[1], Q=wishes.seasonal[2])
        if not is_single and order.terms:
            hint = "Take a seasonal difference with --seasonal 0,1,0, or forecast one series."
            raise refuse("E950", "VARMA has no seasonal terms", hint=hint)
    elif order.period > 1:
        order = replace(order, D=int(_has_strong_season(history, order.period)))
        most |= {key: limits[key] for key in ("P", "Q") if key in limits}

    if history.inputs and not is_single:
        # Orders that are compared must explain the same rows.
        order = replace(order, given_rows=wishes.order[0] if wishes.order else limits["p"])
    if wishes.order:
        order = replace(order, p=wishes.order[0], d=wishes.order[1], q=wishes.order[2])
        if not is_single and not order.terms:
            raise refuse("E950", "VARMA needs p or q above 0", hint="Try --order 1,0,0.")
    else:
        order = replace(order, p=int(not is_single))
        order = replace(order, d=_differences(history, order))
        most |= {key: limits[key] for key in ("p", "q")}

    if wishes.constant is not None:
        return replace(order, constant=wishes.constant), most
    if not wishes.order and order.d + order.D == 1:
        most["constant"] = 1
    return replace(order, constant=not order.lost), most


def _period(history: History, wishes: Wishes) -> int:
    season = history.grid.seasonal_period
    if wishes.seasonal and any(wishes.seasonal):
        period = wishes.period or season or 1
        if period == 1:
            hint = "Give the rows in one season, as in --period 12."
            raise refuse("E950", "a seasonal order needs a period", hint=hint)
        for plain, seasonal in zip(
            (wishes.order or (0, 0, 0))[::2], wishes.seasonal[::2], strict=True
        ):
            if seasonal and plain >= period:
                raise refuse("E950", f"lag {period} is in both the order and the seasonal order")
        return period
    if wishes.period and wishes.period > 1 and not wishes.seasonal:
        if len(history) < (needed := _FEWEST_SEASONS * wishes.period):
            message = (
                f"the series is too short: it has {len(history)} values, "
                f"and choosing a seasonal order needs {needed}"
            )
            raise refuse("E955", message, hint="Give --seasonal, or leave out --period.")
        return wishes.period
    if wishes.period or wishes.order or wishes.seasonal or season is None:
        return 1
    return season if season <= min(_LONGEST_UNASKED, len(history) / _FEWEST_SEASONS) else 1


def _unexplained(history: History, order: Order) -> np.ndarray:
    """The differenced series, less what goes with the inputs."""
    values = order.differenced(history.modelled)
    regressors = order.differenced(history.regressors())
    values, regressors = values - values.mean(axis=0), regressors - regressors.mean(axis=0)
    return values - regressors @ np.linalg.lstsq(regressors, values, rcond=None)[0]


def _has_strong_season(history: History, period: int) -> bool:
    for values in _unexplained(history, Order()).T:
        parts = seasonal_decompose(values, period=period)
        rest, seasonal = (x[~np.isnan(parts.resid)] for x in (parts.resid, parts.seasonal))
        # By degrees of freedom, or the means of a few seasons would explain even noise.
        if rest.var(ddof=period) < (1 - _STRONG_SEASON) * (rest + seasonal).var(ddof=1):
            return True
    return False


def _differences(history: History, order: Order) -> int:
    _check_size(history, order)
    while order.d + order.D < 2 and len(history) > order.rows_needed(*_widths(history)):
        if not needs_difference(_unexplained(history, order)):
            break
        order = replace(order, d=order.d + 1)
    return order.d


def _widths(history: History) -> tuple[int, int]:
    return len(history.names), len(history.inputs)


def _check_size(history: History, order: Order) -> None:
    name = order.text(len(history.names))
    if len(history) < (needed := order.rows_needed(*_widths(history))):
        message = (
            f"the series is too short: it has {len(history)} values, and {name} needs {needed}"
        )
        raise refuse("E955", message, hint="Give a longer series, a lower order or fewer inputs.")
    if order.is_too_large(*_widths(history), len(history)):
        hint = "Give a lower order, a shorter period, or fewer rows."
        raise refuse("E956", f"{name} is too large a model to fit to these data", hint=hint)


def _first_tries(base: Order, most: dict[str, int], series: int) -> Iterator[Order]:
    yield base
    if series == 1:
        for tried in ({"p": 1, "P": 1}, {"q": 1, "Q": 1}, {"p": 2, "q": 2}):
            yield from _changed(base, {x: y for x, y in tried.items() if x in most}, most, series)


def _neighbours(order: Order, most: dict[str, int], series: int) -> Iterator[Order]:
    moves = [{key: step} for key in most for step in (-1, 1)]
    for ar, ma in (("p", "q"), ("P", "Q")):
        if ar in most and series == 1:
            moves += [{ar: one, ma: other} for one in (-1, 1) for other in (-1, 1)]
    for move in moves:
        yield from _changed(order, move, most, series)


def _changed(
    order: Order, move: dict[str, int], most: dict[str, int], series: int
) -> Iterator[Order]:
    """The order after a move, if that is allowed."""
    new = {key: getattr(order, key) + step for key, step in move.items()}
    if all(0 <= value <= most[key] for key, value in new.items()):
        order = replace(order, **new)
        overlaps = (order.P and order.p >= order.period) or (order.Q and order.q >= order.period)
        if not overlaps and (order.terms or series == 1):
            yield order
