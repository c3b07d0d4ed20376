"""How a run can end, and the thresholds of the solver."""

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
