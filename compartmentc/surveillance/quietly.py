"""Call statsmodels without its warnings."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from compartmentc.standalone.quiet import ignoring_warnings

# statsmodels uses `catch_warnings` itself, so two fits at once would damage the filters.
_ONE_AT_A_TIME = threading.RLock()


@contextmanager
def quietly() -> Iterator[None]:
    """What statsmodels warns of is checked by the caller, and said in our own words."""
    with _ONE_AT_A_TIME, ignoring_warnings(), np.errstate(all="ignore"):
        yield
