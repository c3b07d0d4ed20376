"""Incremental cost-effectiveness: which options are worth considering, and at what price.

An option is dominated if another costs no more and achieves no less. It is extendedly dominated if
a mixture of two others does. The rest form the frontier, along which each is priced against the
next cheaper one.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

EFFICIENT, DOMINATED, EXTENDEDLY = "efficient", "dominated", "extendedly dominated"
EQUIVALENT, UNDEFINED = "equivalent", "undefined"


@dataclass(frozen=True)
class Verdict:
    """`versus` holds what an option is priced against, dominated by or equivalent to."""

    status: str
    versus: tuple[int, ...] = ()
    icer: float = math.nan


def appraise(
    costs: np.ndarray, effects: np.ndarray, cost_errors: np.ndarray, effect_errors: np.ndarray
) -> list[Verdict]:
    """More effect is better. Numbers that differ by less than their errors count as equal."""
    known = np.flatnonzero(np.isfinite(costs) & np.isfinite(effects))
    cost_ranks, effect_ranks = _ranks(costs, cost_errors), _ranks(effects, effect_errors)
    verdicts = [Verdict(UNDEFINED)] * len(costs)

    # From the cheapest up, an option must achieve more than all before it.
    rising: list[int] = []
    for option in sorted(known.tolist(), key=lambda x: (cost_ranks[x], -effect_ranks[x])):
        if not rising or effect_ranks[option] > effect_ranks[rising[-1]]:
            rising.append(option)
            continue
        best = rising[-1]
        is_same = all(ranks[option] == ranks[best] for ranks in (cost_ranks, effect_ranks))
        verdicts[option] = Verdict(EQUIVALENT if is_same else DOMINATED, (best,))

    def icer(cheaper: int, dearer: int) -> float:
        return float((costs[dearer] - costs[cheaper]) / (effects[dearer] - effects[cheaper]))

    def is_beaten_by_mixture(cheaper: int, middle: int, dearer: int) -> bool:
        three, price = [cheaper, middle, dearer], icer(cheaper, dearer)
        excess = costs[middle] - costs[cheaper] - price * (effects[middle] - effects[cheaper])
        return bool(excess > cost_errors[three].sum() + price * effect_errors[three].sum())

    frontier: list[int] = []
    for option in rising:
        while len(frontier) > 1 and is_beaten_by_mixture(frontier[-2], frontier[-1], option):
            frontier.pop()
        frontier.append(option)

    places = {option: place for place, option in enumerate(rising)}
    for option in frontier[:1]:
        verdicts[option] = Verdict(EFFICIENT)
    for cheaper, dearer in pairwise(frontier):
        verdicts[dearer] = Verdict(EFFICIENT, (cheaper,), icer(cheaper, dearer))
        for option in rising[places[cheaper] + 1 : places[dearer]]:
            verdicts[option] = Verdict(EXTENDEDLY, (cheaper, dearer))
    return verdicts


def _ranks(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Whole numbers in the order of the values, and the same for those too close to tell apart."""
    order = np.argsort(values)
    with np.errstate(invalid="ignore"):
        is_apart = ~(np.diff(values[order]) <= errors[order][1:] + errors[order][:-1])
    ranks = np.zeros(len(values), dtype=int)
    ranks[order[1:]] = np.cumsum(is_apart)
    return ranks
