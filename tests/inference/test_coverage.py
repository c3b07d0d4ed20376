"""95% intervals hold the truth about 95% of the time. The data come from SciPy's solver."""

import os

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import compartmentc as cc

MODEL = """
time 0 to 42
param beta = 0.6 in 0 to 5
param gamma = 0.3 in 0 to 5
init S = 995
init I = 5
S -> I : beta*S*I/1000
I -> R : gamma*I
measure ratio = beta/gamma
fit beta, gamma
"""
TRUTH = {"beta": 0.5, "gamma": 0.2, "ratio": 2.5}
DATA_SETS = int(os.environ.get("COVERAGE_DATA_SETS", "100"))


def prevalence(times):
    def slopes(y, _):
        return -0.5 * y[0] * y[1] / 1000, 0.5 * y[0] * y[1] / 1000 - 0.2 * y[1]

    return integrate.odeint(slopes, [995, 5], [0, *times], rtol=1e-10)[1:, 1]


def covers(result):
    intervals = result.intervals | {"ratio": result.measures["ratio"].interval}
    return [intervals[name][0] <= truth <= intervals[name][1] for name, truth in TRUTH.items()]


# With five values, chi-squared in place of F would cover about 84% of the time.
@pytest.mark.slow
@pytest.mark.parametrize(("family", "step"), [("poisson", 3), ("normal", 8)])
@pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
def test_coverage(family, step):
    model, random = cc.parse(f"{MODEL}observe y ~ {family}(I)"), np.random.default_rng(0)
    times = np.arange(step, 43, step)
    mean, hits = prevalence(times), []
    for _ in range(DATA_SETS):
        y = random.poisson(mean) if family == "poisson" else random.normal(mean, 5)
        result = model.fit(pd.DataFrame({"t": times, "y": y}), starts=1)
        hits.append(covers(result) + covers(result.profile(list(TRUTH))))

    fewest, most = stats.binom.interval(0.995, DATA_SETS, 0.95)
    counts = np.sum(hits, axis=0)
    print(f"\n{family}: Wald {counts[:3]} and profile {counts[3:]} of {DATA_SETS}")
    assert ((fewest <= counts) & (counts <= most)).all(), counts
