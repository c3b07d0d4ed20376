"""Profile intervals and the delta method, against closed forms and independent computations."""

from importlib import resources

import numpy as np
import pandas as pd
import pytest
from commandline import run_command
from scipy import optimize, stats

import compartmentc as cc
from compartmentc.language import bundled

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

RUSSIA = str(resources.files("compartmentc.models") / "russia_hiv_2008_2017.csv")
DECAY = "time 0 to 30\ninit I = 1000\nI -> R : gamma*I\n"
T = np.arange(1.0, 21)
COUNTS = np.random.default_rng(1).poisson(30 * np.exp(-0.1 * T))
CUTOFF = stats.chi2.ppf(0.95, 1) / 2


def fitted(lines, y=COUNTS, **options):
    return cc.parse(DECAY + lines).fit(pd.DataFrame({"t": T, "y": y}), **options)


def codes(result):
    return [warning.code for warning in result.warnings]


def crossings(loglik, low, high):
    top = optimize.minimize_scalar(
        lambda x: -loglik(x), bounds=(low, high), options={"xatol": 1e-10}
    )
    return [
        optimize.brentq(lambda x: loglik(x) + top.fun + CUTOFF, top.x, end) for end in (low, high)
    ]


def poisson(mean):
    return stats.poisson.logpmf(COUNTS, mean).sum()


@pytest.mark.parametrize(("free", "end"), [("beta,gamma", 0.472799), ("beta,gamma,I0", 0.620125)])
def test_the_russian_range_of_gamma(free, end):
    text = bundled.text("hiv_russia").replace("0.1 to 3", "0 to 3").replace("0.05 to 1", "0 to 1")
    result = cc.parse(text).fit(RUSSIA, free=free, profile="gamma")
    assert result.intervals["gamma"] == pytest.approx((0, end), abs=1e-6)
    assert result.to_dict()["profiles"]["gamma"]["ends"] == ["bound", "data"]
    assert "R0 is infinite" in result.measures["R0"].remark


def test_the_russian_valley():
    result = cc.load("hiv_russia").fit(RUSSIA)
    assert [each.interval for each in result.measures.values()] == [None] * 3
    assert "gamma is on its bound" in result.measures["R0"].remark

    result = result.profile(["gamma", "peak_size"])
    gamma, peak = result.profiles["gamma"], result.profiles["peak_size"]
    rates, sse = [0.1, 0.2, 0.39], np.array([7.486069e-8, 8.108998e-8, 1.035013e-7])
    falls = 5 * np.log(sse / 7.286734e-8)

    def between(numbers):
        return np.polynomial.Polynomial.fit(gamma.values, numbers, 8)(rates)

    assert between(gamma._points[:, 0]) == pytest.approx(
        [0.1826207, 0.2836034, 0.4762881], abs=1e-6
    )
    assert between(gamma.falls) == pytest.approx(falls, abs=1e-4)
    # The forecast peaks at gamma = 0.6, which is outside, and at 0.39 and 0.05, which are inside.
    assert 0.01165038 < peak._low.value < 0.02000580
    assert peak._high.value > 0.2553155
    assert peak.remark == "upper end: with gamma on its bound"


def test_estimates_and_measures_match_a_direct_profile():
    lines = "measure left = rho*final(I)\nmeasure life = 1/gamma\nobserve y ~ poisson(rho*I)"
    result = fitted(lines, free="gamma,rho", profile=True)

    def with_rate(gamma):
        return poisson(COUNTS.sum() * np.exp(-gamma * T) / np.exp(-gamma * T).sum())

    def with_left(left):
        return -optimize.minimize_scalar(
            lambda gamma: -poisson(left * np.exp(gamma * (30 - T))), bounds=(0, 0.3), tol=None
        ).fun

    low, high = crossings(with_rate, 0.01, 0.3)
    assert result.intervals["gamma"] == pytest.approx((low, high), rel=1e-6)
    assert result.measures["life"].interval == pytest.approx((1 / high, 1 / low), rel=1e-5)
    assert result.measures["left"].interval == pytest.approx(crossings(with_left, 0.1, 9), rel=1e-4)
    assert not result.warnings


def test_a_linear_model_has_the_intervals_of_regression():
    y = 2 + 0.5 * T + np.random.default_rng(2).normal(size=len(T))
    lines = "param gamma = 1\nparam a\nparam b\nmeasure far = a + 40*b\nobserve y ~ normal(a + b*t)"
    result, line = fitted(lines, y, free="a,b"), stats.linregress(T - 40, y)
    reach = stats.t.ppf(0.975, len(T) - 2) * np.array([-1, 1])
    for each in (result, result.profile()):
        assert each.intervals["b"] == pytest.approx(line.slope + reach * line.stderr, rel=1e-5)
        far = line.intercept + reach * line.intercept_stderr
        assert each.measures["far"].interval == pytest.approx(far, rel=1e-5)


@pytest.mark.slow
def test_on_an_exact_ridge_only_the_product_has_an_interval():
    lines = "measure seen = rho*value_at(I, 0)\nmeasure left = final(I)\nobserve y ~ poisson(rho*I)"
    result = fitted(lines, free="gamma,rho,I")
    alone = fitted("observe y ~ poisson(I)", free="gamma,I")
    assert result.measures["seen"].se == pytest.approx(alone.standard_errors["I"], rel=1e-4)
    assert result.measures["left"].remark == "the data do not determine it"

    result = result.profile("rho,seen")
    assert result.measures["seen"].interval == pytest.approx(alone.profile().intervals["I"], 1e-4)
    assert result.intervals["rho"] == (0, np.inf)
    assert result.to_dict()["intervals"]["rho"] == [0, None]
    assert "upper end: none, as far as" in result.summary()
    (warning,) = (x for x in result.warnings if x.code == "W456")
    assert "no upper confidence limit for rho" in warning.message


def test_a_size_that_has_run_off_to_infinity_still_has_a_lower_end():
    y = np.round(300 * np.exp(-0.1 * T))
    result = fitted("observe y ~ negbin(0.3*I, k)", y, free="k", params={"gamma": 0.1})
    mean = 300 * np.exp(-0.1 * T)
    lowest = stats.poisson.logpmf(y, mean).sum() - CUTOFF
    low = optimize.brentq(
        lambda k: stats.nbinom.logpmf(y, k, k / (k + mean)).sum() - lowest, 1, 1e5
    )
    assert result.profile().intervals["k"] == pytest.approx((low, np.inf), rel=1e-3)


def test_a_size_that_has_run_off_comes_back_for_a_worse_curve():
    times, y = np.array([10.0, 20.0]), np.array([365, 137])
    model = cc.parse(DECAY + "param gamma = 0.1\nparam k = 1e9\nobserve y ~ negbin(I, k)")
    result = model.fit(pd.DataFrame({"t": times, "y": y}), free="gamma,k", starts=1)
    sizes = np.geomspace(1, 1e8, 20_000)[:, None]

    def with_rate(gamma):
        chances = sizes / (sizes + 1000 * np.exp(-gamma * times))
        return stats.nbinom.logpmf(y, sizes, chances).sum(axis=1).max()

    expected = crossings(with_rate, 0.05, 0.2)
    assert result.profile("gamma").intervals["gamma"] == pytest.approx(expected, rel=1e-4)


def test_the_delta_method_withholds_what_bends_and_what_is_constant():
    lines = "measure bent = (gamma - 0.1)^2\nmeasure first = value_at(I, 0)\n"
    lines += "measure never = first_time(I > 2000)\nobserve y ~ poisson(0.03*I)"
    measures = fitted(lines, free="gamma").to_dict()["measures"]
    assert [each["interval"] for each in measures.values()] == [None] * 3
    assert "far from linear" in measures["bent"]["remark"]
    assert "does not change" in measures["first"]["remark"]
    assert measures["never"]["estimate"] is None


def test_a_baseline_has_the_estimates_too():
    lines = "param gamma = 0.5\nparam u = 1\nscenario more: u = 3\nmeasure rate = u*gamma\n"
    lines += "measure extra = rate - baseline(rate)\nobserve y ~ poisson(0.03*I)"
    result = fitted(lines, free="gamma", scenario="more")
    assert result.measures["extra"].interval == pytest.approx(
        2 * np.array(result.intervals["gamma"])
    )


def test_an_interval_reaches_over_a_rival_optimum():
    lines = "param gamma = 1\nparam w in 0 to 5\nobserve y ~ normal((w - 2)^2, 0.1)"
    result = fitted(lines, np.ones(len(T)), free="w", profile=True)
    reach = np.sqrt(1 + 0.1 * stats.norm.ppf(0.975) / np.sqrt(len(T)))
    assert result.intervals["w"] == pytest.approx((2 - reach, 2 + reach), rel=1e-6)
    assert "in between fit poorly" in result.profiles["w"].remark


WAVY = "param gamma = 1\nparam w = 7 in 0 to 9\nobserve y ~ normal(w*w/50 + 0.3*cos(4*w) + 1, 2)"


def test_a_better_optimum_is_taken_and_reported():
    first = fitted(WAVY, np.zeros(len(T)), free="w", starts=1)
    grid = np.linspace(0, 9, 900_001)
    best = grid[np.argmin(grid**2 / 50 + 0.3 * np.cos(4 * grid))]
    assert first.estimates["w"] > 5
    with pytest.warns(cc.CompartmentcWarning, match="W455"):
        assert first.profile().estimates["w"] == pytest.approx(best, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"profile": "gama"}, "E451"),
        ({"profile": "R0"}, "E451"),
        ({"profile": []}, "E452"),
        ({"profile": True, "grid": {"gamma": [0.1, 0.2]}}, "E454"),
        ({"starts": 5, "grid": {"gamma": [0.1, 0.2]}}, "E454"),
        ({"starts": 0}, "E692"),
    ],
)
def test_refusals(options, code):
    with pytest.raises(cc.InputError, match=code):
        fitted("observe y ~ poisson(0.03*I)", free="gamma", **options)


def test_least_squares_needs_a_value_to_spare():
    model = cc.parse(DECAY + "observe y ~ normal(I)\nfit gamma")
    with pytest.raises(cc.InputError, match="E453"):
        model.fit(pd.DataFrame({"t": [1], "y": [900]}), profile=True)


def test_the_command_draws_both_pictures(tmp_path):
    pictures = "--plot-profiles", str(tmp_path / "a.svg"), "--plot-residuals"
    command = "fit", "hiv_russia", RUSSIA, "--profile-of", "gamma", *pictures
    assert "one file" in run_command(*command, str(tmp_path / "a.svg")).err
    assert "lower end: the bound" in run_command(*command, str(tmp_path / "b.svg")).out
    assert "at a bound" in (tmp_path / "a.svg").read_text("utf-8")
    assert "quantile residual" in (tmp_path / "b.svg").read_text("utf-8")
