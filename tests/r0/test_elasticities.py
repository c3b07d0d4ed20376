"""Elasticities against the derivatives of known formulas."""

import math
import re

import numpy as np
import pytest
import textbook_models as textbook
from r0_models import BY_AGE, RATES, SIR, START, VECTORS, model_of

import compartmentc as cc
from compartmentc.engine.overrides import Slots
from compartmentc.language import parse
from compartmentc.r0.elasticities import elasticities_of
from compartmentc.r0.linearisation import linearise

BY_DIFFERENCES = {"imports in the force", "imports on their own"}


def found_for(text, params=None):
    spec = parse(text.replace(";", "\n"))
    values, diagnostics = elasticities_of(linearise(spec, Slots(spec).overrides(params)))
    return values, [diagnostic.code for diagnostic in diagnostics]


@pytest.mark.slow
@pytest.mark.parametrize("name", textbook.MODELS)
def test_every_kind_of_model(name):
    flows, _, formula = textbook.MODELS[name]
    values = {key: x for key, x in textbook.VALUES.items() if re.search(rf"\b{key}\b", flows)}
    found, codes = found_for(textbook.START + flows, values)

    def by_complex_step(key):
        names = {"sqrt": np.sqrt, "max": lambda *x: max(x, key=np.real)}
        moved = eval(formula.replace("^", "**"), names, values | {key: values[key] * (1 + 1e-30j)})
        return moved.imag * 1e30 / moved.real

    assert not codes or name in BY_DIFFERENCES
    expected = {key: by_complex_step(key) for key in values}
    assert found == pytest.approx(expected, abs=1e-5 if codes else 1e-9)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (VECTORS, {"a": 1, "born": 0.5, "d": -1}),
        (SIR + "param p = 0.4; disease_free S = (1 - p)*N, R = p*N", {"p": -0.4 / 0.6}),
        (SIR + "param p = 0.2; init V = 1000*p/(1 - p); V -> : 0*V", {"p": -0.25}),
        (
            RATES + "param n = 50; init I = 5; init S = n - I; S -> I : beta*S*I; I -> : gamma*I",
            {"n": 1},
        ),
        (
            START + "param D = 5; param g = 1/D; param R0 = 2; param b = R0*g;"
            "S -> I : b*S*I/N; I -> R : g*I",
            {"D": 0, "g": 0, "R0": 1, "b": 1},
        ),
        (
            "time 0 to 9 unit day; param w = 0.7 unit 1/week; I -> Q : w*I;" + SIR,
            {"w": -0.5, "gamma": -0.5},
        ),
        (SIR + "param w; R -> S : w*R", {"beta": 1, "w": 0}),
    ],
)
def test_parameters_that_act_at_a_remove(text, expected):
    found, codes = found_for(text)
    assert not codes
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-10)


def test_each_element_and_the_whole():
    found = model_of(BY_AGE).r0().elasticities
    radius, root = (11 + 37**0.5) / 2, 37**0.5
    assert found["C[child,child]"] == pytest.approx(8 * (1 + 5 / root) / 2 / radius, rel=1e-12)
    assert found["C[child,adult]"] == pytest.approx(3 / root / radius, rel=1e-12)
    assert (found["C"], found["pop[child]"]) == (pytest.approx(1), 0)


def test_a_path_dependent_equilibrium():
    """The susceptibles split between two vaccines, so R0 is 3*v/(v + w)."""
    text = SIR + "param v = 1; param w = 3; S -> V : v*S; S -> W : w*S; V -> I : beta*V*I/N"
    found, codes = found_for(text)
    assert (found["v"], found["w"], codes) == (
        pytest.approx(0.75, abs=1e-5),
        pytest.approx(-0.75, abs=1e-5),
        ["N731"],
    )


def test_strains_that_tie_have_no_elasticity_of_their_own():
    model = model_of(SIR + "param b = 0.3; S -> J : b*S*J/N; J -> R : gamma*J")
    with pytest.warns(cc.CompartmentcWarning, match="W722"):
        found = model.r0().elasticities
    assert math.isnan(found["beta"])
    assert found["gamma"] == pytest.approx(-1)


def test_an_r0_of_zero_has_none():
    with pytest.raises(cc.InputError, match="E712"):
        found_for(SIR, {"beta": 0})
