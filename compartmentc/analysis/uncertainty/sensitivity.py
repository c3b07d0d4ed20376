"""Which parameters a measure depends on, over the whole of their ranges."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from compartmentc.analysis.spread import Losses, undefined_remarks
from compartmentc.analysis.uncertainty.designs import draws_in
from compartmentc.analysis.uncertainty.rank_correlations import rank_correlations
from compartmentc.analysis.uncertainty.replicates import REPLICATES, Estimate
from compartmentc.analysis.uncertainty.sobol_indices import SobolSums, crossed
from compartmentc.analysis.uncertainty.trials import Trials, chunk_size
from compartmentc.analysis.uncertainty.varied import Varied
from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.parallel import spans

METHODS = ("both", "prcc", "sobol")
_MOST_KEPT = 20_000_000
_LEAST_EXPLAINED, _WIDEST_INTERVAL = 0.7, 0.2
# In units of the relative tolerance. Over a whole run, the errors of steps add up.
_SOLVER_NOISE = 10


@dataclass(frozen=True)
class Study:
    varied: Varied
    measures: Sequence[str]
    method: str
    design: str
    samples: int
    seed: int


@dataclass(frozen=True)
class Influences:
    """`estimates` has "prcc", or "first_order" and "total", or all three."""

    study: Study
    estimates: dict[str, Estimate]
    losses: Losses
    remarks: tuple[Diagnostic, ...]


def rounded_up(samples: int, design: str) -> int:
    """Each replicate has as many points, and a Sobol sequence is even only at powers of two."""
    each = math.ceil(samples / REPLICATES)
    return REPLICATES * (1 << (each - 1).bit_length() if design == "sobol" else each)


def study_influences(study: Study, trials: Trials, run_chunks: Callable[..., Any]) -> Influences:
    count, width = len(study.varied.slots), len(study.measures)
    if study.samples * (count + width) > _MOST_KEPT:
        message = f"{study.samples:,} samples of {count + width:,} values are too many to keep"
        raise refuse("E690", message, hint="Ask for fewer --samples or --measures.")
    wants_sobol = study.method != "prcc"
    turns = count + 2 if wants_sobol else 1
    size = max(1, chunk_size(study.samples * turns, count + width) // turns)
    pieces = spans(study.samples // REPLICATES, size)

    points, values = np.empty((study.samples, count)), np.empty((study.samples, width))
    sums, losses, done = SobolSums(width, count), Losses(), 0
    lacking = np.zeros(width, dtype=int)
    trials.prepare()
    work, chunks = partial(_work, trials, wants_sobol), _chunks(study, pieces)
    with closing(run_chunks(work, chunks, total=REPLICATES * len(pieces))) as results:
        for drawn, found, lost in results:
            if wants_sobol:
                sums.add(done * REPLICATES // study.samples, found)
            rows = slice(done, done := done + len(drawn))
            points[rows], values[rows] = drawn, found[:, 0]
            lacking += (~np.isfinite(found)).sum(axis=(0, 1)) - lost.failed
            losses += lost

    consequence = _consequence(study.method)
    remarks = losses.remarks(consequence)
    undefined = dict(zip(study.measures, lacking, strict=True))
    remarks += undefined_remarks(undefined, losses.runs - losses.failed, consequence)

    estimates, explained = {}, np.ones(width)
    if study.method != "sobol":
        estimates["prcc"], explained = rank_correlations(points, values)
    if wants_sobol:
        estimates["first_order"], estimates["total"] = sums.indices()
    is_constant = _is_constant(values, trials.accuracy.rtol)
    for array in (explained, *(array for each in estimates.values() for array in each)):
        array[is_constant] = np.nan
    remarks += _cautions(study.measures, estimates, is_constant, explained)
    return Influences(study, estimates, losses, tuple(remarks))


def _chunks(study: Study, pieces: list[range]) -> Iterator[np.ndarray]:
    """Pairs of independent points, as [sample, 2, parameter]."""
    for seed in np.random.SeedSequence(study.seed).spawn(REPLICATES):
        for pairs in draws_in(pieces, study.varied, study.design, seed, copies=2):
            yield pairs.reshape(len(pairs), 2, -1)


def _work(
    trials: Trials, wants_sobol: bool, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Losses]:
    runs = crossed(pairs[:, 0], pairs[:, 1]) if wants_sobol else pairs[:, :1]
    table, losses = trials.measured(runs.reshape(-1, runs.shape[2]))
    return pairs[:, 0], table.reshape(*runs.shape[:2], -1), losses


def _consequence(method: str) -> str:
    ranks, sobol = "rank correlations rest on the other runs", "there are no Sobol indices"
    return "so " + {"prcc": ranks, "sobol": sobol, "both": f"{sobol}, and {ranks}"}[method]


def _is_constant(values: np.ndarray, rtol: float) -> np.ndarray:
    """Ranks and shares of variance would make the solver's own error look like an effect."""
    finite = np.where(np.isfinite(values), values, np.nan)
    low, high = np.fmin.reduce(finite), np.fmax.reduce(finite)
    return high - low <= min(_SOLVER_NOISE * rtol, 1e-3) * np.maximum(-low, high)


def _cautions(
    measures: Sequence[str],
    estimates: dict[str, Estimate],
    is_constant: np.ndarray,
    explained: np.ndarray,
) -> Iterator[Diagnostic]:
    def named(flags: Any) -> str:
        return listing([name for name, flag in zip(measures, flags, strict=True) if flag])

    if is_constant.any():
        message = f"the same in every run, to within the solver's error: {named(is_constant)}"
        yield Diagnostic("W696", message, hint="Vary a parameter that it depends on.")
    if (is_bent := explained < _LEAST_EXPLAINED).any():
        message = f"rank correlations miss much of what moves {named(is_bent)}"
        hint = "An effect may rise and then fall, or hang on another. Go by the Sobol indices."
        yield Diagnostic("W697", message, hint=hint)
    widths = [each.high - each.low for name, each in estimates.items() if name != "prcc"]
    if widths and (is_vague := (np.hstack(widths) > _WIDEST_INTERVAL).any(axis=1)).any():
        message = f"too few samples to settle the Sobol indices of {named(is_vague)}"
        hint = "Raise --samples. If a few runs give huge values, measure the logarithm."
        yield Diagnostic("W698", message, hint=hint)
