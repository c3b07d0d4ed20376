"""The parametric method: standard errors, and whether the data settle the delay."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from scipy.optimize import least_squares

from compartmentc.diagnostics import Diagnostic, fail, refuse
from compartmentc.results.table import OutputTable
from compartmentc.surveillance.backcalculation.delays import SHAPES, Delay, Parametric
from compartmentc.surveillance.backcalculation.problem import (
    NORMAL_QUANTILE,
    Problem,
    Solution,
    limits,
)
from compartmentc.surveillance.backcalculation.smooth import deviances

# MERGED
# Fit a curve of infections with a few parameters, and perhaps the delay, to the cases.

_TINY = 1e-100
# The size of a delay is searched for within this factor of its first guess.
_REACH = 1e4
# By degree: level, rising and falling; or level, peaking late and peaking early.
_FIRST_GUESSES: list[list[list[float]]] = [[[]], [[0], [3], [-3]], [[0, 0], [4, -4], [-4, -4]]]


@dataclass(frozen=True, eq=False)
class Curve:
    """A point holds the coefficients of log infections, then the logs of the delay's `free` values.

    The polynomial is in a time that runs from -1 to 1, which keeps the search well scaled.
    """

    problem: Problem
    degree: int
    free: tuple[str, ...]
    is_least_squares: bool

    def infections(self, point: np.ndarray) -> np.ndarray:
        time = np.linspace(-1, 1, self.problem.size)
        logs = np.polynomial.polynomial.polyval(time, point[: self.degree + 1])
        weights = self.problem.cases.weights
        return np.exp(np.clip(logs, -600, 100)) * (1 if weights is None else weights)

    def delay(self, point: np.ndarray) -> Delay:
        values = map(float, np.exp(point[self.degree + 1 :]))
        return self._delay_with(dict(zip(self.free, values, strict=True)))

    def expected(self, point: np.ndarray) -> np.ndarray:
        return self.problem.expected(self.infections(point), self.delay(point)) + _TINY

    def fitted(self, point: np.ndarray) -> np.ndarray:
        return self._as_fitted(self.expected(point))

    def residuals(self, point: np.ndarray) -> np.ndarray:
        cases, expected = self.problem.cases.new, self.expected(point)
        if self.is_least_squares:
            return self._as_fitted(cases - expected)
        return np.sign(cases - expected) * np.sqrt(deviances(cases, expected))

    def misfit(self, point: np.ndarray) -> float:
        """The sum of squares, or the deviance."""
        return float((self.residuals(point) ** 2).sum())

    def holding(self, name: str, value: float) -> "Curve":
        problem = replace(self.problem, delay=self._delay_with({name: value}))
        return replace(self, problem=problem, free=tuple(x for x in self.free if x != name))

    def bounds(self) -> np.ndarray:
        given = self.problem.delay.properties()
        ranges = [
            SHAPES if name == "shape" else (given[name] / _REACH, given[name] * _REACH)
            for name in self.free
        ]
        return np.array([(-np.inf, np.inf)] * (self.degree + 1) + [*map(np.log, ranges)]).T

    def best_point(self) -> tuple[np.ndarray, bool]:
        """The best of several searches, and whether it converged."""
        # Residuals of order 1 make the tolerances mean the same for all data.
        largest = self._as_fitted(self.problem.cases.new).max()
        size = largest if self.is_least_squares else np.sqrt(largest)
        searches = [
            least_squares(
                lambda point: self.residuals(point) / size,
                start,
                jac="3-point",
                bounds=self.bounds(),
                ftol=1e-14,
                xtol=1e-12,
                gtol=1e-15,
                max_nfev=300,
            )
            for start in self._starts()
        ]
        best = min(searches, key=lambda search: search.cost)
        return best.x, any(x.success and x.cost <= best.cost * (1 + 1e-8) for x in searches)

    def _starts(self) -> list[np.ndarray]:
        delay = [np.log(self.problem.delay.properties()[name]) for name in self.free]
        starts = [np.array([0.0, *shape, *delay]) for shape in _FIRST_GUESSES[self.degree]]
        for start in starts:
            start[0] = np.log(self.problem.cases.new.sum() / self.expected(start).sum())
        return starts

    def _as_fitted(self, new: np.ndarray) -> np.ndarray:
        return np.cumsum(new) if self.is_least_squares and self.problem.cases.is_cumulative else new

    def _delay_with(self, values: dict[str, float]) -> Delay:
        delay = self.problem.delay
        return (
            replace(delay, values=delay.values | values) if isinstance(delay, Parametric) else delay
        )


# MERGED

_FORMS = ("N times the weights", "exp(a0 + a1 t)", "exp(a0 + a1 t - a2 t^2)")
# A value is not identified if this multiple or fraction of it fits as well.
_FAR = 4.0
_SINGULAR = 1e-7


def solve_curve(curve: Curve) -> Solution:
    unknowns, rows = curve.degree + 1 + len(curve.free), len(curve.problem.cases.new)
    if rows <= unknowns:
        raise refuse("E931", f"{rows} periods are too few to estimate {unknowns} parameters")

    point, has_converged = curve.best_point()
    if doubt := _doubt_about_delay(curve, point):
        name, reason = doubt
        message = f"the delay is not identified by these data: {reason}"
        hint = "The results hold the delay as it was given. Take it from a cohort study."
        held = solve_curve(replace(curve, free=()))
        found = (Diagnostic("W941", message, hint=hint), *held.warnings)
        return replace(held, warnings=found, profile=_profile(curve, name))

    root = _covariance_root(curve, point)
    if root is None or not has_converged:
        hint = "Check the delay and its unit, or use a simpler curve or --method smooth."
        raise fail("E940", "the data do not settle the parameters of this curve", hint=hint)
    return _solution(curve, point, root)


def _solution(curve: Curve, point: np.ndarray, root: np.ndarray) -> Solution:
    problem, is_plain = curve.problem, curve.is_least_squares
    variance, left = _variance(curve, point), len(problem.cases.new) - len(point)
    quantile = float(stats.t.ppf(0.975, left)) if is_plain or variance > 1 else NORMAL_QUANTILE

    named = _parameters(curve, point)
    values = np.array([*named.values()])
    slopes = _slopes(lambda at: np.array([*_parameters(curve, at).values()]), point)
    errors = np.linalg.norm(slopes @ root, axis=1)
    parameters = {}
    for name, value, error in zip(named, values, errors, strict=True):
        on_log_scale = not is_plain and name not in ("a0", "a1", "a2")
        low, high = limits(np.array(value), np.array(error), quantile, on_log_scale)
        parameters[name] = (float(value), float(error), float(low), float(high))

    found = []
    if is_plain and problem.cases.is_cumulative:
        message = (
            "least squares takes running totals as independent, so its intervals are too narrow"
        )
        found.append(Diagnostic("W942", message, hint="Leave out --least-squares for sound ones."))
    misfit = curve.misfit(point)
    origin = ", where t is 1 in the first row" if curve.degree else ""
    how = "least squares" if is_plain else "Poisson likelihood"
    return Solution(
        f"{_FORMS[curve.degree]}{origin}, by {how}",
        curve.infections(point),
        _slopes(curve.infections, point) @ root,
        curve.delay(point),
        _slopes(lambda at: problem.shares(curve.delay(at)), point) @ root if curve.free else None,
        quantile,
        on_log_scale=not is_plain,
        dispersion=1.0 if is_plain else variance,
        parameters=parameters,
        statistics={"sse": misfit} if is_plain else {"deviance": misfit, "dispersion": variance},
        warnings=tuple(found),
    )


def _parameters(curve: Curve, point: np.ndarray) -> dict[str, float]:
    if curve.degree == 0:
        named = {"N": float(np.exp(point[0]))}
    else:
        span = [1 - curve.problem.before, len(curve.problem.cases.new)]
        in_t = np.polynomial.Polynomial(point[: curve.degree + 1], domain=span).convert().coef
        a0, a1, square = np.pad(in_t, (0, 3 - len(in_t)))
        named = {"a0": a0, "a1": a1} | ({"a2": -square} if curve.degree == 2 else {})
    if not curve.free:
        return named
    delay = curve.delay(point)
    held = set(getattr(delay, "values", ())) - set(curve.free)
    return named | {name: x for name, x in delay.properties().items() if name not in held}


def _variance(curve: Curve, point: np.ndarray) -> float:
    """The residual variance, or the dispersion, which is never taken as less than Poisson's."""
    cases, expected = curve.problem.cases.new, curve.expected(point)
    left = len(cases) - len(point)
    if curve.is_least_squares:
        return curve.misfit(point) / left
    return max(1.0, float(((cases - expected) ** 2 / expected).sum()) / left)


def _covariance_root(curve: Curve, point: np.ndarray) -> np.ndarray | None:
    slopes = _slopes(curve.fitted, point)
    if not curve.is_least_squares:
        slopes /= np.sqrt(curve.expected(point))[:, None]
    _, sizes, directions = np.linalg.svd(slopes, full_matrices=False)
    if sizes[-1] <= _SINGULAR * sizes[0]:
        return None
    return directions.T / sizes * np.sqrt(_variance(curve, point))


def _doubt_about_delay(curve: Curve, point: np.ndarray) -> tuple[str, str] | None:
    """A value of the delay that the data leave open, and how that shows."""
    if not curve.free:
        return None
    left = len(curve.problem.cases.new) - len(point)
    good = curve.misfit(point) + _variance(curve, point) * stats.f.ppf(0.95, 1, left)
    for at, name in enumerate(curve.free, curve.degree + 1):
        best = float(np.exp(point[at]))
        if abs(curve.bounds()[:, at] - point[at]).min() < np.log(_FAR) / 2:
            way = "grows" if best > curve.problem.delay.properties()[name] else "shrinks"
            return name, f"the fit keeps improving as its {name} {way}"
        for far in (best * _FAR, best / _FAR):
            held = curve.holding(name, float(np.clip(far, *SHAPES)) if name == "shape" else far)
            if held.misfit(held.best_point()[0]) <= good:
                return name, f"a {name} of {far:.3g} fits about as well as the best, {best:.3g}"
    if _covariance_root(curve, point) is None:
        return curve.free[0], "its values can be traded against the curve's"
    return None


def _profile(curve: Curve, name: str) -> OutputTable:
    given = curve.problem.delay.properties()[name]
    values = given * np.array([0.1, 0.5, 1, 2, 10, 100])
    if name == "shape":
        values = np.unique(np.clip(values[:-1], *SHAPES))
    others = [each for each in curve.free if each != name]
    rows = []
    for value in values:
        held = curve.holding(name, float(value))
        point = held.best_point()[0]
        refitted = np.exp(point[curve.degree + 1 :])
        rows.append([value, *refitted, held.infections(point).sum(), held.misfit(point)])
    headers = [name, *others, "infections", "sse" if curve.is_least_squares else "deviance"]
    return OutputTable(headers, list(np.array(rows).T))


def _slopes(function: Callable[[np.ndarray], np.ndarray], point: np.ndarray) -> np.ndarray:
    steps = 1e-5 * np.eye(len(point))
    return np.column_stack([function(point + x) - function(point - x) for x in steps]) / 2e-5
