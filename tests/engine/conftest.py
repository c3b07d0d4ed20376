import pytest

from compartmentc.engine.native.compiled_loop import compiled_loop


@pytest.fixture(autouse=True, scope="session")
def loop_is_compiled():
    """So that which loop a test runs does not depend on the tests before it."""
    compiled_loop.compile()
