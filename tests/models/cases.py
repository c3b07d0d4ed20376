"""A bundled model under a scenario and overrides, and the means to write tables of such cases."""

from functools import cache

import numpy as np
import pytest

import compartmentc as cc


def close(expected):
    """The expected values have seven digits, from separate integrations at a tolerance of 1e-11."""
    return pytest.approx(np.ravel(expected).tolist(), rel=1e-5, abs=0)


def flat(values):
    return [float(number) for value in values for number in np.ravel(value)]


@cache
def _model(name, lines):
    return cc.parse("\n".join([cc.load(name).text, *lines])) if lines else cc.load(name)


class Case:
    def __init__(self, name, scenario=None, lines=(), **params):
        self.name, self.scenario, self.lines, self.params = name, scenario, tuple(lines), params

    def __str__(self):
        settings = [f"{name}={value}" for name, value in self.params.items() if np.ndim(value) == 0]
        return " ".join(filter(None, [self.name, self.scenario, *settings]))

    def call(self, method, *arguments, lines=(), **options):
        """Call a method of the model, to which `lines` are added."""
        model = _model(self.name, (*self.lines, *lines))
        settings = {"params": self.params, "scenario": self.scenario}
        return getattr(model, method)(*arguments, **settings, **options)


def table(columns, rows):
    """Run a test for each row, named after the row's case."""
    return pytest.mark.parametrize(columns, rows, ids=[str(row[0]) for row in rows])


def hiv(name, beta, gamma, first, scenario=None, **params):
    return Case(name, scenario, beta=beta, gamma=gamma, I0=first, **params)


RUSSIA = hiv("hiv_russia", 0.47, 0.39, 0.003052)
