import sys

import pytest
import sympy
from sympy.core.random import rng

from compartmentc.symbolic import simplify
from compartmentc.symbolic.sympy_bridge import NoClosedForm

X, Y, Z = sympy.symbols("x y z")
PRODUCT = (X * Y + Z + 1) * (X - Y * Z + 2)


def test_factoring_leaves_the_random_numbers_and_the_tracer_as_they_were():
    before = rng.getstate(), sys.gettrace()
    assert simplify.factored(PRODUCT.expand()) == PRODUCT
    assert (rng.getstate(), sys.gettrace()) == before


def test_factoring_that_takes_too_long_is_given_up(monkeypatch):
    monkeypatch.setattr(simplify, "_MAX_CALLS", 1000)
    with pytest.raises(NoClosedForm):
        simplify.factored(PRODUCT.expand())
