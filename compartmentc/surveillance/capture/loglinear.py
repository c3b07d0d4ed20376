"""Log-linear models for any number of lists, which may depend on each other."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
from scipy.special import chdtrc, gammaln, ndtri, xlogy

from compartmentc.diagnostics import ComputationError, Diagnostic, fail, listing
from compartmentc.report.aligned import number_text
from compartmentc.report.sheet import Sheet
from compartmentc.surveillance.capture import estimate, models
from compartmentc.surveillance.capture.estimate import Curve, Recapture, Row
from compartmentc.surveillance.capture.histories import Histories
from compartmentc.surveillance.capture.models import Fitted, Terms
from compartmentc.surveillance.capture.poisson import Support
from compartmentc.surveillance.capture.profile import Profile
from compartmentc.surveillance.capture.search import MOST_MODELS, Ranking, rank_models

_MOST_LISTS = 12
_MOST_SHOWN = 10
# Models this close in AIC or BIC are about as well supported.
_CLOSE = 2


def loglinear(
    histories: Histories, interactions: Sequence[str] | None, criterion: str
) -> Recapture:
    histories.require("loglinear", 2, _MOST_LISTS)
    names, seen, counts = histories.names, histories.seen, models.cell_counts(histories)
    _check_overlaps(histories)
    if interactions is None:
        ranking = rank_models(counts, criterion)
    else:
        ranking = Ranking([models.fit_model(counts, models.terms_of(names, interactions))], "")
    best = next((fit for fit in ranking.models if fit.has_estimate), None)
    if best is None:
        raise _no_estimate(names, counts, min((x.terms for x in ranking.models), key=len))

    profile = Profile(counts, best.terms, best.unseen)
    row = Row("population", seen + best.unseen, math.sqrt(best.variance), *profile.interval)
    factor = math.exp(ndtri(0.975) * math.sqrt(best.log_variance))
    text: list[str | Sheet] = [
        f"Log-linear model of a closed population, from the lists {listing(names, _MOST_LISTS)}\n"
        f"Interactions: {models.model_name(names, best.terms)}\n"
        f"Deviance {best.deviance:.3f} on {best.df} df, AIC {best.aic:.2f}, BIC {best.bic:.2f}",
        estimate.headline(row, seen, "profile interval"),
    ]
    main = estimate.sheet_of_rows([row])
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
    design = models.design_of(len(counts), terms)[1:]
    support = Support.of(design, counts[1:])
    effect = {
        1: "makes the number unseen infinite",
        -1: "sends the logarithm of the number unseen to minus infinity",
        0: "leaves the number unseen open",
    }[support.intercept_drift(design)]
    message = (
        f"the model with the interactions {models.model_name(names, terms)} has no finite "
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
    return listing((f"({' + '.join(models.members(names, cell))})" for cell in cells), most=4)


def _cautions_on_fit(histories: Histories, counts: np.ndarray, fit: Fitted) -> Iterator[Diagnostic]:
    overlap = histories.count(histories.marks.sum(axis=1) > 1)
    yield from estimate.few_recaptures(overlap, "on more than one list", "It is likely too high.")

    support = Support.of(models.design_of(len(counts), fit.terms)[1:], counts[1:])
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
    return f"the model ({models.model_name(names, fit.terms)}) gives {size}"


def _described(names: Sequence[str], seen: int, fit: Fitted) -> dict[str, Any]:
    return {
        "interactions": models.term_names(names, fit.terms),
        "population": seen + fit.unseen,
        "se": math.sqrt(fit.variance),
        **{key: getattr(fit, key) for key in ("unseen", "deviance", "df", "aic", "bic")},
    }


def _ranking_sheet(names: Sequence[str], seen: int, fits: Sequence[Fitted]) -> Sheet:
    keys = ["population", "se", "deviance", "df", "aic", "bic"]
    rows = [_described(names, seen, fit) for fit in fits]
    labels = [models.model_name(names, fit.terms) for fit in fits]
    numbers = [np.array([row[key] for row in rows]) for key in keys]
    return Sheet(["interactions", *keys], [labels, *numbers], blank="no estimate")


def _saturated_loglik(counts: np.ndarray) -> float:
    return float(np.sum(xlogy(counts, counts) - counts - gammaln(counts + 1)))
