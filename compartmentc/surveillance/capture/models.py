"""Hierarchical log-linear models.

A set of lists is a whole number with a bit for each. That goes for a cell of the table, the lists
that its people are on, and for a term of a model, the lists that interact.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from compartmentc.diagnostics import listing, refuse, suggest
from compartmentc.surveillance.capture.histories import Histories
from compartmentc.surveillance.capture.poisson import Support, information, maximise

Terms: TypeAlias = frozenset[int]

MOST_TERMS = 300


@dataclass(frozen=True)
class Fitted:
    """`unseen` and the variance of its logarithm are NaN where the model has no finite estimate."""

    terms: Terms
    unseen: float
    log_variance: float
    deviance: float
    df: int
    aic: float
    bic: float

    @property
    def has_estimate(self) -> bool:
        return not math.isnan(self.unseen)

    @property
    def variance(self) -> float:
        """That of the expected number unseen, and that of the actual number around it."""
        return self.unseen**2 * self.log_variance + self.unseen


def cell_counts(histories: Histories) -> np.ndarray:
    """Cell 0 is that of the unseen. A pattern that is not in the data has a count of 0."""
    lists = len(histories.names)
    return np.bincount(histories.marks @ (1 << np.arange(lists)), histories.counts, 1 << lists)


def design_of(cells: int, terms: Terms) -> np.ndarray:
    singles = [1 << place for place in range(cells.bit_length() - 1)]
    wanted = np.array([0, *singles, *sorted(terms)])
    return (np.arange(cells)[:, None] & wanted == wanted).astype(float)


def fit_model(counts: np.ndarray, terms: Terms) -> Fitted:
    design, observed = design_of(len(counts), terms)[1:], counts[1:]
    support = Support.of(design, observed)
    best, deviance = maximise(support.design, observed[support.cells])
    unseen = variance = math.nan
    if support.settles_intercept:
        curvature = information(support.design, np.exp(support.design @ best))
        unseen = math.exp(support.basis[0] @ best)
        variance = float(support.basis[0] @ np.linalg.solve(curvature, support.basis[0]))

    df = design.shape[0] - design.shape[1]
    deviance = deviance if deviance > 1e-9 else 0.0
    aic, bic = deviance - 2 * df, deviance - df * math.log(observed.sum())
    return Fitted(terms, unseen, variance, deviance, df, aic, bic)


def parts_of(term: int) -> Iterator[int]:
    """The interactions with one list fewer."""
    if term.bit_count() > 2:
        yield from (term ^ (1 << place) for place in range(term.bit_length()) if term >> place & 1)


def highest(terms: Terms) -> Terms:
    return terms - {part for term in terms for part in parts_of(term)}


def members(names: Sequence[str], term: int) -> list[str]:
    return [name for place, name in enumerate(names) if term >> place & 1]


def term_names(names: Sequence[str], terms: Terms) -> list[str]:
    return [":".join(members(names, term)) for term in sorted(highest(terms))]


def model_name(names: Sequence[str], terms: Terms) -> str:
    return ", ".join(term_names(names, terms)) or "none"


def terms_of(names: Sequence[str], written: Iterable[str]) -> Terms:
    """The interactions such as "a:b:c", with all those that they contain."""
    written = [text for text in written if text]
    if [text.casefold() for text in written] == ["none"]:
        return frozenset()
    terms = {_term(names, text) for text in written}
    while lower := {part for term in terms for part in parts_of(term)} - terms:
        terms |= lower
    if len(terms) > MOST_TERMS:
        raise refuse("E909", f"that makes {len(terms)} interactions, and {MOST_TERMS} is the limit")
    return frozenset(terms)


def _term(names: Sequence[str], text: str) -> int:
    places = {name.casefold(): place for place, name in enumerate(names)}
    words = [word.strip() for word in text.split(":")]
    for word in words:
        if word.casefold() not in places:
            hint = suggest(word, names, f"The lists are {listing(names, 12)}.")
            raise refuse("E909", f"'{word}' in the interaction '{text}' is not a list", hint=hint)
    chosen = {names.index(x) if x in names else places[x.casefold()] for x in words}
    if len(chosen) < max(2, len(words)):
        hint = f"Join different lists with colons, as in {names[0]}:{names[1]}."
        raise refuse("E909", f"'{text}' is not an interaction", hint=hint)
    if len(chosen) == len(names):
        hint = "It would take the count of the unseen, which is what is being estimated."
        raise refuse(
            "E909", f"the interaction of all the lists, '{text}', has no estimate", hint=hint
        )
    return sum(1 << place for place in chosen)
