"""The memory of the compiled stochastic loop.

An array of elements holds `lanes` numbers for each, side by side, one for each run in progress.
"""

from typing import Annotated, Any

from compartmentc.engine.native.compiled_loop import PackedStruct
from compartmentc.engine.stepper.workspace import ColumnMap, Kernel, Numbers

Integers = ColumnMap
Bits = Annotated[Any, "bits"]
# Of 32 bits, so that more of a graph fits the processor's cache.
Indices = Annotated[Any, "indices"]

# The values of `status`. The `failed_` fields say more about a failure.
OK, INVALID_PROPENSITY, NEGATIVE_COUNT, INVALID_AMOUNT, TRANSFER_TOO_LARGE = range(5)
MAX_STEPS_REACHED, STEP_TOO_SMALL, CHATTERING, COUNT_OVERFLOW = range(5, 9)
# Whole numbers are exact below this.
MAX_COUNT = 2.0**53

# `tableau` has STAGES weights in each row: a row for each stage of Tsit5, then rows for the stage
# times, the error estimate, and the POWERS coefficients of the dense output.
STAGES, POWERS = 7, 4
TIMES_ROW, ERROR_ROW = STAGES, STAGES + 1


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
    dydt: Numbers
    work: Numbers
    data: Numbers
    lanes: int
    state_size: int
    work_size: int
    # Where runs are set up, since `setup` writes to all lanes.
    setup_state: Numbers
    setup_work: Numbers

    compartment_count: int
    # The offsets in the state of what changes between events. `EventProgram` explains the flags.
    continuous_states: Integers
    continuous_count: int
    is_time_varying: int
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

    # The flows' channels and then the transfers'. A flow's offset is that of its counter in `state`
    # and of its propensity in `dydt`; a transfer's is that of its amount in `work`.
    flow_count: int
    channel_count: int
    channel_offsets: Integers
    # The state-change vectors, as a CSR matrix by channel and compartment.
    indptr: Integers
    indices: Integers
    stoichiometry: Numbers

    # The request. Each run has a line of inputs, a line of results, and a row for each time.
    seed: int
    first_run: int
    run_count: int
    inputs: Numbers
    input_offsets: Integers
    input_width: int
    results: Numbers
    result_offsets: Integers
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
    # In a restart, each run has a t0 (also read as bits, for its seed) and a row of `y0_size`.
    is_restart: int
    restart_t0: Numbers
    restart_t0_bits: Integers
    restart_y0: Numbers
    y0_size: int

    # Progress.
    started: int
    finished: int
    status: int
    failed_channel: int
    failed_value: float
    failed_time: float
    failed_run: int

    # For each lane. An idle lane's run is -1.
    run: Integers
    row: Integers
    t: Numbers
    events: Numbers
    steps: Numbers
    last_event: Numbers
    # The number of events when the conditions were last decided, or -1 if time has passed since.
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

    # The dependency graph. Its addresses count from the start of `state`.
    has_graph: int
    uses_graph: int
    is_graph_stale: int
    # In nodes: the cost of evaluating all propensities, and what the graph has saved in this run.
    full_update_cost: float
    graph_savings: float
    node_count: int
    # A record for each compartment and then each node, with the fields that nodes.py lists.
    records: Indices
    operands: Indices
    dependents: Indices
    level_count: int
    first_queued: Integers
    last_queued: Integers
    queue: Indices
    nodes_at: int
    tree_depth: int

    # Tsit5 between events. The arrays hold the continuous states, then the cumulative hazard.
    dt: float
    quick_switches: int
    y0: Numbers
    k: Numbers
    dense_coefficients: Numbers
    tableau: Numbers

    # Tau-leaping. With a `fixed_tau` of 0, tau is chosen for each leap.
    is_leaping: int
    fixed_tau: float
    # The channels by their sole source; those that have none come last.
    exits_indptr: Integers
    exits: Integers
    leap_propensities: Numbers
    firings: Numbers
    trial_propensities: Numbers
    # How many more events are taken by the direct method, since a leap would hold too few.
    ssa_events_left: int
    has_small_counts: int
    # The propensities that a leap leaves out, and the channel whose firing ends it, or -1.
    has_critical_channels: int
    critical_propensities: Numbers
    critical_channel: int
    # For each compartment, those who have not yet left in this half of the leap.
    remaining: Numbers
    # For each compartment, the mean and the variance of its change in a unit of time.
    change_mean: Numbers
    change_variance: Numbers


class PackedSsaWorkspace(PackedStruct, SsaWorkspace, like=SsaWorkspace):
    """The same fields in one block of memory, as the compiled loop reads them."""
