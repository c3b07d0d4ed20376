"""Each kind of model against its known R0, as a number and a formula. Values are illustrative."""

import math
import re

import pytest
from r0_models import model_of
from textbook_models import MODELS, START, VALUES


def number(formula, values):
    return eval(formula.replace("^", "**"), {"sqrt": math.sqrt}, values)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_number_and_formula(r0_of, name):
    flows, infected, expected = MODELS[name]
    values = {key: value for key, value in VALUES.items() if re.search(rf"\b{key}\b", flows)}
    result = r0_of(START + flows, values)
    assert set(result.infected) == set(infected.split())
    assert result.value == pytest.approx(number(expected, values), rel=1e-8)

    others = {key: value * (1 + k / 9) for k, (key, value) in enumerate(values.items())}
    assert number(result.formula, others) == pytest.approx(number(expected, others), rel=1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_the_number_as_a_measure(name):
    flows, _, expected = MODELS[name]
    values = {key: value for key, value in VALUES.items() if re.search(rf"\b{key}\b", flows)}
    rows = [{key: value * factor for key, value in values.items()} for factor in (1, 0.93)]
    draws = {key: [row[key] for row in rows] for key in values}
    found = model_of(START + flows).measure(measures="R0", draws=draws)["R0"]
    assert found == pytest.approx([number(expected, row) for row in rows], rel=1e-8)
