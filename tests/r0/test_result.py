"""The next-generation matrix, growth and herd immunity, against their closed forms."""

import json
import math
import pickle

import numpy as np
import pytest
from commandline import run_command
from r0_models import BY_AGE, SIR, START, VECTORS, model_of

import compartmentc as cc


def test_the_matrix_has_causes_as_columns():
    """An adult meets one child a day, and a child three adults."""
    matrix = model_of(BY_AGE).r0().matrix
    assert list(matrix.index) == list(matrix.columns) == ["I[child]", "I[adult]"]
    assert matrix.to_numpy() == pytest.approx(0.2 * np.array([[8, 1], [3, 3]]))


def test_the_matrix_leaves_out_later_stages_and_dead_ends():
    text = START + "S -> E : 0.3*S*I/N; E -> I : E; I -> Q : 0.1*I; infected E, I, Q"
    assert model_of(text).r0().matrix.to_dict() == {"E": {"E": pytest.approx(3)}}


@pytest.mark.parametrize("groups", [1, 160])
def test_growth_with_a_latent_stage(groups):
    result = model_of(
        f"index g = 1 to {groups}; compartment S[g], E[g], I[g]; init S[g] = 10;"
        "S[g] -> E[g] : 0.6*S[g]*sum(I)/sum(S); E[g] -> I[g] : 0.5*E[g]; I[g] -> : 0.2*I[g]"
    ).r0()
    rate = (-0.7 + math.sqrt(0.3**2 + 4 * 0.5 * 0.6)) / 2
    assert result.growth_rate == pytest.approx(rate, rel=1e-10)
    assert result.doubling_time == pytest.approx(math.log(2) / rate)


def test_the_growth_rate_is_that_of_a_run():
    model = model_of(VECTORS)
    early, late = model.simulate({"I": 1e-12}, times=[60, 70], rtol=1e-9)["I"]
    assert model.r0({"I": 1e-12}).growth_rate == pytest.approx(math.log(late / early) / 10, 1e-5)


def test_below_the_threshold_cases_halve():
    result = model_of("time 0 to 9 unit day;" + SIR).r0({"beta": 0.05})
    assert (result.doubling_time, result.herd_immunity) == (None, 0)
    assert "-0.05 per day; halving time: 13.86294 days" in result.summary()


def test_what_depends_on_a_missing_value_is_not_given():
    model = model_of(START + "S -> E : 0.3*S*I/N; E -> I : sigma*E; I -> R : 0.1*I")
    result = model.r0()
    assert (result.growth_rate, result.herd_immunity) == (None, pytest.approx(2 / 3))
    bare = model_of("S -> I : b*S*I/N; I -> R : g*I").r0()
    assert bare.matrix.isna().all(axis=None)
    assert bare.summary(matrix=True).endswith("column\n  in I from I: b/g")
    with pytest.raises(cc.InputError, match="E710"):
        bare.summary(elasticities=True)


def test_the_matrix_as_formulas():
    def factors(formula):
        return [sorted(side.strip("()").split("*")) for side in formula.split("/")]

    within, between = model_of(BY_AGE).r0().matrix_formulas.loc["I[child]"]
    assert factors(within) == factors("beta*C[child, child]/gamma")
    assert factors(between) == factors("beta*C[child, adult]*pop[child]/(gamma*pop[adult])")


def test_immunising_the_hosts_alone_takes_the_square():
    result = model_of(VECTORS).r0()
    assert result.value == pytest.approx(10**0.5, rel=1e-9)
    assert result.herd_immunity == pytest.approx(1 - 10**-0.5)
    assert "alone is immunised: S, 90.0%; X, 90.0%." in result.summary().replace(".00%", ".0%")


@pytest.mark.parametrize(("born", "share"), [(0.04, 1 - 0.06 / 0.3), (0.12, None)])
def test_immunity_does_not_stop_infected_births(born, share):
    result = model_of(SIR + f"-> I : {born}*I").r0()
    assert result.herd_immunity == pytest.approx(share)


def test_a_result_can_be_pickled():
    assert pickle.loads(pickle.dumps(model_of(SIR).r0())).elasticities["beta"] == pytest.approx(1)


def test_the_command_adds_what_is_asked_for(tmp_path):
    printed = json.loads(run_command("r0", "seir_age", "--matrix", "--elasticities", "--json").out)
    assert printed["matrix"]["labels"] == ["E[child]", "E[adult]", "E[senior]"]
    assert max(np.linalg.eigvals(printed["matrix"]["rows"])) == pytest.approx(printed["r0"])
    assert printed["elasticities"]["gamma"] == pytest.approx(-1)
    assert printed["herd_immunity"] == pytest.approx(1 - 1 / printed["r0"])

    table, picture = tmp_path / "table.csv", tmp_path / "bars.svg"
    run_command("r0", "sir", "--elasticities", "-o", str(table), "--plot", str(picture))
    assert table.read_text().startswith("parameter,elasticity\nbeta,")
    assert picture.stat().st_size
    assert "E713" in run_command("r0", "sir", "--matrix", "--over-time").err


def test_a_model_without_flows_has_no_r0():
    with pytest.raises(cc.InputError, match="E700.*no flows"):
        cc.parse("compartment A\ninit A = 1").r0()


def test_the_main_table_has_the_headline_numbers():
    frame = cc.load("sir").r0({"beta": 0.05, "gamma": 0.1}).to_frame()
    assert list(frame["quantity"]) == ["r0", "growth_rate", "doubling_time", "herd_immunity"]
    assert list(frame["value"]) == pytest.approx([0.5, -0.05, float("nan"), 0], nan_ok=True)
