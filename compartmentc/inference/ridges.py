"""Parameters that the data cannot tell apart, and the combination of them that they do fix."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.inference.objective import Objective
from compartmentc.inference.unknowns import Unknowns
from compartmentc.standalone.optimiser import Optima, maximise
from compartmentc.standalone.uncertainty import principal_directions

# Two estimates with a correlation of 0.998 give this eigenvalue.
_RIDGE_EIGENVALUE = 2e-3
_SHARE_OF_A_RIDGE = 0.01
# An error of this share of an estimate gives an interval whose ends differ threefold.
_VAGUE = 0.25
_NEARLY_ONE = 0.1
# A ridge is followed to these multiples of each estimate, within this fall in log-likelihood.
_FACTORS, _ON_THE_RIDGE = np.array([1 / 4, 2 / 3, 3 / 2, 4]), 2.0
_ROUNDS = 25

# A formula as text, its value by point, and its gradient at the estimates over its value.
_Formula = tuple[str, Callable[[np.ndarray], np.ndarray], np.ndarray]


def ridge_warnings(
    unknowns: Unknowns,
    objective: Objective,
    optima: Optima,
    errors: np.ndarray,
    intervals: np.ndarray,
) -> tuple[list[Diagnostic], np.ndarray]:
    """The warnings, and which estimates they cover. A ridge matters if it leaves one vague."""
    best, information = optima.points[0], optima.score.information[0]
    if not (is_vague := errors > _VAGUE * np.abs(best)).any():
        return [], is_vague
    scale, values, vectors = principal_directions(information)
    flat = vectors[:, values < _RIDGE_EIGENVALUE]
    count, groups = connected_components(np.abs(flat @ flat.T) > _SHARE_OF_A_RIDGE)

    found, covered = [], np.zeros(len(best), dtype=bool)
    for members in (np.flatnonzero(groups == group) for group in range(count)):
        if len(members) < 2 or not is_vague[members].any():
            continue
        covered[members] = True
        names = [unknowns.names[member] for member in members.tolist()]
        together = f"{listing(names[:-1])} and {names[-1]}"
        message = f"the data cannot tell {together} apart: they can change together"
        _, strengths, directions = principal_directions(information[np.ix_(members, members)])
        if (strengths >= _RIDGE_EIGENVALUE).sum() == 1:
            ridge = _along_ridge(unknowns, objective, optima, intervals, members)[:, members]
            weights = directions[:, -1] * scale[members] * np.sqrt(strengths[-1])
            if fixed := _combination(names, ridge, weights):
                message = f"the data fix {fixed}, but not {together} separately"
        hint = (
            "Other values along this ridge fit almost as well, and may forecast very differently. "
            "Fix one of them from other evidence, or add data."
        )
        found.append(Diagnostic("W441", message, hint=hint))
    return found, covered


def _along_ridge(
    unknowns: Unknowns,
    objective: Objective,
    optima: Optima,
    intervals: np.ndarray,
    members: np.ndarray,
) -> np.ndarray:
    """The estimates, then other points that fit about as well, with each member held in turn."""
    best = optima.points[0]
    held = np.repeat(np.eye(len(best), dtype=bool)[members], len(_FACTORS), axis=0)
    factors = np.tile(_FACTORS, len(members))[:, None]
    starts = np.where(held, np.clip(best * factors, *intervals.T), best)
    found = maximise(objective, starts, unknowns.low, unknowns.high, rounds=_ROUNDS, held=held)
    fits_well = found.score.loglik > optima.score.loglik[0] - _ON_THE_RIDGE
    return np.vstack([best, found.points[fits_well]])


def _combination(names: list[str], ridge: np.ndarray, weights: np.ndarray) -> str:
    """The simplest quantity that has the gradient `weights` and stays the same along the ridge.

    `weights` are per standard error of that quantity. The text is empty if there is none.
    """
    with np.errstate(all="ignore"):
        for text, formula, gradient in _formulas(names, ridge[0], weights):
            values, errors = formula(ridge), gradient / weights
            is_tangent = np.abs(errors / errors[0] - 1).max() < _NEARLY_ONE
            leeway = abs(values[0]) * (_NEARLY_ONE + 2 * abs(errors[0]))
            if is_tangent and np.abs(values - values[0]).max() <= leeway:
                return f"{text} (about {values[0]:.3g})"
    return ""


def _formulas(names: list[str], best: np.ndarray, weights: np.ndarray) -> Iterator[_Formula]:
    """A plain sum or product; then a product with a factor such as R0 - 1; then the tangent."""
    linear = weights / weights[0]
    plain = _sum(names, best, np.sign(linear)), _product(names, best, linear, np.zeros(len(best)))
    yield from sorted(plain, key=lambda each: np.ptp(each[2] / linear / each[2][0]))
    for shifts in (*-np.eye(len(best)), *np.eye(len(best))):
        yield _product(names, best, linear, shifts)
    yield _sum(names, best, linear)


def _sum(names: list[str], best: np.ndarray, factors: np.ndarray) -> _Formula:
    terms = (
        (" + " if c > 0 else " - ") + ("" if abs(c) == 1 else f"{abs(c):.3g}*") + name
        for c, name in zip(factors, names, strict=True)
    )
    return "".join(terms)[3:], lambda points: points @ factors, factors / (best @ factors)


def _product(
    names: list[str], best: np.ndarray, linear: np.ndarray, shifts: np.ndarray
) -> _Formula:
    """Each factor is a name plus its shift. A shifted factor comes last, and is above zero."""
    order = np.argsort(shifts != 0, kind="stable")
    powers = np.sign(linear * (best + shifts))
    powers *= powers[order[0]]
    signs = np.where((shifts < 0) & (best < 1), -1, 1)
    text = ""
    for k in order:
        shifted = f"(1 - {names[k]})" if signs[k] < 0 else f"({names[k]} - 1)"
        factor = f"(1 + {names[k]})" if shifts[k] > 0 else shifted if shifts[k] else names[k]
        text += ("*" if powers[k] > 0 else "/") + factor

    def formula(points: np.ndarray) -> np.ndarray:
        return np.prod((signs * (points + shifts)) ** powers, axis=1)

    return text[1:], formula, powers / (best + shifts)
