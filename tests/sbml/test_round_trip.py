"""Export then import gives the same trajectories."""

import numpy as np
import pytest
from sbml_features import FEATURES, feature, own_run

import compartmentc as cc

libsbml = pytest.importorskip("libsbml")
pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")


def assert_survives(model, folder):
    text, run = model.sbml(), own_run(model)
    (folder / "m.xml").write_text(text, "utf-8")
    again = cc.import_sbml(folder / "m.xml").simulate(times=run.t - run.t[0])

    document = libsbml.readSBMLFromString(text)
    elements = (*document.getModel().getListOfSpecies(), *document.getModel().getListOfParameters())
    ids = {each.getName() or each.getId(): each.getId() for each in elements}
    names = [name for name in run.to_frame() if name in ids]
    assert set(model.states) <= set(names)
    for name in names:
        allowed = 2e-6 * np.nanmax(np.abs(run[name]))
        np.testing.assert_allclose(again[ids[name]], run[name], atol=allowed, rtol=0, err_msg=name)


@pytest.mark.parametrize("name", cc.bundled_models())
def test_each_bundled_model(name, tmp_path):
    assert_survives(cc.load(name), tmp_path)


@pytest.mark.parametrize("name", FEATURES)
def test_each_feature(name, tmp_path):
    assert_survives(feature(name, tmp_path), tmp_path)
