import pytest

import compartmentc as cc
from compartmentc.diagnostics.emit import capture_diagnostics
from compartmentc.engine.overrides import Slots
from compartmentc.language import parse
from compartmentc.r0.result import reproduction_of


@pytest.fixture
def r0_of():
    """R0 of a model whose lines may also be separated by semicolons."""

    def r0_of(text, params=None):
        spec = parse(text.replace(";", "\n"))
        with capture_diagnostics():
            return reproduction_of(spec, Slots(spec).overrides(params))

    return r0_of


@pytest.fixture
def refusal_of(r0_of):
    def refusal_of(text, params=None):
        with pytest.raises(cc.InputError) as caught:
            r0_of(text, params)
        return caught.value

    return refusal_of
