import re
import tracemalloc

import numpy as np
import pytest
from commandline import run_command
from scipy import stats

import compartmentc as cc

DECAY = """
time 0 to 10 step 5 unit day
compartment I
param gamma = 1.4 unit 1/week ~ uniform(0.7, 2.1)
param extra = 0 in 0 to 1 unit 1/day
init I = 1000
I -> : (gamma + extra)*I
measure left = final(I)
measure averted = baseline(left) - left
scenario treat: extra = 0.1
scenario known: gamma = 1
"""
PRIORS = """
time 0 to 1
index age = child, adult
compartment I
param a = 1 ~ lognormal(2, 0.5)
param b = 1 ~ gamma(3, 2)
param c = 1 in 0 to 2 ~ normal(0, 1)
param d[age] = 0.5 ~ beta(2, 5)
param e = 1 ~ exponential(4)
param f = 1 in 0 to 2
I -> : a*b*c*sum(d)*e*f*I
"""
DISTRIBUTIONS = {
    "a": stats.lognorm(0.5, scale=2),
    "b": stats.gamma(3, scale=0.5),
    "c": stats.truncnorm(0, 2),
    "d[child]": stats.beta(2, 5),
    "d[adult]": stats.beta(2, 5),
    "e": stats.expon(scale=0.25),
}


@pytest.fixture(scope="module")
def decay():
    return cc.parse(DECAY)


@pytest.mark.parametrize("design", ["lhs", "sobol"])
def test_each_equally_likely_slice_of_a_prior_gets_one_draw(design, caplog):
    draws = cc.parse(PRIORS).draw(256, design=design, seed=1)
    assert list(draws) == list(DISTRIBUTIONS)
    for name, distribution in DISTRIBUTIONS.items():
        assert sorted((256 * distribution.cdf(draws[name])).astype(int)) == list(range(256))
    assert np.abs(draws.corr("spearman").to_numpy() - np.eye(6)).max() < 0.2
    assert "and not f" in caplog.text


def test_a_sobol_sequence_goes_on_from_block_to_block(decay):
    draws = decay.draw(2**16, vary="extra", design="sobol", seed=1)
    assert len(set((draws["extra"] * 2**16).astype(int))) == 2**16


def test_what_is_set_or_derived_is_not_drawn():
    priors = cc.parse(PRIORS)
    assert list(priors.draw(2, {"a": 1, "d[child]": 0.1}, seed=1)) == ["b", "c", "d[adult]", "e"]
    derived = cc.parse("param D = 5 in 1 to 9\nparam g = 1/D in 0 to 1\nI -> R : g*I")
    assert list(derived.draw(2, seed=1)) == ["D"]


@pytest.mark.parametrize("design", ["lhs", "sobol", "random"])
def test_bands_and_measures_match_a_closed_form(decay, design):
    spread = decay.uncertainty(runs=30_000, design=design, seed=3, measures="left")
    band, left = spread["I"], spread["left"]
    rates = 0.3 - 0.2 * np.array(band.levels)
    exact = 1000 * np.exp(-np.outer(rates, [0, 5, 10]))
    assert (np.abs(band.quantiles - exact) <= 4 * band.quantile_errors).all()
    assert (np.abs(left.quantiles - exact[:, 2]) < 4 * left.quantile_errors).all()
    assert abs(left.mean - 500 * (np.exp(-1) - np.exp(-3))) < 4 * left.mean_error < 2.2


def test_the_draws_are_those_that_were_summarised(decay):
    values = decay.measure(draws=decay.draw(500, seed=4), measures="left")["left"]
    left = decay.uncertainty(runs=500, seed=4, measures="left")["left"]
    assert (left.min, left.mean, left.max) == pytest.approx(
        (min(values), values.mean(), max(values))
    )


@pytest.mark.slow
def test_a_seed_fixes_the_result_whatever_the_threads():
    model, vary = cc.load("sir"), {"beta": (0.2, 0.6), "I": (1, 10)}
    one, three, other = (
        model.uncertainty(vary=vary, runs=20_000, seed=seed, threads=threads, times=[20, 40])
        for seed, threads in [(5, 1), (5, 3), (6, 3)]
    )
    assert one.to_dict() == three.to_dict()
    assert one["peak_size"].mean != other["peak_size"].mean


def test_an_unseeded_run_tells_its_seed():
    command = "uncertainty", "sir", "--vary", "beta=0.2:0.6", "--runs", 50
    first = run_command(*command)
    seed = re.search(r"the seed is (\d+)", first.err)[1]
    assert run_command(*command, "--seed", seed).rows() == first.rows()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_runs(decay):
    def peak(runs):
        tracemalloc.start()
        decay.uncertainty(runs=runs, seed=1, measures=[], until=1, threads=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    peak(100)
    assert peak(1_000_000) < 1.1 * peak(100_000)


def test_a_paired_baseline_shares_the_draw(decay):
    left = 1000 * np.exp(-decay.draw(200, seed=7)["gamma"] * 10 / 7)
    paired = decay.uncertainty(runs=200, seed=7, scenario="treat", paired=True)
    assert paired["averted"].min == pytest.approx(left.min() * (1 - np.exp(-1)))
    with pytest.warns(cc.CompartmentcWarning, match="W695"):
        plain = decay.uncertainty(runs=200, seed=7, scenario="treat")
    assert plain["averted"].min == pytest.approx(1000 * np.exp(-2) - left.max() * np.exp(-1))


@pytest.mark.filterwarnings("ignore:.*W303")
def test_failed_runs_are_counted_and_left_out():
    model = cc.parse("time 0 to 10\nparam v in 0 to 40\ninit S = 300\nS -> V : v")
    with pytest.warns(cc.CompartmentcWarning, match="50 of 200 runs failed"):
        spread = model.uncertainty(runs=200, seed=1)
    assert spread["V"].mean[-1] == pytest.approx(150, abs=1)


def test_an_endless_model_measures_each_run_to_its_end():
    text = "time 0 to inf\nparam g in 0.1 to 1\ninit I = 1\nI -> R : g*I\n"
    model = cc.parse(text + "measure days = final(cumulative(I))")
    days = model.uncertainty(runs=100, seed=1)["days"]
    assert days.max == pytest.approx(1 / model.draw(100, seed=1)["g"].min(), rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ({"runs": 0}, "E692"),
        ({"runs": 1e12}, "E692"),
        ({"seed": -1}, "E686"),
        ({"design": "grid"}, "E504"),
        ({"quantiles": [97.5]}, "E691"),
        ({"vary": "gama"}, "E601"),
        ({"vary": "I"}, "E687"),
        ({"vary": []}, "E687"),
        ({"vary": {"extra": (0, 2)}}, "E604"),
        ({"vary": {"extra": (0.5, 0.1)}}, "E841"),
        ({"vary": "gamma", "params": {"gamma": 1}}, "E693"),
        ({"vary": "gamma", "scenario": "known"}, "E693"),
        ({"scenario": "known"}, "E687"),
        ({"measures": [], "columns": []}, "E504"),
        ({"times": np.linspace(0, 1, 500_000)}, "E690"),
    ],
)
def test_wrong_arguments_are_refused(decay, arguments, code):
    with pytest.raises(cc.InputError, match=code):
        decay.uncertainty(**{"seed": 1, "measures": "left"} | arguments)


@pytest.mark.slow
def test_the_command_gives_bands_json_and_a_picture(tmp_path):
    command = "uncertainty", "seir_age", "--vary", "beta=0.03:0.04", "--runs", 64, "--seed", 1
    rows = run_command(*command, "--columns", "I[adult]", "--times", "0,30").rows()
    assert [(row["quantity"], row["t"]) for row in rows] == [("I[adult]", "0"), ("I[adult]", "30")]
    whole = run_command(*command, "--json", "--columns", "I", "--plot", tmp_path / "a.png").json()
    assert whole["varied"] == {"beta": "uniform(0.03, 0.04)"}
    assert whole["bands"]["I[adult]"]["q50"][30] == pytest.approx(float(rows[1]["q50"]))
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_r0_needs_no_time_line():
    model = cc.parse("S -> I : beta*S*I/N\nI -> R : gamma*I")
    spread = model.uncertainty(
        {"gamma": 0.1}, vary={"beta": (0.2, 0.4)}, measures="R0", runs=40, seed=1
    )
    assert spread["R0"].mean == pytest.approx(3, abs=0.01)
