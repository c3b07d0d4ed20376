"""Summaries of stochastic runs against the exact solutions of three small Markov chains.

The values come from master equations and embedded chains, for the models of Plavinsky (2009).
"""

import math

import numpy as np
import pytest

import compartmentc as cc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

HOSPITAL = {
    "size == 0": 0.6139706,
    "size == 1": 0.1456300,
    "size == 2": 0.06906932,
    "size == 3": 0.04094019,
    "size == 4": 0.02717467,
    "size == 5": 0.01932328,
    "4 <= size <= 10": 0.09355299,
    "size > 10": 0.03683688,
    "size > 50": 0.0007300807,
}


def assert_share(found, exact):
    """Within four standard errors, and with the error that a share of so many runs has."""
    error = math.sqrt(exact * (1 - exact) / found.runs)
    assert abs(found.value - exact) < 4 * error
    assert found.error == pytest.approx(error, rel=0.25)
    assert found.undecided == 0


def test_the_sizes_of_a_hospital_outbreak():
    model = cc.load("hospital_outbreak")
    result = model.chance(runs=400_000, seed=1, probability=list(HOSPITAL), columns=[])
    for condition, exact in HOSPITAL.items():
        assert_share(result.probability(condition), exact)
    size = result["size"]
    assert abs(size.mean - 1.678454) < 4 * size.mean_error
    assert size.mean_error == pytest.approx(4.387220 / math.sqrt(400_000), rel=0.03)
    # The exact shares up to the sizes 0 and 1 are 0.614 and 0.760.
    assert (size.quantile(0.5), size.quantile(0.75)) == (0, 1)
    assert result.extinction.value == 1


def test_extinction_and_prevalence_of_a_small_sis_epidemic():
    runs = 20_000
    result = cc.load("sis").chance(scenario="small", runs=runs, seed=1, times=[10, 20, 100])
    extinct, infected = result["extinct"], result["I"]
    exact = np.array([0.1993117, 0.2024830, 0.2025484])
    assert np.all(abs(extinct.mean - exact) < 4 * extinct.mean_error)
    assert_share(result.extinction, exact[-1])
    assert np.all(abs(infected.mean - [24.42997, 58.81516, 63.59291]) < 4 * infected.mean_error)
    assert infected.sd == pytest.approx([20.13653, 31.29705, 32.30131], rel=0.02)
    assert result["duration"].count == round(runs * result.extinction.value)


def test_the_sis_epidemics_that_survive():
    runs = cc.load("sis").simulate(scenario="small", method="gillespie", runs=5000, seed=2)
    last = runs["I"][:, -1]
    last = last[last > 0]
    assert abs(last.mean() - 79.74516) < 4 * 4.507984 / math.sqrt(len(last))
    assert last.std() == pytest.approx(4.507984, rel=4 / math.sqrt(2 * len(last)))


@pytest.mark.slow
def test_how_long_gonorrhoea_lasts_when_it_cannot_persist():
    exact = {
        "size == 0": 0.4308599,
        "duration <= 6": 0.6411818,
        "6 < duration <= 12": 0.2096197,
        "duration > 72": 5.79830e-5,
    }
    # The runs end on the very limit of the last condition, which only unfinished ones can meet.
    result = cc.load("gonorrhoea").chance(
        scenario="some_partners",
        runs=1_000_000,
        seed=1,
        until=72,
        probability=list(exact),
        measures=["size", "duration"],
        columns=[],
    )
    for condition, share in exact.items():
        assert_share(result.probability(condition), share)


@pytest.mark.parametrize(("men", "exact"), [(1, 0.3869048), (3, 0.05791782)])
def test_early_extinction_of_gonorrhoea_is_that_of_the_branching_process(men, exact):
    # The limit holds in a large population. Transmission stops once an outbreak is plainly major.
    text = cc.load("gonorrhoea").text.replace(": beta*", ": (Ym + Yf < 60)*beta*")
    model = cc.parse(text + "measure most = peak(Ym + Yf)")
    result = model.chance(
        {"Ym": men, "Nm": 3e6},
        runs=10_000,
        seed=1,
        until=12,
        measures="most",
        probability="most < 60",
        columns=[],
    )
    assert_share(result.probability("most < 60"), exact)
