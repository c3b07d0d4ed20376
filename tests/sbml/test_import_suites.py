"""The SBML Test Suite, the Discrete Stochastic Model Test Suite, and models from BioModels."""

import ast
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import compartmentc as cc

libsbml = pytest.importorskip("libsbml")

FOLDER = os.environ.get("COMPARTMENTC_OUTSIDE_DATA", "")
pytestmark = [
    pytest.mark.skipif(not FOLDER, reason="COMPARTMENTC_OUTSIDE_DATA is not set"),
    pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning"),
]
RUNS = 10_000


def cases(suite):
    files = sorted(Path(FOLDER, "sbml", suite).glob("*.xml")) if FOLDER else []
    return pytest.mark.parametrize("file", files, ids=lambda file: file.stem)


def published(file):
    lines = file.with_name(f"{file.stem}-settings.txt").read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    results = pd.read_csv(file.with_name(f"{file.stem}-results.csv"), skipinitialspace=True)
    start, duration = float(settings["start"]), float(settings["duration"])
    times = np.linspace(start, start + duration, int(settings["steps"]) + 1)
    return settings, times, results.rename(columns=str.strip).astype(float)


def listed(text):
    return text.replace(",", " ").split()


def reporting(file, names, concentrations=()):
    """The imported model, with an output `wanted_X` for each id, whatever it has become."""
    document = libsbml.readSBMLFromFile(str(file))
    sbml = document.getModel()
    text = cc.import_sbml(file).text

    def value(name):
        is_left_out = sbml.getCompartment(name) is not None and f" {name} = " not in text
        return "1" if is_left_out and f"variable {name}" not in text else name

    for name in names:
        size = value(sbml.getSpecies(name).getCompartment()) if name in concentrations else "1"
        text += f"output wanted_{name} = {value(name)}/{size}\n"
    return cc.parse(text)


@cases("semantic")
def test_semantic_case(file):
    settings, times, expected = published(file)
    names = listed(settings["variables"])
    run = reporting(file, names, listed(settings["concentration"])).simulate(times=times)

    # The allowance is relative to the second argument.
    allowed = {"atol": float(settings["absolute"]), "rtol": float(settings["relative"])}
    for name in names:
        np.testing.assert_allclose(run[f"wanted_{name}"], expected[name], **allowed, err_msg=name)


@pytest.mark.slow
@cases("stochastic")
def test_stochastic_case(file):
    settings, times, expected = published(file)
    names = listed(settings["variables"])
    runs = reporting(file, names).simulate(method="gillespie", runs=RUNS, seed=1, times=times)

    misses = 0
    for name in names:
        counts = runs[f"wanted_{name}"]
        mean, sd = expected[f"{name}-mean"].to_numpy(), expected[f"{name}-sd"].to_numpy()
        varies = sd > 0
        assert (counts[:, ~varies] == mean[~varies]).all()

        counts, mean, sd = counts[:, varies], mean[varies], sd[varies]
        scores = {
            "meanRange": np.sqrt(RUNS) * (counts.mean(axis=0) - mean) / sd,
            "sdRange": np.sqrt(RUNS / 2) * (counts.var(axis=0, ddof=1) / sd**2 - 1),
        }
        for key, score in scores.items():
            low, high = ast.literal_eval(settings[key])
            misses += np.count_nonzero(~((low < score) & (score < high)))
    assert misses <= 2


@cases("biomodels")
def test_biomodel_agrees_with_roadrunner(file):
    peer = pytest.importorskip("roadrunner").RoadRunner(str(file))
    peer.integrator.relative_tolerance = 1e-11
    peer.integrator.absolute_tolerance = 1e-14
    names = [*peer.model.getFloatingSpeciesIds(), *peer.model.getBoundarySpeciesIds()]
    names += peer.getAssignmentRuleIds()
    names = list(dict.fromkeys(names))
    expected = np.array(peer.simulate(0, 100, 101, names))

    run = reporting(file, names).simulate(until=100)
    for name, values in zip(names, expected.T, strict=True):
        allowed = {"rtol": 1e-5, "atol": 1e-7 * np.abs(values).max()}
        np.testing.assert_allclose(run[f"wanted_{name}"], values, **allowed, err_msg=name)
