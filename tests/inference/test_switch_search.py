"""Fits of switch times and levels, in which the likelihood is rough or flat."""

from pathlib import Path

import change_points
import numpy as np
import pandas as pd
import pytest
from sample_sizes import sample_size
from scipy import stats

import compartmentc as cc
from compartmentc.inference import window_search
from compartmentc.language import parse
from compartmentc.model.dependencies import pulse_parameters, switch_parameters

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

CASES = Path(__file__).parents[1] / "cases" / "fitting"
T = np.arange(1.0, 61)
DECAY = "time 0 to 60 unit day\ninit I = 5000\nI -> R : g*I\nparam g = 0.1 in 0 to 1\n"


def fit_case(name):
    return cc.load(CASES / f"{name}.cm").fit(CASES / f"{name}.csv")


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.slow
def test_two_change_points_are_found():
    result = fit_case("changepoints")
    assert result.loglik == pytest.approx(-472.4, abs=0.05)
    times = [result.estimates[name] for name in ("t1", "t2")]
    assert times == pytest.approx([30.36, 70.27], abs=0.005)
    assert result.converged and not result.warnings


@pytest.mark.slow
def test_a_change_in_reporting_is_placed_between_two_rows():
    result = fit_case("reporting_change")
    assert result.loglik == pytest.approx(-180.05, abs=0.005)
    assert result.estimates["T"] == pytest.approx(20.5)
    assert result.intervals["T"] == pytest.approx((20, 21), abs=0.01)
    assert not result.warnings


def test_a_curved_ridge_is_named_by_what_holds_all_along_it():
    assert "the data fix g*(r - 1) (about 0.15" in fit_case("curved_ridge").summary()


def test_a_run_that_was_cut_short_is_no_rival():
    assert "W442" not in codes(fit_case("false_rival"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [*change_points.KINDS[: sample_size(4, None)], *change_points.WINDOWS]
)
def test_random_change_points_reach_the_likelihood_of_the_truth(kind):
    count, missed = sample_size(1, 20), []
    for seed in range(count):
        case = kind(np.random.default_rng(seed))
        if cc.parse(case.model).fit(case.data).loglik < case.loglik - 1e-3:
            missed.append(seed)
    print(f"\n{kind.__name__}: {count - len(missed)} of {count}")
    assert len(missed) <= count // 20, missed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "interval"),
    [
        ("param T = 5\nlet share = r if t >= T else 1", (41, 42)),
        ("param T = 5\nlet late = t - T\nlet share = r if late > 0 else 1", (41, 42)),
        ("param T = 5, U = T + 7\nlet share = 1 if not (t > U) else r", (34, 35)),
        ("param T = 1 unit week\nlet share = 1 if t < T else r", (41 / 7, 6)),
        ("param T = 31 in 31 to 60\nlet share = 1 + (r - 1)*floor(t/T)", (41, 42)),
        ("param T = 5\nvariable on\non' = 1\nlet share = r if on > T else 1", (41, 42)),
        (
            "index k = a, b\nparam T[k] = 5\nlet share = r if t > T[b] else 1",
            (41, 42),
        ),
        ("param T = 5\nat T: -> on : 1\nlet share = 1 + (r - 1)*on", (41, 42)),
    ],
)
def test_the_spelling_of_a_jump_does_not_matter(lines, interval):
    name = "T[b]" if "index" in lines else "T"
    model = DECAY + f"param r = 0.9 in 0 to 1\n{lines}\nobserve y ~ normal(share*I, 5)"
    data = pd.DataFrame({"t": T, "y": 5000 * np.exp(-0.03 * T) * np.where(T > 41.5, 0.5, 1)})
    result = cc.parse(model).fit(data, free=["g", "r", name])

    assert result.loglik == pytest.approx(len(T) * stats.norm.logpdf(0, scale=5), abs=1e-3)
    assert result.intervals[name] == pytest.approx(interval, abs=0.01)
    assert not result.warnings


@pytest.mark.parametrize("late", ["max(0, t - T)", "(t - min(t, T))", "(abs(t - T) + t - T)/2"])
def test_the_spelling_of_a_kink_does_not_matter(late):
    model = DECAY + f"param T = 100, h = 0.1\nobserve y ~ normal(I*exp(-h*{late}), 5)"
    data = pd.DataFrame({"t": T, "y": 5000 * np.exp(-0.03 * T - 0.2 * np.maximum(T - 52.3, 0))})
    result = cc.parse(model).fit(data, free="g,h,T")
    assert list(result.estimates.values()) == pytest.approx([0.03, 0.2, 52.3], rel=1e-5)


def fit_dip(lines, free):
    """Of 400 rows, those at 316 and 317 are halved."""
    t = np.arange(1.0, 401)
    model = f"time 0 to 400 unit day\ninit I = 100\nI -> R : 0.001*I\nparam c in 0 to 1\n{lines}"
    data = pd.DataFrame({"t": t, "y": 100 * np.exp(-t / 1000) / (1 + np.isin(t, [316, 317]))})
    result = cc.parse(f"{model}\nobserve y ~ normal(share*I, 2)").fit(data, free=free)
    return result, len(t) * stats.norm.logpdf(0, scale=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "intervals"),
    [
        ("param T, D\nlet share = c if T <= t < T + D else 1", {"T": (315, 316), "D": (1, 3)}),
        (
            "param T\nparam D unit week\nlet share = c if T <= t < T + D else 1",
            {"T": (315, 316), "D": (1 / 7, 3 / 7)},
        ),
        (
            "param U, T\nlet share = 1 if t < T else c if t < U else 1",
            {"T": (315, 316), "U": (317, 318)},
        ),
        ("param T\nlet share = c if T <= t < T + 2 else 1", {"T": (315, 316)}),
    ],
)
def test_a_window_of_two_rows_is_found_with_all_values_that_take_them_in(lines, intervals):
    result, exact = fit_dip(lines, ["c", *intervals])
    assert result.loglik == pytest.approx(exact, abs=1e-3)
    for name, interval in intervals.items():
        assert result.intervals[name] == pytest.approx(interval, abs=0.02)
    assert not result.warnings


def test_a_window_that_was_not_tried_at_every_row_is_reported(monkeypatch):
    monkeypatch.setattr(window_search, "_MAX_TRIALS", 100)
    result, _ = fit_dip("param T\nlet share = c if T <= t < T + 2 else 1", "c, T")
    assert "W458" in codes(result)


@pytest.mark.parametrize(
    ("formula", "centres", "widths"),
    [
        ("exp(-((t - T)/d)^2)", {"T"}, {"d"}),
        ("d/(1 + (T - t)^2)", {"T"}, set()),
        ("tanh(t - T) - tanh(t - T - d)", {"T"}, {"d"}),
        ("1/(1 + exp((T - t)/d))", set(), set()),
        ("sin((t - T)/d)^2", set(), set()),
    ],
)
def test_a_pulse_is_told_from_a_step_or_a_wave(formula, centres, widths):
    spec = parse(DECAY + f"param T, d\nobserve y ~ normal(I*({formula}))")
    assert pulse_parameters(spec) == (centres, widths)


def test_a_switch_that_changes_nothing_is_undetermined():
    model = DECAY + "param T = 9 in 0 to 60\nobserve y ~ normal((1.0001 if t < T else 1)*I, 5)"
    data = pd.DataFrame({"t": T, "y": 5000 * np.exp(-0.03 * T)})
    result = cc.parse(model).fit(data, free="g,T")
    assert result.intervals["T"] == (0, 60) and "W444" in codes(result)


def test_a_switch_on_a_grid_is_not_called_undetermined():
    model = DECAY + "param T = 9\nobserve y ~ normal((1 if t < T else 0.5)*I, 5)"
    data = pd.DataFrame({"t": T, "y": 5000 * np.exp(-0.1 * T) * np.where(T > 20.5, 0.5, 1)})
    result = cc.parse(model).fit(data, grid={"T": "0.5:40.5:1.0"})
    assert result.estimates["T"] == 20.5
    assert "W459" in codes(result) and "W444" not in codes(result)


def test_refits_move_a_switch_past_rows():
    model = DECAY + "param T = 9 in 0 to 60\nobserve y ~ normal(0 if t < T else 2, 1)\nfit T"
    result = cc.parse(model).fit(pd.DataFrame({"t": T, "y": np.where(T > 30.5, 2.0, 0.0)}))
    with pytest.warns(cc.CompartmentcWarning, match="W472"):
        refits = result.refit(400, seed=1, measures=[], columns=[])

    # The estimate is where a random walk of log-likelihood ratios, N(-2, 4), is highest.
    walks = np.random.default_rng(0).normal(-2, 2, (100_000, 2, 29)).cumsum(axis=2)
    share = np.mean(walks.max(axis=(1, 2)) > 0)
    assert np.mean(np.abs(refits.draws["T"] - 30.5) > 0.5) == pytest.approx(share, abs=0.07)


@pytest.mark.parametrize(
    ("formula", "times"),
    [
        ("1 if t - T > 0 else d", {"T"}),
        ("min(1, max(0, (t - T)/d))", {"T"}),
        ("min(t, T)/d", {"T"}),
        ("abs(T - t)*d", {"T"}),
        ("1 if t - d > 30 + T else 0", set()),
        ("mod(t, T) + floor(t - d)", set()),
    ],
)
def test_a_time_is_told_from_a_duration(formula, times):
    """Only a time is shown as a date, and sought among the times of the data."""
    spec = parse(DECAY + f"param T, d\nobserve y ~ normal(I*({formula}))")
    assert switch_parameters(spec).times == times


def test_a_stiff_model_says_that_its_switch_was_not_searched():
    lines = (
        "param T = 9\ninit A = 6\nA -> B : 1e8*(A - B)\nobserve y ~ poisson(I if t < T else I/2)"
    )
    result = cc.parse(DECAY + lines).fit(pd.DataFrame({"t": [5, 9], "y": [3033, 2033]}), free="T")
    assert codes(result)[:2] == ["W449", "W459"]
