import numpy as np
import pandas as pd
import pytest
from commandline import run_command
from scipy import special, stats

import compartmentc as cc

# Short runs keep the tests quick, and are rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

STILL = "time 0 to 20\ncompartment X\ninit X = 1\nX -> : 0*X\n"
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
COUNTS = pd.DataFrame({"t": [1, 2, 3, 4], "y": [3, 0, 2, 1]})
RATE = STILL + "param a ~ gamma(2, 0.5)\nobserve y ~ poisson(a)\nfit a\nmeasure twice = 2*a"

SCHOOL = """
time 1978-01-21 to 1978-02-10 unit day
param beta in 0 to inf ~ normal(2, 1)
param gamma in 0 to inf ~ normal(0.4, 0.5)
param phi_inv ~ exponential(5)
init S = 762
init I = 1
S -> I : beta*S*I/763
I -> R : gamma*I
observe in_bed ~ negbin(I, 1/phi_inv)
fit beta, gamma, phi_inv
"""


def sample(text, data=COUNTS, **options):
    return cc.parse(text).sample(data, **{"seed": 1, "steps": 200, "measures": [], **options})


def codes(result):
    return [each.code for each in (*result.notes, *result.warnings)]


def assert_follows(draws, cdf):
    assert cdf(np.quantile(draws, LEVELS)) == pytest.approx(LEVELS, abs=0.03)
    assert cdf(np.quantile(draws, [0.025, 0.975])) == pytest.approx([0.025, 0.975], abs=0.01)


def test_a_gamma_prior_and_poisson_counts_give_a_gamma_posterior():
    posterior = sample(RATE, steps=None, measures=None)
    exact = stats.gamma(2 + 6, scale=1 / (0.5 + 4))

    assert posterior.converged
    assert codes(posterior) == []
    assert_follows(posterior["a"], exact.cdf)
    np.testing.assert_allclose(posterior["twice"], 2 * posterior.draws["a"])
    row = posterior.to_dict()["parameters"]["a"]
    assert row["mean"] == pytest.approx(exact.mean(), abs=4 * exact.std() / row["ess_bulk"] ** 0.5)
    assert row["sd"] == pytest.approx(exact.std(), rel=0.03)


def test_a_prior_is_cut_at_the_bounds():
    posterior = sample(RATE.replace("param a", "param a in 1.5 to 2.5"))
    whole = stats.gamma(8, scale=1 / 4.5).cdf
    assert_follows(posterior["a"], lambda x: (whole(x) - whole(1.5)) / (whole(2.5) - whole(1.5)))


def test_no_prior_and_an_omitted_sd_give_students_t():
    posterior = sample(STILL + "param a in -100 to 100\nobserve y ~ normal(a)\nfit a")
    assert_follows(posterior["a"], stats.t(3, COUNTS.y.mean(), COUNTS.y.sem()).cdf)
    assert "a ~ uniform(-100, 100), 1/sd for the omitted sd of y" in posterior.notes[0].message


def test_rival_modes_get_their_true_weights():
    text = STILL + "param a = 1 ~ normal(0.5, 1)\nobserve y ~ normal(a^2, 0.05)\nfit a"
    posterior = sample(text, COUNTS.assign(y=4), steps=400)
    # The likelihood is the same at 2 and -2, so the prior decides.
    assert np.mean(posterior["a"] > 0) == pytest.approx(special.expit(2), abs=0.03)


@pytest.mark.slow
def test_a_curved_ridge_is_followed():
    text = "param a ~ lognormal(1, 1)\nparam b ~ lognormal(1, 1)\nfit a, b\n"
    posterior = sample(
        STILL + text + "observe y ~ lognormal(a*b, 0.01)", COUNTS.assign(y=4), steps=400
    )
    assert_follows(np.log(posterior["a"] / posterior["b"]), stats.norm(0, 2**0.5).cdf)


@pytest.mark.slow
def test_the_boarding_school_has_the_published_posterior(outside_data, tmp_path):
    """Grinsztajn et al. give beta 1.73, gamma 0.54 and R0 3.2 (2.7 to 3.8)."""
    (tmp_path / "school.cm").write_text(SCHOOL)
    data = outside_data / "boarding_school_1978.csv"
    options = "--seed", 1, "--steps", 300, "--json"
    found = run_command("sample", tmp_path / "school.cm", data, *options).json()

    assert min(each["ess_tail"] for each in found["parameters"].values()) > 2000
    means = [found["parameters"][name]["mean"] for name in ("beta", "gamma")]
    assert means == pytest.approx([1.73, 0.54], abs=0.01)
    r0 = found["measures"]["R0"]
    # Half of the last published digit, and 0.03 for the error of two samplers.
    assert [r0["q2.5"], r0["mean"], r0["q97.5"]] == pytest.approx([2.7, 3.2, 3.8], abs=0.08)


def test_the_seed_fixes_the_draws_and_a_short_run_is_warned_of():
    with pytest.warns(cc.CompartmentcWarning, match="W485.*has not converged"):
        first, again, other = (sample(RATE, seed=seed, steps=40) for seed in (1, 1, 2))
    assert first.draws.equals(again.draws)
    assert not first.draws.equals(other.draws)
    assert not first.converged
    assert "W485" in first.summary()


def test_stratified_draws_feed_an_ensemble():
    model = cc.parse(
        "time 0 to 4\nindex g = a, b\ncompartment X[g]\nparam k[g] in 0 to 2\ninit X[g] = 100\n"
        "X[g] -> : k[g]*X[g]\nobserve y[g] ~ poisson(X[g])\nfit k"
    )
    data = pd.DataFrame({"t": [1, 2], "y[a]": [61, 37], "y[b]": [37, 14]})
    posterior = model.sample(data, seed=1, steps=40, draws=100)
    last = model.ensemble(posterior.draws)["X[b]"][:, -1]
    np.testing.assert_allclose(last, 100 * np.exp(-4 * posterior["k[b]"]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lines", "values", "code"),
    [
        ("param a in 0 to 2\nobserve y ~ normal(a, 100)", [3, 0, 2, 1], "W486"),
        ("param a ~ gamma(2, 0.1)\nobserve y ~ poisson(a)", [90, 0, 50, 1], "W446"),
        ("param a ~ normal(0, 1)\nX -> : a\nobserve y ~ normal(X, 9)", [3, 0, 2, 1], "W487"),
        ("param a ~ normal(0, 1)\nobserve y ~ normal(a, 1)", np.arange(-10, 10) / 5, "W457"),
        (
            "param a ~ normal(0, 1)\nobserve y ~ normal(a, 9)\nmeasure m = first_time(t > 40*a)",
            [3, 0, 2, 1],
            "W488",
        ),
    ],
)
def test_doubts_are_told(lines, values, code):
    data = pd.DataFrame({"t": 1 + np.arange(len(values)), "y": values})
    assert code in codes(sample(f"{STILL}{lines}\nfit a", data, steps=40, draws=100, measures=None))


@pytest.mark.parametrize(
    ("lines", "options", "code"),
    [
        ("param a = 1 in 0 to inf\nobserve y ~ poisson(a)", {}, "E480"),
        ("param a = 1\nobserve y ~ poisson(X)", {"free": "X"}, "E480"),
        ("param a in 0 to 9\nobserve y ~ normal(a)", {"data": COUNTS.assign(y=2)}, "E481"),
        ("index g = 1 to 41\nparam a[g] in 0 to 1\nobserve y ~ poisson(sum(a))", {}, "E482"),
        ("param a in 0 to 9\nobserve y ~ poisson(a)", {"steps": 3}, "E692"),
        ("param a in 0 to 9\nobserve y ~ poisson(a)", {"measures": "none"}, "E801"),
    ],
)
def test_refusals(lines, options, code):
    with pytest.raises(cc.InputError, match=code):
        sample(f"{STILL}{lines}\nfit a", **options)


def test_the_command_writes_draws_and_a_picture(tmp_path):
    model, data, picture = tmp_path / "m.cm", tmp_path / "d.csv", tmp_path / "p.svg"
    model.write_text(RATE)
    COUNTS.to_csv(data, index=False)
    options = "--each", "--steps", 40, "--draws", 100, "--plot", picture
    rows = run_command("sample", model, data, "--seed", 1, *options).rows()
    assert (len(rows), list(rows[0])) == (100, ["a", "twice"])
    assert "has not converged" in picture.read_text()
