import logging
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


@pytest.fixture(scope="session", autouse=True)
def no_notes_of_compiling():
    """Which test meets them depends on the state of the cache."""
    notes = logging.getLogger("compartmentc")
    notes.addFilter(lambda record: not record.getMessage().startswith(("note N615", "note N678")))
