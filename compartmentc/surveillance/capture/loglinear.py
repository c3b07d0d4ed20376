"""Hierarchical log-linear models for lists that may depend on each other (Fienberg 1972).

The cells that can be observed are fitted by Poisson regression, and exp(intercept) estimates the
unseen. A set of lists is a bit mask, both for a cell of the table (the lists that its people are
on) and for a term of a model (the lists that interact).
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from scipy.special import chdtrc, gammaln, ndtri, xlogy

from compartmentc.diagnostics import ComputationError, Diagnostic, fail, listing, refuse, suggest
from compartmentc.results.base import Block
from compartmentc.results.table import OutputTable, number_text
from compartmentc.surveillance.capture.histories import Histories
from compartmentc.surveillance.capture.poisson import (
    FacialSet,
    ProfileLikelihood,
    fit_poisson,
    information,
)
from compartmentc.surveillance.capture.result import (
    EstimateRow,
    Recapture,
    estimate_table,
    population_text,
    warn_few_recaptures,
)

Terms: TypeAlias = frozenset[int]

_MAX_LISTS = 12
_MAX_TERMS = 300
# Four lists have 113 hierarchical models, five 6,893, and six nearly eight million.
_MAX_LISTS_EXHAUSTIVE = 4
_MAX_MODELS = 4000
_MAX_MODELS_SHOWN = 10
# Models this close in AIC or BIC are about as well supported.
_RIVAL_DELTA = 2


@dataclass(frozen=True)
class _LogLinearFit:
    """`unseen` and the variance of its logarithm are NaN where the model has no finite estimate.

    `aic` and `bic` are relative to those of the saturated model.
    """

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
        """That of the expected number unseen, plus the Poisson variance of the actual number."""
        return self.unseen**2 * self.log_variance + self.unseen


def _cell_counts(histories: Histories) -> np.ndarray:
    """Cell 0 is that of the unseen. A pattern that is not in the data has a count of 0."""
    lists = len(histories.names)
    return np.bincount(histories.captures @ (1 << np.arange(lists)), histories.counts, 1 << lists)


def design_matrix(cells: int, terms: Terms) -> np.ndarray:
    """A row for each cell. The columns are the intercept, the main effects and the interactions."""
    main_effects = [1 << bit for bit in range(cells.bit_length() - 1)]
    columns = np.array([0, *main_effects, *sorted(terms)])
    return (np.arange(cells)[:, None] & columns == columns).astype(float)


def _fit_model(counts: np.ndarray, terms: Terms) -> _LogLinearFit:
    design, observed = design_matrix(len(counts), terms)[1:], counts[1:]
    facial_set = FacialSet.of(design, observed)
    beta, deviance = fit_poisson(facial_set.design, observed[facial_set.cells])
    unseen = variance = math.nan
    if facial_set.identifies_intercept:
        fisher = information(facial_set.design, np.exp(facial_set.design @ beta))
        unseen = math.exp(facial_set.basis[0] @ beta)
        variance = float(facial_set.basis[0] @ np.linalg.solve(fisher, facial_set.basis[0]))

    df = design.shape[0] - design.shape[1]
    deviance = deviance if deviance > 1e-9 else 0.0
    aic, bic = deviance - 2 * df, deviance - df * math.log(observed.sum())
    return _LogLinearFit(terms, unseen, variance, deviance, df, aic, bic)


def _subterms(term: int) -> Iterator[int]:
    """The interactions with one list fewer."""
    if term.bit_count() > 2:
        yield from (term ^ (1 << bit) for bit in range(term.bit_length()) if term >> bit & 1)


def _generators(terms: Terms) -> Terms:
    """The generating class: the interactions that no other contains."""
    return terms - {part for term in terms for part in _subterms(term)}


def _list_names(names: Sequence[str], term: int) -> list[str]:
    return [name for bit, name in enumerate(names) if term >> bit & 1]


def _term_names(names: Sequence[str], terms: Terms) -> list[str]:
    return [":".join(_list_names(names, term)) for term in sorted(_generators(terms))]


def _model_name(names: Sequence[str], terms: Terms) -> str:
    return ", ".join(_term_names(names, terms)) or "none"


def _parse_terms(names: Sequence[str], written: Iterable[str]) -> Terms:
    """The interactions such as "a:b:c", with all those that they contain."""
    written = [text for text in written if text]
    if [text.casefold() for text in written] == ["none"]:
        return frozenset()
    terms = {_parse_term(names, text) for text in written}
    while lower := {part for term in terms for part in _subterms(term)} - terms:
        terms |= lower
    if len(terms) > _MAX_TERMS:
        raise refuse("E909", f"that makes {len(terms)} interactions, and {_MAX_TERMS} is the limit")
    return frozenset(terms)


def _parse_term(names: Sequence[str], text: str) -> int:
    bits = {name.casefold(): bit for bit, name in enumerate(names)}
    words = [word.strip() for word in text.split(":")]
    for word in words:
        if word.casefold() not in bits:
            hint = suggest(word, names, f"The lists are {listing(names, 12)}.")
            raise refuse("E909", f"'{word}' in the interaction '{text}' is not a list", hint=hint)
    chosen = {names.index(x) if x in names else bits[x.casefold()] for x in words}
    if len(chosen) < max(2, len(words)):
        hint = f"Join different lists with colons, as in {names[0]}:{names[1]}."
        raise refuse("E909", f"'{text}' is not an interaction", hint=hint)
    if len(chosen) == len(names):
        hint = "It would take the count of the unseen, which is what is being estimated."
        message = f"the interaction of all the lists, '{text}', has no estimate"
        raise refuse("E909", message, hint=hint)
    return sum(1 << bit for bit in chosen)


@dataclass(frozen=True)
class _Ranking:
    """The models from best to worst. `is_cut_short` if the search was still finding better ones."""

    models: list[_LogLinearFit]
    description: str
    is_cut_short: bool = False


def _rank_models(counts: np.ndarray, criterion: str) -> _Ranking:
    lists = len(counts).bit_length() - 1
    score = attrgetter(criterion)
    max_order = lists - 1 if lists <= _MAX_LISTS_EXHAUSTIVE else 2 if lists == 5 else 1
    fits = {terms: _fit_model(counts, terms) for terms in _all_models(lists, max_order)}
    if lists <= _MAX_LISTS_EXHAUSTIVE:
        return _Ranking(sorted(fits.values(), key=score), f"All {len(fits)} hierarchical models")

    # Stepwise selection: add or drop one interaction at a time until neither helps.
    while True:
        best = min(fits.values(), key=lambda fit: (not fit.has_estimate, score(fit)))
        untried = [terms for terms in _neighbours(lists, best.terms) if terms not in fits]
        if not untried or len(fits) + len(untried) > _MAX_MODELS:
            break
        fits |= {terms: _fit_model(counts, terms) for terms in untried}
    description = f"The {len(fits)} hierarchical models of a stepwise search"
    return _Ranking(sorted(fits.values(), key=score), description, bool(untried))


def _all_models(lists: int, max_order: int) -> list[Terms]:
    models: list[Terms] = [frozenset()]
    for term in range(1 << lists):
        if 2 <= term.bit_count() <= max_order:
            models += [terms | {term} for terms in models if terms.issuperset(_subterms(term))]
    return models


def _neighbours(lists: int, terms: Terms) -> list[Terms]:
    others = (x for x in range((1 << lists) - 1) if x.bit_count() > 1 and x not in terms)
    larger = [terms | {term} for term in others if terms.issuperset(_subterms(term))]
    return larger + [terms - {term} for term in sorted(_generators(terms))]


def loglinear(
    histories: Histories, interactions: Sequence[str] | None, criterion: str
) -> Recapture:
    """Fit the stated interactions, or else select a model by the criterion, "aic" or "bic"."""
    histories.check_list_count("loglinear", 2, _MAX_LISTS)
    names, seen, counts = histories.names, histories.seen, _cell_counts(histories)
    _check_overlaps(histories)
    if interactions is None:
        ranking = _rank_models(counts, criterion)
    else:
        ranking = _Ranking([_fit_model(counts, _parse_terms(names, interactions))], "")
    best = next((fit for fit in ranking.models if fit.has_estimate), None)
    if best is None:
        raise _no_estimate_error(names, counts, min((x.terms for x in ranking.models), key=len))

    profile = ProfileLikelihood(counts, design_matrix(len(counts), best.terms), best.unseen)
    se = math.sqrt(best.variance)
    population = EstimateRow("population", seen + best.unseen, se, *profile.interval)
    factor = math.exp(ndtri(0.975) * math.sqrt(best.log_variance))
    text: list[Block] = [
        f"Log-linear model of a closed population, from the lists {listing(names, _MAX_LISTS)}\n"
        f"Interactions: {_model_name(names, best.terms)}\n"
        f"Deviance {best.deviance:.3f} on {best.df} df, AIC {best.aic:.2f}, BIC {best.bic:.2f}",
        population_text(population, seen, "profile interval"),
    ]
    table = estimate_table([population])
    if len(ranking.models) > 1:
        table = _ranking_table(names, seen, ranking.models)
        shown = ranking.models[:_MAX_MODELS_SHOWN]
        cut = f", of which these are the best {len(shown)}" * (len(shown) < len(ranking.models))
        text += [f"{ranking.description}, by {criterion.upper()}{cut}:"]
        text += [_ranking_table(names, seen, shown)]
        other = "bic" if criterion == "aic" else "aic"
        rival = min((x for x in ranking.models if x.has_estimate), key=attrgetter(other))
        verdict = "agrees" if rival is best else f"differs: {_estimate_text(names, seen, rival)}"
        text += [f"{other.upper()} {verdict}."]

    return Recapture(
        method="loglinear",
        population=population.value,
        se=population.se,
        interval=profile.interval,
        seen=seen,
        details={
            "lists": list(names),
            **_fit_fields(names, seen, best),
            "wald_interval": (seen + best.unseen / factor, seen + best.unseen * factor),
            "loglik": _saturated_loglik(counts[1:]) - best.deviance / 2,
            "models": [_fit_fields(names, seen, fit) for fit in ranking.models],
        },
        warnings=(
            *_fit_warnings(histories, counts, best),
            *_selection_warnings(names, seen, ranking, best, criterion, profile.interval),
        ),
        _text=text,
        _main_table=table,
        _plotted=profile,
    )


def _check_overlaps(histories: Histories) -> None:
    for name, captures in zip(histories.names, histories.captures.T, strict=True):
        if not histories.count(captures):
            hint = "Name the others with --lists."
            raise fail("E910", f"nobody is on the list '{name}'", hint=hint)
    if not histories.count(histories.times_seen > 1):
        message = "the lists do not overlap, so the population could be of any size"
        raise fail("E910", message, hint="Check that the same person is recognised on each list.")


def _no_estimate_error(names: Sequence[str], counts: np.ndarray, terms: Terms) -> ComputationError:
    design = design_matrix(len(counts), terms)[1:]
    facial_set = FacialSet.of(design, counts[1:])
    effect = {
        1: "makes the number unseen infinite",
        -1: "sends the logarithm of the number unseen to minus infinity",
        0: "leaves the number unseen open",
    }[facial_set.intercept_divergence(design)]
    message = (
        f"the model with the interactions {_model_name(names, terms)} has no finite "
        f"estimate: nobody is on exactly {_empty_cells(names, facial_set)}, which {effect}"
    )
    hint = "A list that holds everyone says nothing of others."
    return fail("E911", message, hint="Take out an interaction." if terms else hint)


def _empty_cells(names: Sequence[str], facial_set: FacialSet) -> str:
    cells = (np.flatnonzero(~facial_set.cells) + 1).tolist()
    return listing((f"({' + '.join(_list_names(names, cell))})" for cell in cells), most=4)


def _fit_warnings(
    histories: Histories, counts: np.ndarray, fit: _LogLinearFit
) -> Iterator[Diagnostic]:
    overlap = histories.count(histories.times_seen > 1)
    yield from warn_few_recaptures(overlap, "on more than one list", "It is likely too high.")

    facial_set = FacialSet.of(design_matrix(len(counts), fit.terms)[1:], counts[1:])
    if not facial_set.cells.all():
        cells = _empty_cells(histories.names, facial_set)
        message = f"the model takes it that nobody can be on {cells}"
        hint = "Those cells are empty. The estimate rests on the others."
        yield Diagnostic("W914", message, hint=hint)
    df = facial_set.design.shape[0] - facial_set.design.shape[1]
    if df and (p := chdtrc(df, fit.deviance)) < 0.05:
        message = f"the model fits badly: deviance {fit.deviance:.1f} on {df} df, p = {p:.2g}"
        yield Diagnostic("W915", message, hint="The interval holds only if the model is right.")


def _selection_warnings(
    names: Sequence[str],
    seen: int,
    ranking: _Ranking,
    best: _LogLinearFit,
    criterion: str,
    interval: tuple[float, float],
) -> Iterator[Diagnostic]:
    describe = partial(_estimate_text, names, seen)
    rivals = [
        fit
        for fit in ranking.models
        if getattr(fit, criterion) < getattr(best, criterion) + _RIVAL_DELTA
        and not interval[0] <= seen + fit.unseen <= interval[1]
    ]
    if rivals:
        estimates = listing(map(describe, rivals), most=3)
        message = f"models that fit about as well disagree: {estimates}"
        yield Diagnostic("W916", message, hint="The interval leaves out the choice of model.")
    simpler = next((fit for fit in ranking.models if fit.df and fit.has_estimate), None)
    if simpler and not best.df:
        message = "the best model is saturated, so its fit cannot be checked"
        yield Diagnostic("W917", message, hint=f"Best of the unsaturated, {describe(simpler)}.")
    if ranking.is_cut_short:
        message = (
            f"the search stopped at its limit of {_MAX_MODELS} models, still finding better ones"
        )
        yield Diagnostic("W918", message, hint="Merge some lists, or give --interactions.")


def _estimate_text(names: Sequence[str], seen: int, fit: _LogLinearFit) -> str:
    size = number_text(seen + fit.unseen, 6, "no finite estimate")
    return f"the model ({_model_name(names, fit.terms)}) gives {size}"


def _fit_fields(names: Sequence[str], seen: int, fit: _LogLinearFit) -> dict[str, Any]:
    return {
        "interactions": _term_names(names, fit.terms),
        "population": seen + fit.unseen,
        "se": math.sqrt(fit.variance),
        **{key: getattr(fit, key) for key in ("unseen", "deviance", "df", "aic", "bic")},
    }


def _ranking_table(names: Sequence[str], seen: int, fits: Sequence[_LogLinearFit]) -> OutputTable:
    keys = ["population", "se", "deviance", "df", "aic", "bic"]
    rows = [_fit_fields(names, seen, fit) for fit in fits]
    labels = [_model_name(names, fit.terms) for fit in fits]
    numbers = [np.array([row[key] for row in rows]) for key in keys]
    return OutputTable(["interactions", *keys], [labels, *numbers], blank="no estimate")


def _saturated_loglik(counts: np.ndarray) -> float:
    return float(np.sum(xlogy(counts, counts) - counts - gammaln(counts + 1)))
