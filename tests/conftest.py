import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def outside_data():
    """The folder of third-party data, which is no part of the project."""
    folder = os.environ.get("COMPARTMENTC_OUTSIDE_DATA")
    if not folder:
        pytest.skip("COMPARTMENTC_OUTSIDE_DATA is not set")
    return Path(folder)
