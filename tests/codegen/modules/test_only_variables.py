"""Models with no compartment, as rate rules in SBML give."""

import math
from pathlib import Path

import pytest
from generated import fitter_of, solver_of

DECAY = (Path(__file__).parents[2] / "cases" / "solver" / "only_variables.cm").read_text()


def test_the_solver_module_runs():
    assert solver_of(DECAY).solve()["x"][-1] == pytest.approx(math.exp(-1), rel=1e-6)


def test_the_fitting_module_runs():
    model = "time 0 to 3\nparam k = 1\nvariable x\ninit x = 1\nx' = -k*x\nfit k\n"
    module = fitter_of(model + "observe y ~ normal(x, 0.01)")
    fit = module.fit({"t": [1, 2, 3], "y": [math.exp(-0.4 * t) for t in (1, 2, 3)]})
    assert fit.estimates["k"] == pytest.approx(0.4, rel=1e-5)
