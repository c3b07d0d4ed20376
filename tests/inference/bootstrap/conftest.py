import warnings

import pytest

import compartmentc as cc


@pytest.fixture(autouse=True)
def _quiet():
    """Warnings are read off the results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cc.CompartmentcWarning)
        yield
