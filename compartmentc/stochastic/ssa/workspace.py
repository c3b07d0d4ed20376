"""Everything that the walker works on.

An array of elements holds `lanes` numbers for each, side by side, one for each run in hand.
"""

from typing import Annotated, Any

from compartmentc.engine.stepper.workspace import ColumnMap, Kernel, Numbers

Bits = Annotated[Any, "bits"]
# Of 32 bits, so that more of a graph fits the processor's cache.
Indices = Annotated[Any, "indices"]

# How a walk can go wrong. `failed_channel`, `failed_value` and `failed_time` then say more.
(
    OK,
    INVALID_PROPENSITY,
    NEGATIVE_COUNT,
    INVALID_AMOUNT,
    TRANSFER_TOO_LARGE,
    MAX_STEPS_REACHED,
    STEP_TOO_SMALL,
    CHATTERING,
    COUNT_OVERFLOW,
) = range(9)
# Whole numbers are exact below this.
MAX_COUNT = 2.0**53


class SsaWorkspace:
    # The model's kernels, and the areas that they take.
    setup: Kernel
    decide: Kernel
    rates: Kernel
    guards: Kernel
    jump: Kernel
    report: Kernel
    watch: Kernel
    count: Kernel
    look_ahead: Kernel
    near: Kernel
    state: Numbers
    slopes: Numbers
    work: Numbers
    data: Numbers
    lanes: int
    state_size: int
    work_size: int
    # Where runs are set up, since `setup` writes to all lanes.
    setup_state: Numbers
    setup_work: Numbers

    compartment_count: int
    continuous_states: ColumnMap
    continuous_count: int
    is_time_varying: int
    # Whether a flow's rate reads t or a variable.
    has_varying_propensities: int
    has_look_ahead: int
    has_thresholds: int
    has_guards: int
    has_counts: int
    counts_each_event: int
    watch_count: int
    watched_at: int
    peaks_at: int
    peak_times_at: int

    # The flows' channels and then the transfers'. A flow's place is that of its counter in the
    # state and of its rate in the slopes; a transfer's is that of its amount in the work area.
    flow_count: int
    channel_count: int
    channel_offsets: ColumnMap
    # A channel's ends run from its entry in `indptr` up to the next channel's.
    indptr: ColumnMap
    indices: ColumnMap
    stoichiometry: Numbers

    # The request. Each run has a line of inputs, a line of results, and a row for each time.
    seed: int
    first_run: int
    run_count: int
    inputs: Numbers
    input_offsets: ColumnMap
    input_width: int
    results: Numbers
    result_offsets: ColumnMap
    result_width: int
    rows: Numbers
    row_count: int
    row_width: int
    state_map: ColumnMap
    report_map: ColumnMap
    times: Numbers
    end: float
    max_step: float
    max_steps: float
    is_reporting: int

    # How far the work has come.
    started: int
    finished: int
    status: int
    failed_channel: int
    failed_value: float
    failed_time: float
    failed_run: int

    # For each lane. An idle lane's run is -1.
    run: ColumnMap
    row: ColumnMap
    t: Numbers
    events: Numbers
    steps: Numbers
    last_event: Numbers
    # The number of events at the last decision, which stands until there are more.
    events_at_decision: Numbers
    # The next event comes when the total propensity, integrated from `t_threshold`, reaches
    # `exponential_threshold`. Then `channel_uniform` selects its channel.
    exponential_threshold: Numbers
    channel_uniform: Numbers
    t_threshold: Numbers
    total_propensity: Numbers
    # Up to here, nothing but an event can happen to the lane.
    t_limit: Numbers
    rng_state: Bits

    # The graph by which only what an event touches is worked out again. `state` is its memory.
    has_graph: int
    uses_graph: int
    is_graph_stale: int
    full_update_cost: float
    graph_savings: float
    node_count: int
    # A record for each compartment and then each node, laid out as `operations` says.
    records: Indices
    operands: Indices
    dependents: Indices
    level_count: int
    first_queued: ColumnMap
    last_queued: ColumnMap
    queue: Indices
    nodes_at: int
    tree_depth: int

    # Between events. Each of these has the drifting states, then the integral of the total rate.
    dt: float
    quick_switches: int
    y0: Numbers
    k: Numbers
    dense_coefficients: Numbers
    tableau: Numbers

    # Leaps. A step of 0 is chosen afresh each time.
    is_leaping: int
    fixed_tau: float
    # The channels by their sole source; those that have none come last.
    exits_indptr: ColumnMap
    exits: ColumnMap
    leap_propensities: Numbers
    firings: Numbers
    trial_propensities: Numbers
    # How many more events are taken one by one, since leaps would hold too few.
    ssa_events_left: int
    # The rates that a leap leaves out, and the channel whose event ends it, or -1.
    has_small_counts: int
    has_critical_channels: int
    critical_propensities: Numbers
    critical_channel: int
    remaining: Numbers
    # For each compartment, the mean and the variance of its change in a unit of time.
    change_mean: Numbers
    change_variance: Numbers
