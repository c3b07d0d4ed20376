"""Which log-linear models are compared."""

from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from compartmentc.surveillance.capture.models import Fitted, Terms, fit_model, highest, parts_of

# Four lists have 113 hierarchical models, five 6,893, and six nearly eight million.
_MOST_LISTS_IN_FULL = 4
MOST_MODELS = 4000


@dataclass(frozen=True)
class Ranking:
    """The models from best to worst. `is_cut_short` if the search was still finding better ones."""

    models: list[Fitted]
    description: str
    is_cut_short: bool = False


def rank_models(counts: np.ndarray, criterion: str) -> Ranking:
    lists = len(counts).bit_length() - 1
    score = attrgetter(criterion)
    first = _all_models(
        lists, lists - 1 if lists <= _MOST_LISTS_IN_FULL else 2 if lists == 5 else 1
    )
    fits = {terms: fit_model(counts, terms) for terms in first}
    if lists <= _MOST_LISTS_IN_FULL:
        return Ranking(sorted(fits.values(), key=score), f"All {len(fits)} hierarchical models")

    # From the best so far, add or drop one interaction at a time until neither helps.
    while True:
        best = min(fits.values(), key=lambda fit: (not fit.has_estimate, score(fit)))
        untried = [terms for terms in _neighbours(lists, best.terms) if terms not in fits]
        if not untried or len(fits) + len(untried) > MOST_MODELS:
            break
        fits |= {terms: fit_model(counts, terms) for terms in untried}
    description = f"The {len(fits)} hierarchical models of a stepwise search"
    return Ranking(sorted(fits.values(), key=score), description, bool(untried))


def _all_models(lists: int, order: int) -> list[Terms]:
    models: list[Terms] = [frozenset()]
    for term in range(1 << lists):
        if 2 <= term.bit_count() <= order:
            models += [terms | {term} for terms in models if terms.issuperset(parts_of(term))]
    return models


def _neighbours(lists: int, terms: Terms) -> list[Terms]:
    others = (x for x in range((1 << lists) - 1) if x.bit_count() > 1 and x not in terms)
    larger = [terms | {term} for term in others if terms.issuperset(parts_of(term))]
    return larger + [terms - {term} for term in sorted(highest(terms))]
