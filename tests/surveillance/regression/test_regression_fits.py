import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from commandline import run_command
from pytest import approx
from statsmodels.stats import diagnostic, outliers_influence

import compartmentc as cc
from compartmentc.surveillance import regress

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
DIPHTHERIA = "diphtheria_ukraine_1991_2012.csv"
Y, X1, X2 = "incidence_per_100k", "carriage_pct", "susceptible_pct"
FORMULA = f"{Y} ~ {X1} + {X2}"


def close(*values):
    return approx(list(values), rel=1e-6)


def codes(result):
    return {warning.code for warning in result.warnings}


def test_the_diphtheria_regression_of_mokhort_as_recomputed():
    result = regress(DIPHTHERIA, FORMULA)
    table, r = result.to_frame(), result.correlations()
    assert [*table.estimate] == close(-1.194038, 52.72516, 8.61263)
    assert [*table.se] == close(0.4164142, 8.601194, 2.167457)
    assert [*table.t] == close(-2.867428, 6.129982, 3.973611)
    assert [*table.p] == close(0.00985875, 6.82139e-6, 0.0008137998)
    assert [*table.standardised[1:], *table.vif[1:]] == close(
        0.6441173, 0.4175333, 1.259793, 1.259793
    )
    assert [r[X1][X2], r[Y][X1], r[Y][X2]] == close(0.4541135, 0.8337248, 0.7100357)
    assert result.equal_slopes == approx({(X1, X2): 0.2213521}, rel=1e-6)
    expected = {"r": 0.9129514, "r_squared": 0.8334802, "adjusted_r_squared": 0.8159518}
    expected |= {"f": 47.55027, "f_p": 4.017227e-8, "f_critical": 3.521893}
    expected |= {"residual_sd": 1.172949, "durbin_watson": 1.829224}
    assert {x: result.statistics[x] for x in expected} == approx(expected, rel=1e-6, abs=0)

    printed = cc.read_data(DIPHTHERIA)
    assert [*result.rows().fitted] == approx([*printed.fitted_printed], abs=1e-9)
    assert [*result.rows().residual] == approx([*printed.residual_printed], abs=1e-9)
    assert [x.verdict for x in result.checks[:4]] == ["satisfactory", "pass", "borderline", "pass"]
    assert "on lines 20, 21, 22, 23" in result.warnings[-1].message


def test_the_diphtheria_regression_without_its_decimal_slips():
    data = cc.read_data(DIPHTHERIA).set_index("year")
    data.loc[1991, X2], data.loc[2006, X1] = 0.31, 0.00693
    result = regress(data, FORMULA)
    assert [*result.estimates.values()] == close(-1.134263, 61.39054, 7.080901)
    assert [result.statistics[x] for x in ("r_squared", "f")] == close(0.9144663, 101.5673)
    assert result.correlations()[X1][X2] == approx(0.5109961, rel=1e-6)
    assert result.checks[2][:2] == ("unrelated regressors", "fail")


@pytest.mark.filterwarnings("ignore:acorr_breusch_godfrey:FutureWarning")
def test_the_diagnostics_agree_with_statsmodels_own():
    data, result = cc.read_data(DIPHTHERIA), regress(DIPHTHERIA, FORMULA)
    peer = sm.OLS(data[Y], sm.add_constant(data[[X1, X2]])).fit()
    influence = outliers_influence.OLSInfluence(peer)
    assert [*result.rows().cook] == close(*influence.cooks_distance[0])
    assert [*result.rows().leverage] == close(*influence.hat_matrix_diag)
    assert np.array([*result.intervals.values()]) == approx(peer.conf_int().to_numpy())
    assert [result.statistics[x] for x in ("serial_p", "equal_variance_p")] == close(
        diagnostic.acorr_breusch_godfrey(peer, nlags=1)[1],
        diagnostic.het_breuschpagan(peer.resid, peer.model.exog)[1],
    )
    assert "W982" in codes(result)


@pytest.mark.parametrize("how", [("", "years"), (" + offset(log(years))", None)])
def test_two_rates_in_closed_form(how):
    data = pd.DataFrame({"cases": [10, 20, 45, 55], "years": [1e3, 2e3, 1e3, 1e3], "g": [*"aabb"]})
    result = regress(data, "cases ~ g" + how[0], family="poisson", exposure=how[1])
    assert result.estimates == approx({"(intercept)": np.log(0.01), "g[b]": np.log(5)})
    assert result.standard_errors["g[b]"] == approx(np.sqrt(1 / 30 + 1 / 100))
    ratio = 2 * (30 * np.log(30 / 78) + 100 * np.log(100 / 52))
    assert result.statistics["likelihood_ratio"] == approx(ratio)
    assert result.to_frame().rate_ratio[1] == approx(5)


def test_overdispersion_is_reported_and_allowed_for():
    generator = np.random.default_rng(3)
    x = generator.normal(size=200)
    mean = np.exp(3 + 0.5 * x)
    data = pd.DataFrame({"x": x, "y": generator.poisson(mean * generator.gamma(4, 1 / 4, 200))})
    assert "W980" in codes(regress(data, "y ~ x", family="poisson"))
    plain = [data.assign(y=generator.poisson(mean)) for _ in range(100)]
    alarms = sum("W980" in codes(regress(each, "y ~ x", family="poisson")) for each in plain)
    assert alarms <= 12  # A test at the 5% level exceeds this less than once in 500.

    result = regress(data, "y ~ x", family="quasipoisson")
    peer = sm.GLM(data.y, sm.add_constant(x), sm.families.Poisson()).fit(scale="X2", tol=1e-12)
    assert [*result.standard_errors.values()] == close(*peer.bse)
    assert [*result.rows().cook] == approx([*peer.get_influence().cooks_distance[0]], rel=1e-5)


def test_a_group_without_cases_has_no_estimate():
    data = pd.DataFrame({"y": [3, 0, 4, 2, 0, 0], "g": [*"aabbcc"]})
    with pytest.raises(cc.ComputationError, match=r"E979.*for g\[c\]:"):
        regress(data, "y ~ g", family="poisson")
    # One count between zeros settles a slope, although it is alone.
    lone = regress(pd.DataFrame({"y": [0, 6, 0], "t": [-1, 0, 1]}), "y ~ t", family="poisson")
    assert [*lone.estimates.values()] == approx([np.log(2), 0], abs=1e-9)


def test_powers_of_the_year_lose_no_digits():
    data = cc.read_data(DIPHTHERIA)
    result = regress(data, f"{Y} ~ year + year^2 + year^3")
    assert result.estimates["year^3"] == approx(np.polyfit(data.year - 2000, data[Y], 3)[0])


def test_collinearity_and_serial_correlation_draw_warnings():
    generator = np.random.default_rng(4)
    a, noise = generator.normal(size=(2, 100))
    data = pd.DataFrame({"a": a, "b": a + noise / 10, "y": generator.normal(size=100).cumsum()})
    assert {"W981", "W983"} <= codes(regress(data, "y ~ a + b"))


def test_the_command_gives_each_form(tmp_path):
    found = run_command(
        "regress", DIPHTHERIA, FORMULA, "--json", "--plot", tmp_path / "a.png"
    ).json()
    assert found["estimates"][X1] == approx(52.72516)
    assert 17 in found["influential_lines"]  # 2006, with its decimal slip
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert r"carriage\_pct & $52.725$" in run_command("regress", DIPHTHERIA, FORMULA, "--latex").out
