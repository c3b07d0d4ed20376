"""Everything that the walker works on.

An array of elements holds `lanes` numbers for each, side by side, one for each run in hand.
"""

from typing import Annotated, Any

from compartmentc.engine.stepper.workspace import Kernel, Links, Numbers

Bits = Annotated[Any, "bits"]
# Of 32 bits, so that more of a graph fits the processor's cache.
Indices = Annotated[Any, "indices"]

# How a walk can go wrong. `culprit`, `found` and `when` then say more.
SOUND, BAD_RATE, EMPTY, BAD_AMOUNT, OVERDRAWN, TOO_LONG, STALLED, CHATTER, TOO_MANY = range(9)
# Whole numbers are exact below this.
MOST_PEOPLE = 2.0**53


class Job:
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
    fresh_state: Numbers
    fresh_work: Numbers

    people: int
    drifting: Links
    drifting_count: int
    is_smooth: int
    # Whether a flow's rate reads t or a variable.
    rates_follow_time: int
    looks_ahead: int
    has_thresholds: int
    has_guards: int
    has_counts: int
    counts_at_once: int
    watch_count: int
    watched_at: int
    peaks_at: int
    peak_times_at: int

    # The flows' channels and then the transfers'. A flow's place is that of its counter in the
    # state and of its rate in the slopes; a transfer's is that of its amount in the work area.
    flow_count: int
    channel_count: int
    places: Links
    # A channel's ends run from its entry in `first_ends` up to the next channel's.
    first_ends: Links
    compartments: Links
    changes: Numbers

    # The request. Each run has a line of inputs, a line of results, and a row for each time.
    seed: int
    first_number: int
    run_count: int
    inputs: Numbers
    input_places: Links
    input_width: int
    results: Numbers
    result_places: Links
    result_width: int
    rows: Numbers
    row_count: int
    row_width: int
    state_links: Links
    report_links: Links
    times: Numbers
    end: float
    max_step: float
    most_steps: float
    is_reporting: int

    # How far the work has come.
    started: int
    finished: int
    trouble: int
    culprit: int
    found: float
    when: float
    failed_run: int

    # For each lane. An idle lane's run is -1.
    run: Links
    row: Links
    t: Numbers
    events: Numbers
    steps: Numbers
    last_event: Numbers
    # The number of events at the last decision, which stands until there are more.
    decided: Numbers
    # The next event comes when the total rate, integrated from `since`, reaches `budget`. The
    # share `pick` of the total then says which event it is.
    budget: Numbers
    pick: Numbers
    since: Numbers
    total: Numbers
    # Up to here, nothing but an event can happen to the lane.
    horizon: Numbers
    streams: Bits

    # The graph by which only what an event touches is worked out again. `state` is its memory.
    has_graph: int
    is_local: int
    is_stale: int
    allowance: float
    credit: float
    node_count: int
    # A record for each compartment and then each node, laid out as `operations` says.
    records: Indices
    operands: Indices
    readers: Indices
    level_count: int
    first_queued: Links
    last_queued: Links
    queue: Indices
    nodes_at: int
    tree_depth: int

    # Between events. Each of these has the drifting states, then the integral of the total rate.
    h: float
    quick_switches: int
    origin: Numbers
    stage_slopes: Numbers
    curve: Numbers
    tableau: Numbers

    # Leaps. A step of 0 is chosen afresh each time.
    is_leaping: int
    leap_step: float
    # The channels by their sole source; those that have none come last.
    first_exits: Links
    exits: Links
    leap_rates: Numbers
    drawn: Numbers
    middle_rates: Numbers
    # How many more events are taken one by one, since leaps would hold too few.
    exact_events: int
    # The rates that a leap leaves out, and the channel whose event ends it, or -1.
    has_few_people: int
    has_rare_rates: int
    rare_rates: Numbers
    rare_event: int
    remaining: Numbers
    # For each compartment, the mean and the variance of its change in a unit of time.
    net_rates: Numbers
    variance_rates: Numbers
