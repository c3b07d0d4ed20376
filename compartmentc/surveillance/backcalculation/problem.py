"""The convolution that links infections to cases, its direct inverse, and delta-method intervals.

With infections n(j) and the delay's CDF F, the expected new cases in period t are the sum over
j <= t of n(j) (F(t - j + 1) - F(t - j)).
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.linalg import solve_triangular, toeplitz

from compartmentc.diagnostics import Diagnostic, fail
from compartmentc.results.table import OutputTable
from compartmentc.surveillance.backcalculation.cases import Cases
from compartmentc.surveillance.backcalculation.delays import Delay

Z_95 = float(stats.norm.ppf(0.975))
# Added to expected counts, to keep logarithms and quotients finite.
TINY = 1e-100
_MAX_AMPLIFICATION = 1e10


@dataclass(frozen=True, eq=False)
class Problem:
    """Infections start `before` periods before the first row of cases."""

    cases: Cases
    delay: Delay
    before: int
    horizon: int
    is_mid_period: bool

    @property
    def size(self) -> int:
        """The number of periods with infections."""
        return self.before + len(self.cases.new)

    def cdf(self, delay: Delay) -> np.ndarray:
        """F at the end of the period of infection, of the next, and so on to the horizon."""
        ages = np.arange(1, self.size + self.horizon + 1) - self.is_mid_period / 2
        return delay.cdf(ages * self.cases.period_length)

    def share_seen(self, delay: Delay) -> np.ndarray:
        """The share of each period's infections that are cases by the last row."""
        return self.cdf(delay)[: self.size][::-1]

    def convolution_matrix(self) -> np.ndarray:
        """The expected new cases in each row for one infection in each period."""
        return self._by_row(toeplitz(self._pmf(self.delay), np.zeros(self.size)))

    def expected_cases(self, infections: np.ndarray, delay: Delay) -> np.ndarray:
        return self._by_row(np.convolve(infections, self._pmf(delay))[: self.size])

    def _pmf(self, delay: Delay) -> np.ndarray:
        return np.diff(self.cdf(delay), prepend=0)[: self.size]

    def _by_row(self, by_period: np.ndarray) -> np.ndarray:
        rows = by_period[self.before :]
        if self.cases.is_cumulative:
            # The first total holds all earlier cases too.
            rows[0] += by_period[: self.before].sum(axis=0)
        return rows


@dataclass(frozen=True, eq=False)
class Deconvolution:
    """What a method estimates. The infections have the covariance cov_root @ cov_root.T.

    If the delay was estimated, `cdf_cov_root` holds the rows for `Problem.cdf` of a joint root.
    """

    description: str
    infections: np.ndarray
    cov_root: np.ndarray
    delay: Delay
    cdf_cov_root: np.ndarray | None = None
    quantile: float = Z_95
    on_log_scale: bool = True
    dispersion: float = 1.0
    upper_bound: np.ndarray | float = np.inf
    # The estimate, the standard error and the two limits.
    parameters: dict[str, tuple[float, float, float, float]] = field(default_factory=dict)
    statistics: dict[str, float] = field(default_factory=dict)
    profile: OutputTable | None = None
    warnings: tuple[Diagnostic, ...] = ()


class Estimates(NamedTuple):
    """Point estimates and their 95% limits."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def solve_direct(problem: Problem) -> Deconvolution:
    """Exact deconvolution, by forward substitution in the triangular system."""
    matrix, cases = problem.convolution_matrix(), problem.cases.new
    hint = "The direct solution magnifies noise and rounding. Use --method smooth."
    if matrix[0, 0] == 0:
        message = "there is no direct solution: no one is a case in the period of infection"
        raise fail("E938", message, hint="Use --method smooth.")
    inverse = solve_triangular(matrix, np.eye(len(cases)), lower=True)
    if not (abs(inverse) < _MAX_AMPLIFICATION).all():
        message = (
            f"with this delay, one more case would mean over {_MAX_AMPLIFICATION:g} infections"
        )
        raise fail("E938", message, hint=hint)

    infections = solve_triangular(matrix, cases, lower=True)
    warnings = []
    if negative := int((infections < -1e-9 * cases.max()).sum()):
        message = (
            f"the infections are negative in {negative} of {len(cases)} periods, "
            f"down to {infections.min():.6g}"
        )
        warnings.append(Diagnostic("W939", message, hint=hint))
    return Deconvolution(
        "the direct solution, with intervals for Poisson counts",
        infections,
        # A count of 0 does not show that its variance is 0.
        inverse * np.sqrt(np.maximum(cases, 1)),
        problem.delay,
        on_log_scale=False,
        warnings=tuple(warnings),
    )


def poisson_deviances(cases: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """2 (y log(y/mu) - y + mu), by log1p where y is near mu, or large counts would cancel."""
    excess = cases - expected
    is_near = abs(excess) < expected / 2
    near = special.xlog1py(cases, np.where(is_near, excess / expected, 0)) - excess
    return 2 * np.maximum(np.where(is_near, near, special.kl_div(cases, expected)), 0)


def wald_interval(
    values: np.ndarray, se: np.ndarray, quantile: float, on_log_scale: bool
) -> tuple[np.ndarray, np.ndarray]:
    """x ± q se, or on the log scale x exp(±q se/x)."""
    if not on_log_scale:
        return values - quantile * se, values + quantile * se
    log_se = np.divide(se, values, out=np.zeros_like(se), where=values > 0)
    with np.errstate(over="ignore"):
        return values * np.exp(-quantile * log_se), values * np.exp(quantile * log_se)


def infections_by_period(solution: Deconvolution) -> Estimates:
    value, low, high = _with_interval(solution, solution.infections, solution.cov_root)
    # Near 0, an interval that is symmetric in the logarithm reaches absurdly high.
    bound = np.where(solution.upper_bound > value, solution.upper_bound, np.inf)
    return Estimates(value, low, np.minimum(high, bound))


def total_infections(solution: Deconvolution) -> Estimates:
    total = solution.infections.sum(keepdims=True)
    return _with_interval(solution, total, solution.cov_root.sum(axis=0, keepdims=True))


def project_cases(problem: Problem, solution: Deconvolution) -> Estimates:
    """New cases among those infected so far: in each period ahead, and lastly in all the future.

    These are prediction intervals. On each side, the widths that come from estimation and from
    the scatter of the counts add in quadrature.
    """
    ages = np.arange(problem.size)[::-1] + np.arange(problem.horizon + 1)[:, None]

    def probabilities(cdf: np.ndarray, total: float) -> np.ndarray:
        return np.vstack([np.diff(cdf[ages], axis=0), total - cdf[ages[0]]])

    matrix = probabilities(problem.cdf(solution.delay), solution.delay.total_probability)
    cov_root = matrix @ solution.cov_root
    if solution.cdf_cov_root is not None:
        shifts = [probabilities(x, 0) @ solution.infections for x in solution.cdf_cov_root.T]
        cov_root += np.column_stack(shifts)

    value, low, high = _with_interval(solution, matrix @ solution.infections, cov_root)
    count_low, count_high = _quasi_poisson_interval(np.maximum(value, 0), solution.dispersion)
    low = value - np.hypot(value - low, np.maximum(value - count_low, 0))
    high = value + np.hypot(high - value, np.maximum(count_high - value, 0))
    return Estimates(value, np.maximum(low, np.minimum(value, 0)), high)


def _quasi_poisson_interval(mean: np.ndarray, dispersion: float) -> np.ndarray:
    """The central 95% of dispersion * Poisson(mean/dispersion)."""
    rate = mean / dispersion
    is_small = rate < 1e6
    exact = stats.poisson.ppf([[0.025], [0.975]], np.where(is_small, rate, 0))
    normal = rate + stats.norm.ppf([[0.025], [0.975]]) * np.sqrt(rate)
    return dispersion * np.where(is_small, exact, normal)


def _with_interval(solution: Deconvolution, values: np.ndarray, cov_root: np.ndarray) -> Estimates:
    se = np.hypot.reduce(cov_root, axis=1, initial=0.0)
    return Estimates(values, *wald_interval(values, se, solution.quantile, solution.on_log_scale))
