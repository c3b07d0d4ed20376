"""Signs that the delay, or the assumptions, do not suit the cases."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from compartmentc.diagnostics import Diagnostic, refuse
from compartmentc.surveillance.backcalculation.problem import Problem, Solution

_BARELY_SEEN = 0.05
_POOR_DISPERSION = 3
_EARLIER = "If the epidemic began before the first row, add --before PERIODS."


def check_explicable(problem: Problem, is_least_squares: bool) -> None:
    """A count has no likelihood if no infection could have led to it."""
    cases = problem.cases
    possible = np.ones(problem.size) if cases.weights is None else cases.weights
    expected = problem.expected(possible / possible.max(), problem.delay)
    is_impossible = (cases.new > 0) & (expected < 1e-30)
    if is_impossible.any() and not (is_least_squares and expected.max() >= 1e-30):
        row = int(np.argmax(is_impossible))
        time = str(cases.periods.times(row, row + 1)[0]).removesuffix(".0")
        message = f"with this delay, no infection is early enough to be a case at {time}"
        hint = _EARLIER if cases.weights is None else "The weights must start before the cases."
        raise refuse("E943", message, hint=hint)


def doubts(problem: Problem, solution: Solution, method: str) -> Iterator[Diagnostic]:
    cases = problem.cases
    if "sse" not in solution.statistics and (abs(cases.new - np.round(cases.new)) > 1e-6).any():
        message = f"'{cases.name}' is not in whole numbers, but the intervals are those of counts"
        yield Diagnostic("W944", message, hint="Give numbers of cases, not rates or thousands.")
    if method == "direct":
        return

    fitted = problem.expected(solution.infections, solution.delay)
    if solution.dispersion > _POOR_DISPERSION:
        message = (
            f"the cases vary about the fit {solution.dispersion:.3g} times as much as Poisson "
            "counts would; the intervals are widened, but the delay or the curve may be wrong"
        )
        is_early = stats.poisson.sf(cases.new[0] - 1, fitted[0]) < 0.01 and method != "weights"
        yield Diagnostic("W945", message, hint=_EARLIER if is_early else "")

    is_unseen = problem.shares(solution.delay)[: problem.size][::-1] < _BARELY_SEEN
    part = solution.infections[is_unseen].sum() / solution.infections.sum()
    if part > 0.25 and method != "weights":
        message = (
            f"{part:.0%} of the infections are in the last {is_unseen.sum()} periods, of which "
            f"under {_BARELY_SEEN:.0%} are cases yet: these are extrapolated, not seen in the data"
        )
        yield Diagnostic("W946", message)
