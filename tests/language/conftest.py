"""A slow, plain reading of a Spec, so that these tests need nothing beyond the language."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from compartmentc.diagnostics import InputError
from compartmentc.language import parse
from compartmentc.model.elements import expand_flow, positions
from compartmentc.model.evaluation import evaluate
from compartmentc.model.statements import Flow, Transfer


class Values(dict):
    """Works each name out when it is first asked for."""

    def __init__(self, spec, known=()):
        super().__init__(known)
        self.spec = spec

    def __missing__(self, name):
        spec, quantity = self.spec, self.spec.quantities[name]
        if isinstance(quantity, Flow) and not isinstance(quantity, Transfer):
            rates = evaluate(quantity.rate, quantity.loops, spec.dimensions, self).ravel()
            flat = np.where(expand_flow(spec, quantity).exists, rates, 0)
        else:
            flat = np.zeros(spec.size(quantity.dimensions))
            for clause in quantity.clauses:
                where = positions(spec, quantity.dimensions, clause.subscripts, clause.loops)
                flat[where] = evaluate(clause.value, clause.loops, spec.dimensions, self).ravel()
        self[name] = flat.reshape(spec.shape(quantity.dimensions)) * getattr(quantity, "scale", 1)
        return self[name]

    def get(self, name, default=None):
        return self[name]

    def __bool__(self):
        return True


def _state_at(spec, end):
    start = Values(spec)
    initial = np.concatenate([start[state.name].ravel() for state in spec.states])
    constants = {parameter.name: start[parameter.name] for parameter in spec.parameters}
    turns = {flow.name: expand_flow(spec, flow) for flow in spec.flows}

    def slopes(_, y):
        values = Values(spec, constants)
        for state in spec.states:
            values[state.name] = y[spec.state_slices[state.name]].reshape(
                spec.shape(state.dimensions)
            )
        change = np.zeros_like(y)
        for name, family in turns.items():
            for sign, ends in ((-1, family.sources), (1, family.targets)):
                for count, places in ends:
                    np.add.at(change, places, sign * count * values[name].ravel())
        return change

    span = (spec.clock.begin, end)
    return solve_ivp(slopes, span, initial, "DOP853", rtol=1e-9, atol=1e-12).y[:, -1]


@pytest.fixture
def state_at():
    return _state_at


@pytest.fixture
def model(tmp_path):
    """Parses a text beside these CSV files. Unless it has arrows, it gets one."""

    def read(text, **files):
        for name, content in files.items():
            (tmp_path / f"{name}.csv").write_text(content, "utf-8")
        return parse(text if "->" in text else f"{text}\n-> anyone : 1", folder=tmp_path)

    return read


@pytest.fixture
def values(model):
    """The values of a model's names at the start."""
    return lambda text, **files: Values(model(text, **files))


@pytest.fixture
def refusal(model):
    """The one error that a model draws."""

    def read(text, **files):
        with pytest.raises(InputError) as caught:
            model(text, **files)
        (diagnostic,) = caught.value.diagnostics
        return diagnostic

    return read
