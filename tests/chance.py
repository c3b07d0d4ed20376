"""Stochastic runs from the text of a model, and checks that allow for sampling error."""

import numpy as np
from scipy import stats

from compartmentc import language
from compartmentc.engine.times import reporting_times
from compartmentc.stochastic.simulation import Simulation


class Sampled:
    def __init__(
        self,
        text,
        runs,
        method="gillespie",
        times=None,
        params=None,
        seed=1,
        folder=None,
        **options,
    ):
        spec = language.parse(text, folder=folder)
        self.simulation = Simulation(
            spec, method=method, measures=[each.name for each in spec.measures], **options
        )
        self.t = reporting_times(spec) if times is None else np.array(times, dtype=float)
        runs = range(runs) if isinstance(runs, int) else runs
        self.outcomes = self.simulation.run(
            self.t, self.simulation.slots.overrides(params), seed, runs
        )
        outputs = (spec.element_names(each.name, each.dimensions) for each in spec.outputs)
        self.columns = spec.state_names + [name for names in outputs for name in names]

    def __getitem__(self, name):
        if name in self.outcomes.measures:
            return self.outcomes.measures[name]
        return self.outcomes.values[:, :, self.columns.index(name)]


def assert_mean(sample, expected):
    """Within four standard errors, which chance exceeds once in 16,000 tries."""
    error = sample.std(axis=0, ddof=1) / np.sqrt(len(sample))
    assert np.all(np.abs(sample.mean(axis=0) - expected) <= 4 * error + 1e-9)


def assert_drawn_from(sample, distribution):
    if hasattr(distribution, "pdf"):
        assert stats.kstest(sample, distribution.cdf).pvalue > 1e-4
        return
    edges = np.unique(distribution.ppf(np.linspace(0.002, 0.998, 60)))
    shares = np.diff(np.r_[0, distribution.cdf(edges), 1])
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(shares))
    possible = shares > 0
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], shares[possible] * len(sample)).pvalue > 1e-4
