"""Parameters that the data cannot tell apart, and the combination of them that they do fix."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from compartmentc.diagnostics import Diagnostic, listing
from compartmentc.standalone.uncertainty import principal_directions

# Two estimates with a correlation of 0.998 give this eigenvalue.
_RIDGE_EIGENVALUE = 2e-3
_SHARE_OF_A_RIDGE = 0.01
_NEARLY_ONE = 0.1


def ridge_warnings(
    names: Sequence[str], estimates: np.ndarray, information: np.ndarray, is_vague: np.ndarray
) -> tuple[list[Diagnostic], np.ndarray]:
    """The warnings, and which estimates they cover. A ridge matters if it leaves one vague."""
    scale, values, vectors = principal_directions(information)
    flat = vectors[:, values < _RIDGE_EIGENVALUE]
    count, groups = connected_components(np.abs(flat @ flat.T) > _SHARE_OF_A_RIDGE)

    found, covered = [], np.zeros(len(names), dtype=bool)
    for members in (np.flatnonzero(groups == group) for group in range(count)):
        if len(members) < 2 or not is_vague[members].any():
            continue
        covered[members] = True
        its_names = [names[member] for member in members.tolist()]
        together = f"{listing(its_names[:-1])} and {its_names[-1]}"
        block = information[np.ix_(members, members)]
        _, strengths, directions = principal_directions(block)
        if (strengths >= _RIDGE_EIGENVALUE).sum() == 1:
            weights = directions[:, -1] * scale[members]
            formula, value = _combination(its_names, estimates[members], weights)
            message = f"the data fix {formula} (about {value:.3g}), but not {together} separately"
        else:
            message = f"the data cannot tell {together} apart: they can change together"
        hint = (
            "Other values along this ridge fit almost as well, and may forecast very differently. "
            "Fix one of them from other evidence, or add data."
        )
        found.append(Diagnostic("W441", message, hint=hint))
    return found, covered


def _combination(names: list[str], values: np.ndarray, weights: np.ndarray) -> tuple[str, float]:
    """Name the quantity whose gradient is `weights`: a product or a plain sum if one is near."""
    linear = weights / weights[0]
    powers = linear * values / values[0] if values.all() else np.full(len(names), np.inf)
    from_sum, from_product = (np.abs(np.abs(each) - 1).max() for each in (linear, powers))

    if from_product < min(from_sum, _NEARLY_ONE):
        signs = np.sign(powers)
        factors = (("*" if s > 0 else "/") + name for s, name in zip(signs, names, strict=True))
        return "".join(factors)[1:], float(np.prod(values**signs))

    if from_sum < _NEARLY_ONE:
        linear = np.sign(linear)
    terms = (
        (" + " if c > 0 else " - ") + ("" if abs(c) == 1 else f"{abs(c):.3g}*") + name
        for c, name in zip(linear, names, strict=True)
    )
    return "".join(terms)[3:], float(linear @ values)
