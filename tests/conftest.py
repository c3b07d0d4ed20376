import os
from pathlib import Path

import pytest

# Each test process has a core of its own, so more threads for linear algebra would only collide.
for library in ("OMP", "OPENBLAS", "MKL"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def outside_data():
    """The folder of third-party data, which is no part of the project."""
    folder = os.environ.get("COMPARTMENTC_OUTSIDE_DATA")
    if not folder:
        pytest.skip("COMPARTMENTC_OUTSIDE_DATA is not set")
    return Path(folder)
