"""Exported models are valid, and libRoadRunner solves them to our numbers."""

import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from commandline import run_command

import compartmentc as cc

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")
pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

FEATURES = {
    "strata": """
        time 5 to 25 unit day
        index age = 1 to 3
        compartment S[age], I[age], I_1
        param rate = 2 unit 1/week
        let N[age] = S[age] + I[age]
        init S[age] = 100*age
        init S[2] = 0
        init I[1] = 5
        hit: S[age] -> I[age] : 0.4*S[age]*sum(I[b]/N[b] for b in age where b != 3)
        old: I[age] -> I[age+1] : 0.1*I[age] where age > 1 or age == 1
        2 I[3] -> I_1 : rate*I[3]*t/100
        output moved = cumulative(sum(old)) + cumulative(hit[1])
    """,
    "functions": """
        time 0 to 10
        variable β, time, pi
        init time = -2
        β' = min(t, 3, 4) - max(time, 0) + abs(time) + mod(t, 3) + floor(t/4) + ceil(t/3) + (t > 2)
        time' = sin(t) + cos(t)*tanh(t) + log(1 + t)/sqrt(2 + t^2) - exp(-t)
        pi' = factorial(3) if 1 < t <= 4 and not t > 3 else -1
        -> A : 1
    """,
    "series": """
        time 0 to 10
        input up = series("m.csv", "level", linear)
        input flat = series("m.csv", "level", step)
        -> A : up
        -> B : flat
    """,
    "single": """
        time 1 to 10
        init S = 100
        S -> I : 0.1*S
        at 0: S -> V : 50
        at 1: S -> V : 10
        at 4.5: S -> V : 0.5*S
        at 4.5: S -> W : 0.25*S
    """,
    "recurring": """
        time 0 to 10
        param when = 4.5
        init S = 100
        S -> I : 0.1*S*S/(S + W)
        at when: S -> V : 0.5*S
        every 2 from -1.5: S -> W : 0.25*S
    """,
}


def feature(name, folder):
    (folder / "m.csv").write_text("t,level\n2,1\n4,5\n7,2\n")
    return cc.parse(FEATURES[name], folder=folder)


def valid(text):
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    errors = map(document.getError, range(document.getNumErrors()))
    assert [error.getMessage() for error in errors if error.isError() or error.isFatal()] == []
    return document


def own_run(model):
    return model.simulate(until=400) if "to inf" in model.text else model.simulate()


def assert_same(found, run, name):
    size = np.nanmax(np.abs(run[name]))
    np.testing.assert_allclose(found, run[name], atol=2e-6 * size, rtol=0, err_msg=name)


def assert_road_runner_agrees(model):
    text, run = model.sbml(), own_run(model)
    document = valid(text)
    elements = (*document.getModel().getListOfSpecies(), *document.getModel().getListOfParameters())
    ids = {each.getName() or each.getId(): each.getId() for each in elements}
    names = [name for name in run.to_frame() if name in ids]
    assert set(model.states) <= set(names)

    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-22
    runner.integrator.maximum_num_steps = 1_000_000
    found = runner.simulate(times=run.t - run.t[0], selections=[ids[name] for name in names])
    for name, column in zip(names, np.transpose(found), strict=True):
        assert_same(column, run, name)


@pytest.mark.parametrize("name", cc.bundled_models())
def test_road_runner_solves_each_bundled_model_to_our_numbers(name):
    assert_road_runner_agrees(cc.load(name))


@pytest.mark.parametrize("name", FEATURES)
def test_road_runner_solves_each_feature_to_our_numbers(name, tmp_path):
    assert_road_runner_agrees(feature(name, tmp_path))


def test_a_model_without_values_is_valid_and_plain():
    document = valid(cc.parse("S -> I : beta*S*I/N\nI -> R : gamma*I").sbml())
    law = document.getModel().getReaction(0).getKineticLaw().getMath()
    assert libsbml.formulaToL3String(law) == "beta * S * I / N"


def test_users_text_stays_text():
    words = "<script>'x' & &amp; &#65; ]]> % \\input =cmd"
    text = f'title "{words}"\nindex k = "{words}", b\ncompartment A[k] "{words}"\n-> A[k] : 1'
    root = ElementTree.fromstring(cc.parse(text).sbml().encode())
    assert root[0].get("name") == words
    assert root.find(".//{*}species").get("name") == f"A[{words}]"
    assert root.find(".//{*}species//{*}p").text == words
    assert root.find(".//{*}script") is None


def test_the_command_applies_settings_and_names_what_is_left_out(tmp_path):
    (tmp_path / "m.cm").write_text("param g = 1\nout: I -> R : g*I\noutput new = incidence(out)")
    with warnings.catch_warnings(action="always"):
        done = run_command("export", tmp_path / "m.cm", "--set", "g=3", "-o", tmp_path / "m.xml")
    assert "W591" in done.err and "new" in done.err
    document = valid((tmp_path / "m.xml").read_text())
    assert document.getModel().getParameter("g").getValue() == 3


def test_a_model_too_large_to_write_out_is_refused():
    text = "index r = 1 to 1000\ncompartment A[r]\n-> A[r] : sum(A[s] for s in r)"
    with pytest.raises(cc.InputError, match="E591"):
        cc.parse(text).sbml()
