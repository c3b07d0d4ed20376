"""The infections that give exactly the cases seen, from a triangular system."""

import numpy as np
from scipy.linalg import solve_triangular

from compartmentc.diagnostics import Diagnostic, fail
from compartmentc.surveillance.backcalculation.problem import Problem, Solution

_HINT = "The direct solution magnifies noise and rounding. Use --method smooth."
_MOST_MAGNIFIED = 1e10


def solve_directly(problem: Problem) -> Solution:
    matrix, cases = problem.matrix(), problem.cases.new
    if matrix[0, 0] == 0:
        message = "there is no direct solution: no one is a case in the period of infection"
        raise fail("E938", message, hint="Use --method smooth.")
    inverse = solve_triangular(matrix, np.eye(len(cases)), lower=True)
    if not (abs(inverse) < _MOST_MAGNIFIED).all():
        message = f"with this delay, one more case would mean over {_MOST_MAGNIFIED:g} infections"
        raise fail("E938", message, hint=_HINT)

    infections = solve_triangular(matrix, cases, lower=True)
    found = []
    if negative := int((infections < -1e-9 * cases.max()).sum()):
        message = (
            f"the infections are negative in {negative} of {len(cases)} periods, "
            f"down to {infections.min():.6g}"
        )
        found.append(Diagnostic("W939", message, hint=_HINT))
    return Solution(
        "the direct solution, with intervals for Poisson counts",
        infections,
        # A count of 0 does not show that its variance is 0.
        inverse * np.sqrt(np.maximum(cases, 1)),
        problem.delay,
        on_log_scale=False,
        warnings=tuple(found),
    )
