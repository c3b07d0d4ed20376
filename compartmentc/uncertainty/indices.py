"""Which parameters a measure depends on, over the whole of their ranges."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.stats import rankdata

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.parallel import chunk_ranges
from compartmentc.uncertainty.designs import Trials, Varied, chunk_size, draws_in
from compartmentc.uncertainty.summaries import FailureCounts, undefined_remarks

# MERGED
# Intervals from independent repeats of a design, by leaving out one repeat at a time.
#
# The points of one Sobol sequence or Latin hypercube are not independent, so resampling them would
# misjudge the error.

REPLICATES = 16
LEVEL = 0.95


class Estimate(NamedTuple):
    """Each is [measure, parameter]."""

    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


def jackknife(value: np.ndarray, without_each: np.ndarray) -> Estimate:
    error = np.sqrt((REPLICATES - 1) * without_each.var(axis=0))
    reach = stats.t.ppf((1 + LEVEL) / 2, REPLICATES - 1) * error
    return Estimate(value, value - reach, value + reach)


# MERGED
# Partial rank correlation coefficients.

# Of a sum of squares that is 1 in all. Less than this is rounding.
_NOTHING = 1e-20
_ALMOST_ONE = 1 - 1e-15


def prcc(points: np.ndarray, measures: np.ndarray) -> tuple[Estimate, np.ndarray]:
    """Both are [sample, column], one replicate after another. Undefined samples are left out.

    With them comes the share of the variance of each measure's ranks that the points explain.
    """
    replicate = np.arange(len(points)) * REPLICATES // len(points)
    is_defined = np.isfinite(measures)
    found = np.full((REPLICATES + 1, measures.shape[1], points.shape[1]), np.nan)
    explained = np.full(measures.shape[1], np.nan)

    alike: dict[bytes, list[int]] = {}
    for column, flags in enumerate(is_defined.T):
        alike.setdefault(flags.tobytes(), []).append(column)
    for columns in alike.values():
        # The last turn leaves out nothing.
        for left_out in range(REPLICATES + 1):
            rows = is_defined[:, columns[0]] & (replicate != left_out)
            if rows.sum() > points.shape[1] + 2:
                both = _partial(points[rows], measures[rows][:, columns])
                found[left_out, columns], explained[columns] = both

    # On Fisher's scale the error is nearly normal, and the interval stays within -1 to 1.
    stretched = np.arctanh(np.clip(found, -_ALMOST_ONE, _ALMOST_ONE))
    _, low, high = np.tanh(jackknife(stretched[-1], stretched[:-1]))
    value = found[-1]
    return Estimate(value, np.minimum(low, value), np.maximum(high, value)), explained


def _partial(points: np.ndarray, measures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One regression on all parameters gives each one's correlation with the others held."""
    x, y = _unit_ranks(points), _unit_ranks(measures)
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    slopes = inverse @ (x.T @ y)
    unexplained = ((y - x @ slopes) ** 2).sum(axis=0)
    own = slopes / np.sqrt(np.diag(inverse))[:, None]
    # If one parameter settles the ranks, the others have 0/0, and no effect.
    own[own**2 < _NOTHING] = 0
    with np.errstate(invalid="ignore"):
        partial = np.where(own == 0, 0, own / np.sqrt(own**2 + unexplained))
    return partial.T, 1 - unexplained


def _unit_ranks(values: np.ndarray) -> np.ndarray:
    ranks = rankdata(values, axis=0) - (len(values) + 1) / 2
    lengths = np.linalg.norm(ranks, axis=0)
    return ranks / np.where(lengths > 0, lengths, 1)


# MERGED
# First-order and total Sobol indices, by Saltelli's and Jansen's estimators, from running sums.


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As [sample, turn, parameter]: the two points, then the first with one value of the second."""
    count = first.shape[1]
    takes_second = np.vstack([np.zeros(count), np.ones(count), np.eye(count)]).astype(bool)
    return np.where(takes_second, second[:, None], first[:, None])


class SobolSums:
    """One undefined value leaves a measure with no indices: the rest would not be independent."""

    def __init__(self, measures: int, parameters: int) -> None:
        self._sums = np.zeros((REPLICATES, 6, measures, parameters))
        self._origin: np.ndarray | None = None

    def add(self, replicate: int, values: np.ndarray) -> None:
        """`values` is [sample, turn, measure], with the turns of `crossed`."""
        values = np.where(np.isfinite(values), values, np.nan)
        if self._origin is None:
            # Sums about a typical value keep their digits.
            self._origin = values[0, 0]
        centred = (values - self._origin).swapaxes(1, 2)
        first, second = centred[..., :1], centred[..., 1:2]
        change = centred[..., 2:] - first
        with np.errstate(over="ignore", invalid="ignore"):
            means = (first + second) / 2, (first**2 + second**2) / 2
            terms = np.ones_like(first), *means, change, second * change, change**2
            for place, term in enumerate(terms):
                self._sums[replicate, place] += term.sum(axis=0)

    def indices(self) -> tuple[Estimate, Estimate]:
        with np.errstate(all="ignore"):
            whole = self._sums.sum(axis=0)
            first, total = _indices(whole)
            firsts, totals = _indices((whole - self._sums).swapaxes(0, 1))
            return jackknife(first, firsts), jackknife(total, totals)


def _indices(sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, square, change, product, squared_change = sums[1:] / sums[0]
    variance = np.where(square > mean**2, square - mean**2, np.nan)
    return (product - mean * change) / variance + 0.0, squared_change / 2 / variance


# MERGED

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
class SensitivityIndices:
    """`estimates` has "prcc", or "first_order" and "total", or all three."""

    study: Study
    estimates: dict[str, Estimate]
    failures: FailureCounts
    remarks: tuple[Diagnostic, ...]


def rounded_up(samples: int, design: str) -> int:
    """Each replicate has as many points, and a Sobol sequence is even only at powers of two."""
    each = math.ceil(samples / REPLICATES)
    return REPLICATES * (1 << (each - 1).bit_length() if design == "sobol" else each)


def study_influences(
    study: Study, trials: Trials, run_chunks: Callable[..., Any]
) -> SensitivityIndices:
    count, width = len(study.varied.slots), len(study.measures)
    if study.samples * (count + width) > _MOST_KEPT:
        message = f"{study.samples:,} samples of {count + width:,} values are too many to keep"
        raise refuse("E690", message, hint="Ask for fewer --samples or --measures.")
    wants_sobol = study.method != "prcc"
    turns = count + 2 if wants_sobol else 1
    size = max(1, chunk_size(study.samples * turns, count + width) // turns)
    pieces = chunk_ranges(study.samples // REPLICATES, size)

    points, values = np.empty((study.samples, count)), np.empty((study.samples, width))
    sums, losses, done = SobolSums(width, count), FailureCounts(), 0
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
        estimates["prcc"], explained = prcc(points, values)
    if wants_sobol:
        estimates["first_order"], estimates["total"] = sums.indices()
    is_constant = _is_constant(values, trials.accuracy.rtol)
    for array in (explained, *(array for each in estimates.values() for array in each)):
        array[is_constant] = np.nan
    remarks += _cautions(study.measures, estimates, is_constant, explained)
    return SensitivityIndices(study, estimates, losses, tuple(remarks))


def _chunks(study: Study, pieces: list[range]) -> Iterator[np.ndarray]:
    """Pairs of independent points, as [sample, 2, parameter]."""
    for seed in np.random.SeedSequence(study.seed).spawn(REPLICATES):
        for pairs in draws_in(pieces, study.varied, study.design, seed, copies=2):
            yield pairs.reshape(len(pairs), 2, -1)


def _work(
    trials: Trials, wants_sobol: bool, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, FailureCounts]:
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
