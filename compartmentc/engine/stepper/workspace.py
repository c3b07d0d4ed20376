"""Everything that the solver's loop works on."""

from typing import Annotated, Any

# One number, or one truth value, for each lane.
Lanes = Annotated[Any, "lanes"]
Mask = Annotated[Any, "mask"]
# An array of vectors. With runs in lanes each vector is one element for all runs; for a run alone
# it is a stretch of neighbouring elements. `largest` and `element` hide the difference.
Vectors = Annotated[Any, "vectors"]
Numbers = Annotated[Any, "numbers"]
# A count, then that many stretches: the first element, the first column, and the length.
ColumnMap = Annotated[Any, "links"]
Kernel = Annotated[Any, "kernel"]


class OdeWorkspace:
    # The model.
    setup: Kernel
    decide: Kernel
    rates: Kernel
    guards: Kernel
    jump: Kernel
    report: Kernel
    watch: Kernel
    look_ahead: Kernel
    data: Numbers
    work: Vectors
    lane_count: int
    # How many vectors hold the states, and how many the states and their tangents.
    state_vectors: int
    vectors: int
    has_guards: int
    looks_ahead: int
    has_tallies: int
    watch_count: int
    watched_at: int
    peaks_at: int
    peak_times_at: int
    is_count: Vectors
    is_tally: Vectors
    # The user's states count from 1. Integrals and padding are 0.
    numbers: Vectors

    # The request. Each run has a line of inputs, a line of results, and a row for each time.
    reporting: int
    run_count: int
    inputs: Numbers
    input_width: int
    input_links: ColumnMap
    results: Numbers
    result_width: int
    result_links: ColumnMap
    rows: Numbers
    row_count: int
    row_width: int
    state_map: ColumnMap
    report_map: ColumnMap
    # They end with infinity.
    times: Numbers
    end: float
    rtol: float
    atol: float
    max_step: float
    max_steps: float
    # Below this, error control no longer follows a count. If `is_deep`, variables have no floor.
    lost: float
    is_deep: int

    # The loop returns after `patience` steps, so that Ctrl-C is seen, and carries on when called.
    patience: int
    first_run: int
    attempts: int

    # The runs in hand.
    run: Lanes
    status: Lanes
    steps: Lanes
    t: Lanes
    y: Vectors
    size: Lanes
    floor: Vectors
    duration: Lanes
    row: Lanes
    next_stop: Lanes
    last_switch: Lanes
    quick_switches: Lanes
    stop_count: int

    # For each state: below which level it is in a trough, and its lowest point there.
    trough_level: Vectors
    lowest: Vectors
    lowest_time: Vectors

    # The step in hand. Over it the state is y + c1 x + ... + c4 x^4, for x from 0 to 1.
    h: Lanes
    t_new: Lanes
    y_new: Vectors
    sample: Vectors
    k1: Vectors
    k2: Vectors
    k3: Vectors
    k4: Vectors
    k5: Vectors
    k6: Vectors
    k7: Vectors
    c1: Vectors
    c2: Vectors
    c3: Vectors
    c4: Vectors
    watch_samples: Vectors

    # Step control.
    h_next: Lanes
    last_error: Lanes
    forced_steps: Lanes
    stiff_signs: Lanes


# MERGED
# How a run can end, and the thresholds of the solver.

RUNNING = 0.0
DONE = 1.0
STIFF = 2.0
BAD_START = 3.0
NOT_FINITE = 4.0
NEGATIVE = 5.0
OVERDRAWN = 6.0
STALLED = 7.0
CHATTER = 8.0
TOO_LONG = 9.0

# Relative to the largest starting compartment: below zero by less than this is zero.
ROUND_OFF = 1e-14

# Error control is relative, which a value that sets out from nothing cannot meet. Such a value is
# controlled as if it were at least this share of the largest starting compartment.
LEAST_MAGNITUDE = 1e-9

# Relative to t, the shortest step, and how many such steps in a row may ignore their error.
SHORTEST_STEP = 2e-15
MOST_FORCED_STEPS = 20.0

# This many switches in a row, each within this share of the run of the last, are chatter.
MOST_QUICK_SWITCHES = 100.0
QUICK = 1e-9
# A crossing within this share of a step halves the next, down to this share of the run.
EARLY, SHORT_STEP = 0.05, 1e-5

# Whether a state has grown again from a trough, and whether error control reached its bottom: at
# once, only when the run was solved again, or not at all.
NO_TROUGH, FOLLOWED, RECOVERED, HIDDEN = 0.0, 1.0, 2.0, 3.0

# With fewer steps left than this, the explicit solver is faster even on a stiff model.
STEPS_WORTH_HANDING_OVER = 300_000.0

# Far below one person: this many people, or this share of the largest starting compartment if that
# is small enough to be a share or a percentage itself.
FEW_PEOPLE, TINY_SHARE, LARGEST_SHARE = 1e-3, 1e-12, 100.0
