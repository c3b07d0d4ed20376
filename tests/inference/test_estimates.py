import json

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit

T = np.arange(1.0, 31)
DESIGN = sm.add_constant(T)
SIR = """
time 0 to 100
init S = 999
init I = 1
infection: S -> I : beta*S*I/N
I -> R : gamma*I
"""
DECAY = "time 0 to 30\ninit I = 1000\nI -> R : gamma*I\n"
LINE = "time 0 to 30\ninit I = 1\nI -> R : I\n"


def sir(times, beta=0.3, gamma=0.1):
    def slopes(t, y):
        return [-beta * y[0] * y[1] / 1000, beta * y[0] * y[1] / 1000 - gamma * y[1]]

    return solve_ivp(slopes, (0, 100), [999, 1], "DOP853", times, rtol=1e-11, atol=1e-11).y


def codes(result):
    return [warning.code for warning in result.warnings]


def values(mapping):
    return list(mapping.values())


def test_least_squares_matches_curve_fit(fit_text):
    times = np.arange(5.0, 100, 5)
    data = sir(times)[1] + np.random.default_rng(0).normal(0, 8, len(times))
    best, covariance = curve_fit(lambda t, *x: sir(t, *x)[1], times, data, [0.3, 0.1])

    result = fit_text(SIR + "observe y ~ normal(I)\nfit beta, gamma", {"t": times, "y": data})

    errors = np.sqrt(np.diag(covariance))
    assert values(result.estimates) == pytest.approx(best, rel=1e-5)
    assert values(result.standard_errors) == pytest.approx(errors, rel=1e-3)
    # Student's t on 17 degrees of freedom.
    assert result.intervals["beta"][1] - best[0] == pytest.approx(2.1098 * errors[0], rel=2e-3)
    assert result.aic == pytest.approx(6 - 2 * result.loglik)
    assert result._mle.series[0].fitted == pytest.approx(sir(times, *best)[1], rel=1e-4)


def test_poisson_matches_a_glm(fit_text):
    counts = np.random.default_rng(1).poisson(np.exp(5 - 0.1 * T))
    glm = sm.GLM(counts, DESIGN, sm.families.Poisson()).fit()

    result = fit_text(LINE + "observe y ~ poisson(exp(a + b*t))\nfit a, b", {"t": T, "y": counts})

    assert values(result.estimates) == pytest.approx(glm.params, rel=1e-5)
    assert values(result.standard_errors) == pytest.approx(glm.bse, rel=1e-4)
    assert np.array(values(result.intervals)) == pytest.approx(glm.conf_int(), rel=1e-4)
    assert (result.loglik, result.aic, result.bic) == pytest.approx((glm.llf, glm.aic, glm.bic_llf))
    assert codes(result) == ["W445"]


def test_binomial_matches_a_glm(fit_text):
    counts = np.random.default_rng(2).binomial(80, 1 / (1 + np.exp(2 - 0.15 * T)))
    glm = sm.GLM(np.column_stack([counts, 80 - counts]), DESIGN, sm.families.Binomial()).fit()

    model = LINE + "observe y ~ binomial(80, 1/(1 + exp(-a - b*t)))\nfit a, b"
    result = fit_text(model, {"t": T, "y": counts})

    assert values(result.estimates) == pytest.approx(glm.params, rel=1e-5)
    assert values(result.standard_errors) == pytest.approx(glm.bse, rel=1e-4)
    assert result.loglik == pytest.approx(glm.llf)


def test_negbin_and_an_initial_value_match_a_regression(fit_text):
    mean = 1000 * np.exp(-0.1 * T)
    counts = np.random.default_rng(3).negative_binomial(5, 5 / (5 + mean))
    expected = sm.NegativeBinomial(counts, DESIGN).fit([6.9, -0.1, 0.2], method="newton", disp=0)
    level, slope, alpha = expected.params

    data = {"t": T, "y": counts}
    result = fit_text(DECAY + "observe y ~ negbin(I, k)", data, free="I, gamma, k")

    assert values(result.estimates) == pytest.approx([np.exp(level), -slope, 1 / alpha], rel=1e-4)
    assert result.loglik == pytest.approx(expected.llf)
    assert result.standard_errors["k"] == pytest.approx(expected.bse[2] / alpha**2, rel=0.01)
    assert not result.warnings
    assert "W446" in codes(fit_text(DECAY + "observe y ~ poisson(I)", data, free="I, gamma"))


def test_lognormal_is_a_regression_of_logarithms(fit_text):
    data = 1000 * np.exp(-0.1 * T + np.random.default_rng(4).normal(0, 0.2, len(T)))
    line = sm.OLS(np.log(data), DESIGN).fit()

    result = fit_text(DECAY + "observe y ~ lognormal(I)", {"t": T, "y": data}, free="gamma, I")
    assert result.estimates["gamma"] == pytest.approx(-line.params[1], rel=1e-5)
    assert result.standard_errors["gamma"] == pytest.approx(line.bse[1], rel=1e-4)

    stated = fit_text(DECAY + "observe y ~ lognormal(I, s)", {"t": T, "y": data}, free="gamma,I,s")
    assert stated.estimates["s"] == pytest.approx(np.sqrt(line.ssr / len(T)), rel=1e-4)
    assert stated.aic == pytest.approx(result.aic)


@pytest.mark.parametrize("measured", ["I", "incidence(infection)", "cumulative(infection)"])
def test_prevalence_incidence_and_running_totals_give_the_same_rate(fit_text, measured):
    S, I = sir(np.arange(101.0))
    data = {"I": I[1:], "incidence": -np.diff(S), "cumulative": 999 - S[1:]}[measured.split("(")[0]]
    model = SIR + f"observe y ~ normal({measured})\nfit beta, gamma"
    result = fit_text(model, {"t": np.arange(1, 101), "y": data})
    assert values(result.estimates) == pytest.approx([0.3, 0.1], rel=1e-6)
    assert not result.warnings


def test_a_running_total_fitted_as_incidence_draws_a_warning(fit_text):
    model = SIR + "let new = incidence(infection)\nobserve y ~ normal(new)\nfit beta, gamma"
    assert "W431" in codes(fit_text(model, {"t": T, "y": 999 - sir(T)[0]}))


@pytest.mark.parametrize("days", [[14, 21, 28], [14, 28]])
def test_a_count_covers_its_own_period_alone(fit_text, days):
    counts = {14: 249.99, 21: 124.14, 28: 61.65}
    data = {"t": days, "y": [counts[day] for day in days]}
    result = fit_text(DECAY + "observe y ~ normal(incidence(gamma*I, 7))\nfit gamma", data)
    assert result.estimates["gamma"] == pytest.approx(0.1, rel=1e-4)
    assert result._mle.series[0].fitted == pytest.approx(data["y"], abs=0.01)


def test_estimates_are_in_the_declared_unit(fit_text):
    model = """
        time 0 to 30 unit day
        param w = 3 unit 1/week
        init R = 1000
        R -> S : w*R
        observe y ~ normal(S, 1)
        fit w
    """
    result = fit_text(model, {"t": [7], "y": [632.12]})
    assert result.estimates["w"] == pytest.approx(1, rel=1e-5)
    assert result.standard_errors["w"] == pytest.approx(np.e / 1000, rel=1e-4)
    assert "1/week" in result.summary()


@pytest.mark.parametrize(
    "model",
    [
        "time 0 to 30\ninit I = 1000\nI -> R : gamma*I if t >= when else 0",
        "time 0 to 30 start when\ninit I = 1000\nI -> R : gamma*I",
    ],
)
def test_switch_and_start_times(fit_text, model):
    data = {"t": T, "y": 1000 * np.exp(-0.2 * np.maximum(T - 11.4, 0))}
    result = fit_text(model + "\nobserve y ~ normal(I)\nfit gamma, when", data)
    assert values(result.estimates) == pytest.approx([0.2, 11.4], rel=1e-6)
    assert codes(result) == (["W448"] if "start" in model else [])


@pytest.mark.parametrize(("mean", "named"), [("rho*c*I", "rho*c"), ("rho*I/c", "rho/c")])
def test_a_ridge_is_named(fit_text, mean, named):
    counts = np.random.default_rng(5).poisson(400 * np.exp(-0.1 * T))
    model = DECAY + f"observe y ~ poisson({mean})\nfit rho, c, gamma"
    result = fit_text(model, {"t": T, "y": counts})

    assert f"the data fix {named} (about 0.4" in result.summary()
    assert result.standard_errors["rho"] == np.inf and result.standard_errors["gamma"] < 0.01
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["intervals"]["c"][1] is None


def test_a_parameter_without_effect_is_reported(fit_text):
    model = DECAY + "R -> S : w*R\nobserve y ~ normal(I, 5)\nfit gamma, w"
    result = fit_text(model, {"t": T, "y": 1000 * np.exp(-0.1 * T)})
    assert [each.message for each in result.warnings] == ["the data do not determine w"]


def test_rival_optima_are_reported(fit_text):
    """Absorption and elimination can trade places, if the dose is unknown too."""
    model = "time 0 to 30\nA -> B : a*A\nB -> C : b*B\nobserve y ~ normal(B, 2)"
    data = {"t": T, "y": 1250 * (np.exp(-0.1 * T) - np.exp(-0.5 * T))}
    result = fit_text(model, data, free="a,b,A")
    assert sorted(values(result.estimates)[:2]) == pytest.approx([0.1, 0.5], rel=1e-4)
    assert codes(result) == ["W442"]
    assert fit_text(model, data, free="a,b,A").estimates == result.estimates


def test_a_search_stopped_by_failing_runs_is_reported(fit_text):
    model = "time 0 to 30\ninit I = 9\nI -> R : u\nobserve y ~ normal(R, 1)\nfit u"
    result = fit_text(model, {"t": T, "y": T})
    assert not result.converged and "W443" in codes(result)


def test_impossible_data_are_shown(refusal):
    error = refusal(DECAY + "observe y ~ poisson(R)\nfit gamma", "t,y\n0,4\n1,90\n")
    assert (error.code, error.place.line) == ("E445", 2)
    assert "y is 4 where the model has poisson(0)" in error.message


@pytest.mark.parametrize(
    ("law", "reason"),
    [
        ("student_t(0, I, 1)", "df has to be above 0"),
        ("student_t(-1, I, 1)", "df has to be above 0"),
        ("normal(I, 0)", "sd has to be above 0"),
        ("lognormal(-I)", "median has to be 0 or more"),
        ("poisson(-I)", "mean has to be 0 or more"),
        ("negbin(I, 0)", "size has to be above 0"),
        ("binomial(I, 2)", "p has to be between 0 and 1"),
    ],
)
def test_an_invalid_argument_is_named(refusal, law, reason):
    error = refusal(DECAY + f"observe y ~ {law}\nfit gamma", "t,y\n0,4\n1,90\n2,50\n")
    assert error.code == "E445" and error.message.endswith(f", whose {reason}")


def test_a_size_that_runs_off_to_infinity_is_reported(fit_text):
    data = {"t": T, "y": np.round(1000 * np.exp(-0.1 * T))}
    assert "W450" in codes(fit_text(DECAY + "observe y ~ negbin(I, k)\nfit gamma, k", data))


def test_a_series_that_is_fitted_exactly_is_reported(fit_text):
    model = DECAY + "observe y ~ normal(I)\nobserve z ~ normal(R)\nfit gamma"
    assert "W447" in codes(fit_text(model, "t,y,z\n1,900,\n2,830,180\n3,735,\n"))


def test_a_rate_far_from_one_needs_no_guess(fit_text):
    model = SIR.replace("/N", "").replace("999", "999e4").replace("I = 1", "I = 1e4")
    times = np.arange(5.0, 100, 5)
    data = {"t": times, "y": 1e4 * sir(times)[1]}
    result = fit_text(model + "observe y ~ normal(I)\nfit beta, gamma", data)
    assert values(result.estimates) == pytest.approx([3e-8, 0.1], rel=1e-6)


def test_a_stiff_model_is_fitted_from_its_guess(fit_text):
    model = """
        param a = 1.1 in 0 to 9
        init A = 600
        init B = 400
        A -> B : 1e8*(A - B)
        observe y ~ poisson(a*B)
        fit a
    """
    result = fit_text(model, "t,y\n5,590\n10,610\n")
    assert result.estimates["a"] == pytest.approx(1.2, rel=1e-5)
    assert codes(result) == ["W449"]


@pytest.mark.parametrize(
    ("law", "is_too_narrow"),
    [
        ("normal(a, 1)", True),
        ("normal(a, 10)", False),
        ("normal(a)", False),
        ("lognormal(a, 0.01)", True),
        ("lognormal(a, 0.1)", False),
    ],
)
def test_a_stated_sd_far_below_the_scatter_is_reported(fit_text, law, is_too_narrow):
    data = {"t": range(1, 11), "y": [90, 110] * 5}
    result = fit_text(LINE + f"param a = 50\nobserve y ~ {law}", data, free="a")
    assert ("W446" in codes(result)) == is_too_narrow
