"""How many cases a randomised test tries: few by default, many with COMPARTMENTC_LONG_TESTS=1."""

import os


def sample_size(quick, long):
    return long if os.environ.get("COMPARTMENTC_LONG_TESTS") == "1" else quick
