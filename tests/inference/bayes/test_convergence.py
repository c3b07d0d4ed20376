import numpy as np
import pytest
from scipy.signal import lfilter

from compartmentc.inference.bayes.convergence import convergence_of


def wandering(correlation, shape=(2000, 4, 16)):
    """An AR(1) process, whose autocorrelation time is (1 + r)/(1 - r)."""
    noise = np.random.default_rng(1).normal(size=(shape[0] + 200, *shape[1:]))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[200:]


@pytest.mark.parametrize("correlation", [0, 0.8])
def test_the_effective_size_is_that_of_theory(correlation):
    chain = wandering(correlation)
    found = convergence_of(chain)
    expected = chain.size * (1 - correlation) / (1 + correlation)
    assert found.ess_bulk == pytest.approx(expected, rel=0.15)
    assert found.is_good


def test_walkers_that_move_together_count_as_one():
    chain = wandering(0.8, (2000, 4, 1)).repeat(16, axis=2)
    assert convergence_of(chain).ess_bulk == pytest.approx(2000 * 4 / 9, rel=0.2)


@pytest.mark.parametrize("fault", ["shifted", "wider", "drifting", "stranded", "frozen"])
def test_rhat_finds(fault):
    chain = wandering(0, (400, 4, 16))
    match fault:
        case "shifted":
            chain[:, 0] += 0.6
        case "wider":
            chain[:, 0] *= 2
        case "drifting":
            chain += np.linspace(0, 1, 400)[:, None, None]
        case "stranded":
            chain[:, :, 0] += 10
        case "frozen":
            chain[:] = chain[0]
    assert convergence_of(chain).rhat > 1.01
