"""Tell a running total from counts of new cases."""

import numpy as np

# A published total is corrected downwards now and then, but rises far more often.
RISES_FOR_EACH_FALL = 7
LEAST_SHARE_OF_PEAK = 0.8


def like_running_total(values: np.ndarray) -> str | None:
    """How it is like one, in words, if it is."""
    changes = np.diff(values)
    rises, falls = int((changes > 0).sum()), changes < 0
    if not falls.any():
        return "never falls" if rises else None
    # New cases that have just passed their peak fall twice running, and do not recover.
    is_past_peak = (falls[1:] & falls[:-1])[values.argmax() :].any()
    is_rare = rises >= RISES_FOR_EACH_FALL * falls.sum()
    if is_past_peak or not is_rare or values[-2:].max() < LEAST_SHARE_OF_PEAK * values.max():
        return None
    return f"falls in only {falls.sum()} of its {len(values)} rows"
