"""The state of the integration loop, and the codes with which a run ends."""

from typing import Annotated, Any

# One float, or one boolean, for each lane.
Lanes = Annotated[Any, "lanes"]
Mask = Annotated[Any, "mask"]
# An array of SIMD vectors. With runs in lanes, each vector holds one element of all runs. For a
# single run it holds consecutive elements. `run_max` and `get_element` hide the difference.
Vectors = Annotated[Any, "vectors"]
Numbers = Annotated[Any, "numbers"]
# Integers: a count, then that many triples (first element, first column, length).
ColumnMap = Annotated[Any, "column_map"]
Kernel = Annotated[Any, "kernel"]

# The status of a run.
RUNNING = 0.0
DONE = 1.0
STIFF = 2.0
BAD_START = 3.0
NOT_FINITE = 4.0
NEGATIVE = 5.0
OVERDRAWN = 6.0
STALLED = 7.0
CHATTER = 8.0
TOO_MANY_STEPS = 9.0

# Whether a state has grown again from a trough, and whether error control resolved its minimum: at
# once, only when the run was solved again with a smaller atol, or not at all.
NO_TROUGH, RESOLVED, RESOLVED_ON_RETRY, UNRESOLVED = 0.0, 1.0, 2.0, 3.0

# Relative to `scale`: a compartment that is below zero by less than this is zero.
ROUND_OFF = 1e-14
# Relative error control is impossible for a value that starts from 0. Its error is weighted as if
# the value were at least this fraction of `scale`.
MIN_MAGNITUDE = 1e-9
# The shortest step, relative to t.
MIN_STEP = 2e-15
# Relative to the duration of the run: steps or gaps between events this short make no progress.
NEGLIGIBLE_TIME = 1e-9


class OdeWorkspace:
    """Everything that the loop reads and writes. The annotations define the compiled layout."""

    # The model: its kernels (symbolic/program.py describes the stages) and their memory.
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
    has_look_ahead: int
    has_incidence: int
    # The quantities whose peaks are wanted, and positions in `work`.
    watch_count: int
    watched_at: int
    peaks_at: int
    peak_times_at: int
    is_compartment: Vectors
    is_incidence: Vectors
    # The model's states count from 1. Integrals and padding are 0.
    state_number: Vectors

    # The request. Each run has its inputs, its results, and an output row for each time.
    is_report_pass: int
    run_count: int
    inputs: Numbers
    input_width: int
    input_map: ColumnMap
    results: Numbers
    result_width: int
    result_map: ColumnMap
    rows: Numbers
    row_count: int
    row_width: int
    state_map: ColumnMap
    report_map: ColumnMap
    # The output times, followed by infinity.
    times: Numbers
    t_end: float
    rtol: float
    atol: float
    max_step: float
    max_steps: float
    # Error control does not resolve a compartment below this level.
    resolution: float
    # Whether this is the second solve of runs with an unresolved trough, which has no `floor`.
    is_retry: int

    # In a restart, the inputs hold t0 at this column and then y0. Otherwise it is -1.
    t0_column: int
    y0_map: ColumnMap
    keeps_final: int

    # For a dense solution: the interpolants of the steps since the caller last emptied the log.
    logs_steps: int
    step_log: Vectors
    log_count: int

    # `integrate` returns after `steps_per_call` steps, so that Ctrl-C is seen, and resumes here.
    steps_per_call: int
    first_run: int
    attempts: int

    # The current block of runs. f is dy/dt at (t, y).
    run: Lanes
    status: Lanes
    steps: Lanes
    t: Lanes
    y: Vectors
    f: Vectors
    # The largest initial compartment, and the least magnitude by which each error is weighted.
    scale: Lanes
    floor: Vectors
    duration: Lanes
    row: Lanes
    next_event: Lanes
    last_event: Lanes
    last_crossing: Lanes
    rapid_crossings: Lanes
    event_count: int

    # For each state: the level below which it is in a trough, and its minimum there.
    trough_level: Vectors
    trough_depth: Vectors
    trough_time: Vectors

    # The current step, with its interpolant y(t + theta h) = y + c1 theta + ... + c4 theta^4.
    h: Lanes
    t_new: Lanes
    y_new: Vectors
    f_new: Vectors
    c1: Vectors
    c2: Vectors
    c3: Vectors
    c4: Vectors

    # Temporaries: a state, two derivatives, and the samples of the peak search.
    y_tmp: Vectors
    f_tmp: Vectors
    f_tmp2: Vectors
    peak_samples: Vectors

    # The step size controller.
    h_next: Lanes
    previous_error_root: Lanes
    forced_steps: Lanes
    stiff_checks: Lanes
