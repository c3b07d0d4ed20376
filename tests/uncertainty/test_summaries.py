import numpy as np
import pytest
from scipy import stats

import compartmentc as cc
from compartmentc.uncertainty.summaries import (
    ChunkSummary,
    SortedChunk,
    StreamingStatistics,
    merge_chunks,
)

LEVELS = (0.001, 0.025, 0.25, 0.5, 0.75, 0.975)


def tallied(values, size=4000, levels=LEVELS):
    tally = StreamingStatistics()
    for first in range(0, len(values), size):
        tally.add(SortedChunk.of(values[first : first + size]))
    return tally.statistics(levels)


def exact(values):
    return np.nanquantile(values, LEVELS, axis=0, method="inverted_cdf")


def test_few_runs_are_summarised_exactly():
    values = np.random.default_rng(1).lognormal(size=(5000, 3, 2))
    values[::7, 1] = np.nan
    found = tallied(values, 999)
    assert (found.quantiles == exact(values)).all()
    assert (found.count == np.isfinite(values).sum(axis=0)).all()
    assert found.mean == pytest.approx(np.nanmean(values, axis=0), rel=1e-12)
    assert found.sd == pytest.approx(np.nanstd(values, axis=0, ddof=1), rel=1e-12)
    assert (found.min == np.nanmin(values, axis=0)).all()
    assert (found.max == np.nanmax(values, axis=0)).all()


def test_counting_many_runs_costs_less_than_their_sampling_error():
    random, runs = np.random.default_rng(2), 400_000
    takes_off = random.random(runs) < 0.6
    values = np.column_stack(
        [
            random.lognormal(0, 3, runs),
            np.where(takes_off, random.normal(900, 20, runs), 0),
            np.where(takes_off, random.binomial(10_000, 0.8, runs), random.geometric(0.5, runs)),
            np.where(random.random(runs) < 0.01, random.normal(size=runs), np.nan),
            np.where(random.random(runs) < 0.001, random.normal(size=runs), np.nan),
        ]
    )
    found = tallied(values)
    errors = np.nan_to_num(found.quantile_errors)
    is_known = np.isfinite(found.quantile_errors)
    assert (np.abs(found.quantiles - exact(values)) <= errors)[is_known].all()
    assert is_known[1:].all()
    assert (found.quantile(0.25)[1:3] == [0, 2]).all()
    assert (found.quantiles[:, 2] % 1 == 0).all()


def test_the_errors_are_those_of_sampling_theory():
    runs = 100_000
    found = tallied(np.random.default_rng(3).normal(size=(runs, 20)))
    levels = np.array(LEVELS)
    theory = np.sqrt(levels * (1 - levels) / runs) / stats.norm.pdf(stats.norm.ppf(levels))
    assert found.quantile_errors.mean(axis=1) == pytest.approx(theory, rel=0.1)
    assert found.mean_error == pytest.approx(runs**-0.5, rel=0.01)


def test_a_constant_has_no_spread_and_an_offset_costs_no_digits():
    noise = np.random.default_rng(4).normal(size=30_000)
    found = tallied(np.column_stack([np.full(30_000, 0.1), 1e9 + noise]))
    assert (found.mean[0], found.sd[0], set(found.quantiles[:, 0])) == (0.1, 0, {0.1})
    assert found.sd[1] == pytest.approx(noise.std(ddof=1), rel=1e-6)


def test_a_quantile_beyond_the_runs_has_no_error():
    found = tallied(np.arange(50.0)[:, None])
    assert np.isnan(found.quantile_errors[:, 0]).tolist() == [1, 1, 0, 0, 0, 1]


def test_failed_and_undefined_runs_are_left_out_and_told():
    reason = cc.Diagnostic("E610", "S falls below zero")
    measures = np.array([[1.0], [np.nan], [3.0], [100.0]])
    portion = ChunkSummary.of(np.ones((4, 2, 1)), measures, np.arange(4) == 3, reason)
    found = merge_chunks([portion], [0.5], ["onset"])
    assert (found.measures.mean[0], found.series.count.tolist()) == (2, [[3], [3]])
    assert [each.code for each in found.warnings] == ["W688", "W689"]
    assert "onset in 1" in found.warnings[1].message

    with pytest.raises(cc.ComputationError, match="below zero"):
        merge_chunks(
            [ChunkSummary.of(np.ones((4, 2, 1)), measures, np.ones(4, bool), reason)], [0.5]
        )
