"""Infections and the cases still to come from them, with intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from compartmentc.surveillance.backcalculation.problem import Problem, Solution, limits


class Estimates(NamedTuple):
    """Values and their 95% limits."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def infections_of(solution: Solution) -> Estimates:
    value, low, high = _estimates(solution, solution.infections, solution.errors)
    # Near 0, an interval that is symmetric in the logarithm reaches absurdly high.
    ceiling = np.where(solution.ceiling > value, solution.ceiling, np.inf)
    return Estimates(value, low, np.minimum(high, ceiling))


def total_of(solution: Solution) -> Estimates:
    total = solution.infections.sum(keepdims=True)
    return _estimates(solution, total, solution.errors.sum(axis=0, keepdims=True))


def cases_to_come(problem: Problem, solution: Solution) -> Estimates:
    """New cases in each period ahead among those infected so far, and lastly in all the future."""
    ages = np.arange(problem.size)[::-1] + np.arange(problem.ahead + 1)[:, None]

    def chances(shares: np.ndarray, eventual: float) -> np.ndarray:
        return np.vstack([np.diff(shares[ages], axis=0), eventual - shares[ages[0]]])

    matrix = chances(problem.shares(solution.delay), solution.delay.eventual)
    errors = matrix @ solution.errors
    if solution.share_errors is not None:
        moves = [chances(each, 0) @ solution.infections for each in solution.share_errors.T]
        errors += np.column_stack(moves)

    # The counts will scatter about their expected values too. The two widths add in squares.
    value, low, high = _estimates(solution, matrix @ solution.infections, errors)
    fewest, most = _scatter(np.maximum(value, 0), solution.dispersion)
    low = value - np.hypot(value - low, np.maximum(value - fewest, 0))
    high = value + np.hypot(high - value, np.maximum(most - value, 0))
    return Estimates(value, np.maximum(low, np.minimum(value, 0)), high)


def _scatter(mean: np.ndarray, dispersion: float) -> tuple[np.ndarray, np.ndarray]:
    """The central 95% of a count whose variance is `dispersion` times its mean."""
    events = mean / dispersion
    is_small = events < 1e6
    exact = stats.poisson.ppf([[0.025], [0.975]], np.where(is_small, events, 0))
    normal = events + stats.norm.ppf([[0.025], [0.975]]) * np.sqrt(events)
    fewest, most = dispersion * np.where(is_small, exact, normal)
    return fewest, most


def _estimates(solution: Solution, values: np.ndarray, errors: np.ndarray) -> Estimates:
    spread = np.hypot.reduce(errors, axis=1, initial=0.0)
    return Estimates(values, *limits(values, spread, solution.quantile, solution.on_log_scale))
