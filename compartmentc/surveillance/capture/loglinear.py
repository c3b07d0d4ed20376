"""Log-linear models for any number of lists, which may depend on each other."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from scipy.special import chdtrc, gammaln, ndtri, xlogy

from compartmentc.diagnostics import ComputationError, Diagnostic, fail, listing, refuse, suggest
from compartmentc.results.table import OutputTable, number_text
from compartmentc.surveillance.capture import result
from compartmentc.surveillance.capture.histories import Histories
from compartmentc.surveillance.capture.poisson import Support, information, maximise
from compartmentc.surveillance.capture.profile import Profile
from compartmentc.surveillance.capture.result import Curve, Recapture, Row

# MERGED
# Hierarchical log-linear models.
#
# A set of lists is a whole number with a bit for each. That goes for a cell of the table, the lists
# that its people are on, and for a term of a model, the lists that interact.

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


# MERGED
# Which log-linear models are compared.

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


# MERGED

_MOST_LISTS = 12
_MOST_SHOWN = 10
# Models this close in AIC or BIC are about as well supported.
_CLOSE = 2


def loglinear(
    histories: Histories, interactions: Sequence[str] | None, criterion: str
) -> Recapture:
    histories.require("loglinear", 2, _MOST_LISTS)
    names, seen, counts = histories.names, histories.seen, cell_counts(histories)
    _check_overlaps(histories)
    if interactions is None:
        ranking = rank_models(counts, criterion)
    else:
        ranking = Ranking([fit_model(counts, terms_of(names, interactions))], "")
    best = next((fit for fit in ranking.models if fit.has_estimate), None)
    if best is None:
        raise _no_estimate(names, counts, min((x.terms for x in ranking.models), key=len))

    profile = Profile(counts, design_of(len(counts), best.terms), best.unseen)
    row = Row("population", seen + best.unseen, math.sqrt(best.variance), *profile.interval)
    factor = math.exp(ndtri(0.975) * math.sqrt(best.log_variance))
    text: list[str | OutputTable] = [
        f"Log-linear model of a closed population, from the lists {listing(names, _MOST_LISTS)}\n"
        f"Interactions: {model_name(names, best.terms)}\n"
        f"Deviance {best.deviance:.3f} on {best.df} df, AIC {best.aic:.2f}, BIC {best.bic:.2f}",
        result.headline(row, seen, "profile interval"),
    ]
    main = result.sheet_of_rows([row])
    if len(ranking.models) > 1:
        main = _ranking_sheet(names, seen, ranking.models)
        shown = ranking.models[:_MOST_SHOWN]
        cut = f", of which these are the best {len(shown)}" * (len(shown) < len(ranking.models))
        text += [f"{ranking.description}, by {criterion.upper()}{cut}:"]
        text += [_ranking_sheet(names, seen, shown)]
        other = "bic" if criterion == "aic" else "aic"
        rival = min((x for x in ranking.models if x.has_estimate), key=attrgetter(other))
        verdict = "agrees" if rival is best else f"differs: {_said(names, seen, rival)}"
        text += [f"{other.upper()} {verdict}."]

    return Recapture(
        method="loglinear",
        population=row.value,
        se=row.se,
        interval=profile.interval,
        seen=seen,
        details={
            "lists": list(names),
            **_described(names, seen, best),
            "wald_interval": (seen + best.unseen / factor, seen + best.unseen * factor),
            "loglik": _saturated_loglik(counts[1:]) - best.deviance / 2,
            "models": [_described(names, seen, fit) for fit in ranking.models],
        },
        warnings=(
            *_cautions_on_fit(histories, counts, best),
            *_cautions_on_choice(names, seen, ranking, best, criterion, profile.interval),
        ),
        _text=text,
        _main=main,
        _panels=partial(profile_panel, profile),
    )


def profile_panel(profile: Profile) -> list[Curve]:
    return [profile.curve()]


def _check_overlaps(histories: Histories) -> None:
    for name, marks in zip(histories.names, histories.marks.T, strict=True):
        if not histories.count(marks):
            hint = "Name the others with --lists."
            raise fail("E910", f"nobody is on the list '{name}'", hint=hint)
    if not histories.count(histories.marks.sum(axis=1) > 1):
        message = "the lists do not overlap, so the population could be of any size"
        raise fail("E910", message, hint="Check that the same person is recognised on each list.")


def _no_estimate(names: Sequence[str], counts: np.ndarray, terms: Terms) -> ComputationError:
    design = design_of(len(counts), terms)[1:]
    support = Support.of(design, counts[1:])
    effect = {
        1: "makes the number unseen infinite",
        -1: "sends the logarithm of the number unseen to minus infinity",
        0: "leaves the number unseen open",
    }[support.intercept_drift(design)]
    message = (
        f"the model with the interactions {model_name(names, terms)} has no finite "
        f"estimate: nobody is on exactly {_empty_cells(names, support)}, which {effect}"
    )
    hint = (
        "Take out an interaction."
        if terms
        else "A list that holds everyone says nothing of others."
    )
    return fail("E911", message, hint=hint)


def _empty_cells(names: Sequence[str], support: Support) -> str:
    cells = (np.flatnonzero(~support.cells) + 1).tolist()
    return listing((f"({' + '.join(members(names, cell))})" for cell in cells), most=4)


def _cautions_on_fit(histories: Histories, counts: np.ndarray, fit: Fitted) -> Iterator[Diagnostic]:
    overlap = histories.count(histories.marks.sum(axis=1) > 1)
    yield from result.few_recaptures(overlap, "on more than one list", "It is likely too high.")

    support = Support.of(design_of(len(counts), fit.terms)[1:], counts[1:])
    if not support.cells.all():
        message = (
            f"the model takes it that nobody can be on {_empty_cells(histories.names, support)}"
        )
        hint = "Those cells are empty. The estimate rests on the others."
        yield Diagnostic("W914", message, hint=hint)
    df = support.design.shape[0] - support.design.shape[1]
    if df and (p := chdtrc(df, fit.deviance)) < 0.05:
        message = f"the model fits badly: deviance {fit.deviance:.1f} on {df} df, p = {p:.2g}"
        yield Diagnostic("W915", message, hint="The interval holds only if the model is right.")


def _cautions_on_choice(
    names: Sequence[str],
    seen: int,
    ranking: Ranking,
    best: Fitted,
    criterion: str,
    interval: tuple[float, float],
) -> Iterator[Diagnostic]:
    said = partial(_said, names, seen)
    rivals = [
        fit
        for fit in ranking.models
        if getattr(fit, criterion) < getattr(best, criterion) + _CLOSE
        and not interval[0] <= seen + fit.unseen <= interval[1]
    ]
    if rivals:
        message = f"models that fit about as well disagree: {listing(map(said, rivals), most=3)}"
        yield Diagnostic("W916", message, hint="The interval leaves out the choice of model.")
    simpler = next((fit for fit in ranking.models if fit.df and fit.has_estimate), None)
    if simpler and not best.df:
        message = "the best model is saturated, so its fit cannot be checked"
        yield Diagnostic("W917", message, hint=f"Best of the unsaturated, {said(simpler)}.")
    if ranking.is_cut_short:
        message = (
            f"the search stopped at its limit of {MOST_MODELS} models, still finding better ones"
        )
        yield Diagnostic("W918", message, hint="Merge some lists, or give --interactions.")


def _said(names: Sequence[str], seen: int, fit: Fitted) -> str:
    size = number_text(seen + fit.unseen, 6, "no finite estimate")
    return f"the model ({model_name(names, fit.terms)}) gives {size}"


def _described(names: Sequence[str], seen: int, fit: Fitted) -> dict[str, Any]:
    return {
        "interactions": term_names(names, fit.terms),
        "population": seen + fit.unseen,
        "se": math.sqrt(fit.variance),
        **{key: getattr(fit, key) for key in ("unseen", "deviance", "df", "aic", "bic")},
    }


def _ranking_sheet(names: Sequence[str], seen: int, fits: Sequence[Fitted]) -> OutputTable:
    keys = ["population", "se", "deviance", "df", "aic", "bic"]
    rows = [_described(names, seen, fit) for fit in fits]
    labels = [model_name(names, fit.terms) for fit in fits]
    numbers = [np.array([row[key] for row in rows]) for key in keys]
    return OutputTable(["interactions", *keys], [labels, *numbers], blank="no estimate")


def _saturated_loglik(counts: np.ndarray) -> float:
    return float(np.sum(xlogy(counts, counts) - counts - gammaln(counts + 1)))
