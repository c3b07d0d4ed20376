"""The generated SciPy code and the compiled engine share a derivation, and nothing after it."""

import numpy as np
import pytest
from awkward_models import FILES, MODELS
from generated import solver_of
from random_models import random_model
from solving import Solved


def assert_close(found, expected, tolerance):
    scale = np.abs(expected).max()
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance * scale + 1e-9)


def assert_agreement(text, by, folder=None):
    module = solver_of(text, folder=folder)
    engine = Solved(text, by=by, folder=folder, rtol=1e-11)
    result = module.solve()
    np.testing.assert_allclose(result.t, engine.t)
    for column in engine.solver.columns:
        assert_close(result[column], engine[column], 1e-7)
    for name in by:
        changes = module.sensitivities(name)
        for column in engine.solver.columns:
            assert_close(changes[column], engine.derivative(column, name), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_smooth_random_models(seed):
    assert_agreement(random_model(seed), ["a", "seeded"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_models_with_switches(seed):
    assert_agreement(random_model(seed, switches=True), ["b", "onset"])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_corners_of_the_language(name, tmp_path):
    for file, text in FILES.items():
        (tmp_path / file).write_text(text)
    by = ["a", "b", "opening", "day[adult]"] if name == "calendar" else ["a", "b"]
    assert_agreement(MODELS[name], by, tmp_path)
