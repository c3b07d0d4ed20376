"""Exported models are valid, and libRoadRunner solves them to our numbers."""

import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from commandline import run_command
from sbml_features import FEATURES, feature, own_run

import compartmentc as cc

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")
pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")


def valid(text):
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    errors = map(document.getError, range(document.getNumErrors()))
    assert [error.getMessage() for error in errors if error.isError() or error.isFatal()] == []
    return document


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
