import numpy as np
import pandas as pd
import pytest
from commandline import run_command
from scipy import stats

import compartmentc as cc
from compartmentc.inference.bayes.predict import forecast_scores

# Short runs keep the tests quick, and are rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

STILL = "time 0 to 12\ncompartment X\ninit X = 1\nX -> : 0*X\n"
LINE = STILL + "param a = 1\nparam b = 1\nobserve y ~ normal(a + b*t)\nfit a, b"
DATA = pd.DataFrame({"t": [1, 2, 3, 4, 5, 6], "y": [1.2, 0.4, 3.1, 2.2, 4.5, 3.9]})
LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
SIR = """
time 0 to 84
param beta = 0.3 in 0 to 2
param rho = 0.4 in 0 to 1
param k = 15 in 0.1 to 1000
init S = 9990
init I = 10
infection: S -> I : beta*S*I/10000
I -> R : 0.15*I
output reported = rho*incidence(infection, 4)
observe cases ~ negbin(reported, k)
fit beta, rho, k
"""


def band(prediction, kind, row=-1):
    return prediction.to_frame().filter(like=kind).iloc[row].to_numpy()


def test_a_straight_line_has_the_bands_of_least_squares():
    prediction = cc.parse(LINE).fit(DATA).predict(seed=1, steps=400, draws=20_000)

    line = stats.linregress(DATA.t, DATA.y)
    variance = np.sum((DATA.y - line.intercept - line.slope * DATA.t) ** 2) / 4
    assert prediction.t.tolist() == list(range(1, 13))
    for row, leverage in ((-1, 1 / 6 + 8.5**2 / 17.5), (2, 1 / 6 + 0.5**2 / 17.5)):
        centre = line.intercept + line.slope * prediction.t[row]
        for kind, share in (("expected", leverage), ("new", 1 + leverage)):
            shares = stats.t(4, centre, np.sqrt(variance * share)).cdf(band(prediction, kind, row))
            assert shares == pytest.approx(LEVELS, abs=0.025)
            assert shares[[0, -1]] == pytest.approx([0.025, 0.975], abs=0.008)


def test_a_posterior_predicts_the_negative_binomial_of_theory():
    model = cc.parse(STILL + "param a ~ gamma(2, 0.1)\nobserve y ~ poisson(a)\nfit a")
    data = pd.DataFrame({"t": [1, 2], "y": [30, 24]})
    prediction = model.sample(data, seed=1, steps=200, draws=12_000).predict(times=[5])
    assert band(prediction, "new") == pytest.approx(stats.nbinom(56, 2.1 / 3.1).ppf(LEVELS), abs=1)


@pytest.mark.slow
def test_bands_cover_held_out_values_as_often_as_they_say():
    model, rng = cc.parse(SIR), np.random.default_rng(1)
    times = np.arange(4, 85, 4)
    truth = model.simulate(times=times)["reported"]
    coverages, curves, gains = [], [], []
    for seed in range(20):
        data = pd.DataFrame({"t": times, "cases": rng.negative_binomial(15, 15 / (15 + truth))})
        prediction = model.predict(data, holdout=9, seed=seed, steps=40, draws=1000)
        ours, naive = prediction.scores["cases"].values()
        coverages.append((ours["coverage_50"], ours["coverage_95"]))
        gains.append(naive["crps"] - ours["crps"])
        low, *_, high = band(prediction, "expected")
        curves.append(low <= truth[-1] <= high)

    half, most = np.mean(coverages, axis=0)
    assert half == pytest.approx(0.5, abs=0.12)
    assert 0.9 <= most < 1
    assert sum(curves) >= 17
    assert min(gains) > 0


def test_bands_on_a_ridge_hold_forecasts_from_along_it():
    model, data = cc.load("hiv_russia"), "russia_hiv_2008_2017.csv"
    prediction = model.predict(data, times=[2060], seed=1, steps=200)
    low, *_, high = band(prediction, "expected")
    for gamma in (0.07, 0.4):
        values = model.fit(data, {"gamma": gamma}, free="beta").estimates | {"gamma": gamma}
        assert low < model.simulate(values, times=[2060])["I"][0] < high
    assert "W441" in [each.code for each in prediction.warnings]


def test_held_out_values_are_not_seen():
    model, options = cc.parse(LINE), {"until": 8, "seed": 1, "steps": 40}
    held = model.predict(DATA.assign(y=[*DATA.y[:5], 99]), holdout=1, **options)
    unseen = model.predict(DATA[:5], **options)

    assert held.to_frame().filter(like="_q").equals(unseen.to_frame().filter(like="_q"))
    assert held.to_frame()["held_out"].tolist() == [0, 0, 0, 0, 0, 1, 0, 0]
    assert held.scores["y"]["model"]["coverage_95"] == 0
    assert held.scores["y"]["naive"]["mae"] == pytest.approx(99 - 4.5, abs=0.01)


def test_the_crps_is_that_of_the_closed_form():
    draws = stats.norm(3, 2).ppf((np.arange(10_000) + 0.5) / 10_000)
    z = (6 - 3) / 2
    exact = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    expected = {"points": 1, "mae": 3, "rmse": 3, "crps": exact, "coverage_50": 0, "coverage_95": 1}
    assert forecast_scores(draws[:, None], np.array([6.0])) == pytest.approx(expected, abs=1e-3)


def test_runs_that_give_no_forecast_are_told():
    model = cc.parse(STILL + "param b in 0 to 9\nobserve y ~ poisson(20 - b*t)\nfit b")
    with pytest.warns(cc.CompartmentcWarning, match="W494.*no valid poisson"):
        model.predict(pd.DataFrame({"t": [1, 2], "y": [18, 17]}), seed=1, steps=40)


@pytest.mark.parametrize(
    ("text", "options", "code"),
    [
        (LINE.replace("b*t", "b"), {}, "E490"),
        (LINE.replace("a + b*t", "a + tanh(b), 9").replace("a = 1", "a in 0 to 9"), {}, "E490"),
        (LINE, {"priors": True}, "E480"),
        (LINE, {"holdout": 4}, "E481"),
        (LINE, {"holdout": 6}, "E492"),
        (LINE, {"holdout": -1}, "E692"),
        (LINE, {"until": 3}, "E493"),
        (LINE, {"until": 1e9}, "E493"),
        (LINE, {"times": [0, 7]}, "E493"),
    ],
)
def test_refusals(text, options, code):
    with pytest.raises(cc.InputError, match=code):
        cc.parse(text).predict(DATA, seed=1, steps=40, **options)


def test_the_command_gives_scores_bands_and_a_picture(tmp_path):
    model, data, picture = tmp_path / "m.cm", tmp_path / "d.csv", tmp_path / "p.svg"
    model.write_text(LINE.replace("b = 1", "b = 1 ~ normal(0, 1)"))
    DATA.to_csv(data, index=False)
    options = "--holdout", 1, "--steps", 40, "--quantiles", "0.1,0.9", "--json", "--plot", picture
    result = run_command("predict", model, data, "--seed", 1, *options)

    assert result.json()["bands"]["observed"] == DATA.y.tolist()
    assert list(result.json()["bands"])[-2:] == ["new_q10", "new_q90"]
    assert list(result.json()["scores"]["y"]) == ["model", "naive"]
    assert "a fit ignores the prior of b" in result.err
    assert "held out" in picture.read_text()
