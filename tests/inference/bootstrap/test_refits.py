"""Refits of models whose estimates have closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from clusters import LoopbackCluster
from scipy import stats

import compartmentc as cc

TIMES = np.arange(1.0, 9)
# X is rate*t.
LINE = """
time 0 to 20
param rate = 1 in 0 to 100
param k = 5
-> X : rate
measure last = final(X)
fit rate
"""
COUNTS = np.array([4.0, 5, 10, 11, 17, 16, 22, 25])


def line(observe, values=COUNTS, text=LINE, **options):
    return cc.parse(text + observe).fit(pd.DataFrame({"t": TIMES, "y": values}), **options)


def codes(result):
    return [each.code for each in result.warnings]


@pytest.fixture
def poisson():
    return line("observe y ~ poisson(X)")


def test_the_bootstrap_of_a_poisson_rate(poisson):
    refits = poisson.refit(4000, seed=1)
    rates, totals = refits.draws["rate"], refits.data()["y"].sum(axis=1)

    assert rates.to_numpy() == pytest.approx(totals / TIMES.sum(), rel=1e-4)
    assert refits["rate"].mean == pytest.approx(
        COUNTS.sum() / 36, abs=3 * refits["rate"].mean_error
    )
    assert refits["rate"].sd == pytest.approx(np.sqrt(COUNTS.sum()) / 36, rel=0.04)
    low, high = np.quantile(rates, [0.25, 0.975], method="inverted_cdf")
    assert refits["last"].quantile(0.975) == pytest.approx(20 * high)
    assert refits["X"].quantile(0.25) == pytest.approx(refits.t * low)
    assert (refits.lowest, refits.highest) == ({"rate": rates.min()}, {"rate": rates.max()})
    assert refits.measures == ["last", "rate"]
    assert not refits.warnings


def test_an_omitted_sd_gives_the_standard_error_of_least_squares():
    slope = COUNTS @ TIMES / (TIMES @ TIMES)
    error = np.sqrt(np.sum((COUNTS - slope * TIMES) ** 2) / 7 / (TIMES @ TIMES))
    refits = line("observe y ~ normal(X)").refit(8000, seed=1, columns=[])
    assert refits["rate"].sd == pytest.approx(error, rel=0.025)


def test_each_value_gets_its_own_factor(poisson):
    refits = poisson.refit(2000, factor=(1, 2), seed=1, columns=[])
    factors = refits.data()["y"] / COUNTS
    assert stats.kstest(factors.ravel(), stats.uniform(1, 1).cdf).pvalue > 0.01
    assert refits["rate"].sd == pytest.approx(np.sqrt(COUNTS @ COUNTS / 12) / 36, rel=0.05)


def test_a_factor_for_one_observation_leaves_the_others():
    model = cc.parse(LINE + "observe y ~ poisson(X)\nobserve z ~ poisson(X)")
    fit = model.fit(pd.DataFrame({"t": TIMES, "y": COUNTS, "z": COUNTS}))
    refits = fit.refit(2, factor={"z": (3, 3)}, seed=1)
    assert refits["rate"].mean == pytest.approx(2 * COUNTS.sum() / 36, rel=1e-4)


@pytest.mark.parametrize(
    ("observe", "law"),
    [
        ("poisson(X)", lambda y, x: stats.poisson.logpmf(y, x).sum(-1)),
        ("negbin(X, k)", lambda y, x: stats.nbinom.logpmf(y, 5, 5 / (5 + x)).sum(-1)),
        ("binomial(90, X/90)", lambda y, x: stats.binom.logpmf(y, 90, x / 90).sum(-1)),
        ("normal(X)", lambda y, x: -((y - x) ** 2).sum(-1)),
        ("lognormal(X)", lambda y, x: -(np.log(y / x) ** 2).sum(-1)),
    ],
)
def test_refits_of_a_grid_fit_take_the_likeliest_node(observe, law):
    rates = np.linspace(1, 6, 501)
    refits = line(f"observe y ~ {observe}", grid={"rate": rates}).refit(150, seed=1, columns=[])
    logliks = law(refits.data()["y"][:, None], rates[:, None] * TIMES)
    assert refits.draws["rate"].tolist() == rates[logliks.argmax(axis=1)].tolist()


def test_a_rival_optimum_wins_its_share():
    """Either root gives the same mean, but for a small tilt that the noise outweighs."""
    text = "time 0 to 8\nparam a = 1 in -3 to 3\n-> X : a^2\nfit a\n"
    refits = line("observe y ~ normal(X + 0.01*a, 1)", text=text).refit(400, seed=1)
    assert 0.4 < (refits.draws["a"] < 0).mean() < 0.6


def test_refits_on_a_bound_are_counted():
    text = LINE.replace("in 0 to 100", "in 0 to 3.1")
    refits = line("observe y ~ poisson(X)", text=text).refit(400, seed=1)
    share = (refits.data()["y"].sum(axis=1) / 36 > 3.1).mean()
    assert refits.to_dict()["on_bounds"] == {"rate": [0, share]}
    assert f"rate sits on a bound in {100 * share:.3g}%" in refits.warnings[0].message


def test_failed_refits_are_counted_and_left_out():
    fit = line("observe y ~ binomial(30, X/30)")
    refits = fit.refit(1000, factor=(1, 1.33), seed=1)
    # 25 passes 30 with any factor above 1.2.
    assert refits.failed_runs / 1000 == pytest.approx(0.13 / 0.33, abs=0.05)
    assert (
        len(refits.draws)
        == len(refits.table())
        == refits["rate"].count
        == 1000 - refits.failed_runs
    )
    assert refits.data()["y"].max() <= 30
    assert "W470" in codes(refits)
    with pytest.raises(cc.ComputationError, match="E470"):
        fit.refit(10, factor=(2, 3), seed=1)


def test_a_flat_ridge_is_not_passed_off_as_a_narrow_spread():
    fit = line("observe y ~ poisson(k*X)", free="rate,k")
    assert "W472" in codes(fit.refit(20, seed=1))


def test_an_estimate_is_kept_when_its_forecast_fails():
    text = LINE.replace("-> X : rate", "init S = 62\nS -> X : rate")
    refits = line("observe y ~ poisson(X)", text=text).refit(200, seed=1)
    assert refits["rate"].count == 200
    assert refits["last"].count == (refits.draws["rate"] < 3.1).sum() < 200
    assert "W688" in codes(refits)


def test_r0_and_measures_follow_the_refits_with_what_the_fit_held_fixed():
    model = cc.parse(cc.load("sir").text + "observe y ~ poisson(I)\nscenario slow: beta = 0.4")
    data = pd.DataFrame({"t": [5, 10, 15, 20], "y": [9, 20, 70, 170]})
    fit = model.fit(data, {"S": 5000}, scenario="slow", free="gamma,I")
    refits = fit.refit(20, seed=1, by="R0")
    table = refits.table()

    assert table["R0"].to_numpy() == pytest.approx(0.4 / table["gamma"].to_numpy())
    assert refits.highest["gamma"] == table["gamma"].min()
    assert refits["init I"].mean == pytest.approx(refits.draws["I"].mean())
    runs = model.ensemble(refits.draws, {"S": 5000}, scenario="slow")
    assert refits["I"].mean == pytest.approx(runs["I"].mean(axis=0))
    assert table["peak_size"].to_numpy() == pytest.approx(runs.peak("I").height)


def test_the_seed_alone_fixes_the_refits(poisson):
    first = poisson.refit(600, seed=3, threads=1)
    assert first.to_dict() == poisson.refit(600, seed=3, threads=2).to_dict()
    assert first.draws.equals(poisson.refit(600, seed=3, measures=[], columns=[]).draws)
    assert not first.draws.equals(poisson.refit(600, seed=4).draws)
    assert len(np.unique(first.data()["y"], axis=0)) == 600
    assert pickle.loads(pickle.dumps(first)).to_dict() == first.to_dict()


@pytest.mark.slow
def test_a_cluster_gives_the_local_result(poisson, tmp_path):
    pytest.importorskip("distributed")
    cluster = LoopbackCluster(tmp_path)
    try:
        cluster.ensure_workers(1)
        for grid in (None, {"rate": "1:6:0.1"}):
            there = poisson.refit(200, seed=1, grid=grid, scheduler=cluster.client)
            assert there.to_dict() == poisson.refit(200, seed=1, grid=grid).to_dict()
    finally:
        cluster.close()


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"runs": 1}, "E692"),
        ({"factor": 1.33}, "E468"),
        ({"factor": (2, 1)}, "E468"),
        ({"factor": "0:1"}, "E468"),
        ({"factor": "1:nan"}, "E468"),
        ({"factor": {"cases": (1, 2)}}, "E468"),
        ({"by": "lats"}, "E801"),
        ({"grid": {"k": [1, 2]}}, "E466"),
        ({"grid": {"rate": "1:6:10000"}, "runs": 1_000_000}, "E467"),
    ],
)
def test_wrong_refits_are_refused(poisson, options, code):
    with pytest.raises(cc.InputError, match=code):
        poisson.refit(**{"runs": 10, "seed": 1} | options)


@pytest.mark.parametrize(
    ("grid", "code"),
    [
        ({}, "E465"),
        ("rate=1:2", "E465"),
        ({"rate": (1, 5)}, "E465"),
        ({"rate": "1:5:1"}, "E465"),
        ({"rate": "1:5:0.0"}, "E465"),
        ({"rate": "1:5:-0.5"}, "E465"),
        ({"rate": "1:5:1e-9"}, "E465"),
        ({"rate": "5:1:0.5"}, "E465"),
        ({"rate": "1:500:0.5"}, "E604"),
        ({"rat": "1:5:0.5"}, "E601"),
        ({"rate": "1:5:9999", "k": "1:5:9999"}, "E467"),
    ],
)
def test_wrong_grids_are_refused(grid, code):
    with pytest.raises(cc.InputError, match=code):
        line("observe y ~ poisson(X)", grid=grid)


def test_a_grid_says_what_it_leaves_out():
    text = LINE.replace("-> X : rate", "init S = 40\nS -> X : rate").replace(
        "fit rate", "fit rate, k"
    )
    fit = line("observe y ~ negbin(X, k)", text=text, grid={"rate": "0.5:6.5:1.0"})
    assert fit.estimates == {"rate": 3.5}
    assert "so k will not be estimated" in fit.notes[0].message
    assert "the model fails at 2 of the 7 nodes" in fit.warnings[0].message


@pytest.mark.parametrize("family", ["student_t", "negbin"])
def test_refits_return_from_a_shape_that_has_diverged(family):
    """The data have lighter tails than the family's limit, but some bootstrap samples do not."""
    times, shapes = np.arange(1.0, 31), np.geomspace(1, 1e4, 50)[:, None]
    values = 20 * times + np.random.default_rng(2).integers(-3, 4, 30)
    law = {"student_t": "student_t(k, X, 2)", "negbin": "negbin(X, k)"}[family]
    text = f"time 0 to 30\nparam k = 4\n-> X : 20\nobserve y ~ {law}\nfit k"
    fit = cc.parse(text).fit(pd.DataFrame({"t": times, "y": values}))
    assert fit.estimates["k"] > 1e4

    def loglik(y, k):
        if family == "negbin":
            return stats.nbinom.logpmf(y, k, k / (k + 20 * times)).sum(axis=-1)
        return stats.t.logpdf(y, k, 20 * times, 2).sum(axis=-1)

    refits = fit.refit(40, seed=1)
    for y, k in zip(refits.data()["y"], refits.draws["k"], strict=True):
        assert loglik(y, min(k, 1e7)) > loglik(y, shapes).max() - 0.01
