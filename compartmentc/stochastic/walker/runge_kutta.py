"""One step of the drifting states and the integral of the total rate, with its interpolant.

`job.tableau` has a row of STAGES weights for each stage, then rows for the stages' times, the
error, and the interpolant's four powers.
"""

import math

from compartmentc.codegen.kernels.memory import Slot
from compartmentc.stochastic.tableau import ERROR_ROW, POWERS, STAGES, TIMES_ROW
from compartmentc.stochastic.walker.basics import run_stage
from compartmentc.stochastic.walker.job import Job

_RELATIVE, _ABSOLUTE = 1e-9, 1e-12
# In events: the chance that this much error in the integral changes whether one happens.
_ALLOWED_IN_INTEGRAL = 1e-9


def try_step(job: Job, h: float, follows_rates: bool) -> float:
    """Gives the error as a share of what is allowed. The slopes at the start are worked out."""
    count = job.drifting_count
    for number in range(count):
        job.origin[number] = job.state[job.drifting[number]]
    _keep_slopes(job, 0)
    for stage in range(1, STAGES):
        for number in range(count):
            job.state[job.drifting[number]] = job.origin[number] + h * _weighed(job, stage, number)
        job.work[Slot.TIME.value] = job.t[0] + h * job.tableau[TIMES_ROW * STAGES + stage]
        run_stage(job, job.rates)
        _keep_slopes(job, stage)

    worst = 0.0
    for number in range(count + 1):
        for power in range(POWERS):
            job.curve[POWERS * number + power] = h * _weighed(job, ERROR_ROW + 1 + power, number)
        if number < count:
            size = max(abs(job.origin[number]), abs(job.state[job.drifting[number]]))
            allowed = _ABSOLUTE + _RELATIVE * size
        else:
            allowed = _ALLOWED_IN_INTEGRAL if follows_rates else math.inf
        error = abs(h * _weighed(job, ERROR_ROW, number)) / allowed
        worst = max(worst, error if error == error else math.inf)
    return worst


def _keep_slopes(job: Job, stage: int) -> None:
    count, total = job.drifting_count, 0.0
    for number in range(count):
        job.stage_slopes[STAGES * number + stage] = job.slopes[job.drifting[number]]
    for channel in range(job.flow_count):
        total += job.slopes[job.places[channel]]
    job.stage_slopes[STAGES * count + stage] = total


def _weighed(job: Job, row: int, number: int) -> float:
    total = 0.0
    for stage in range(min(row, STAGES)):
        total += job.tableau[row * STAGES + stage] * job.stage_slopes[STAGES * number + stage]
    return total


def _rise(job: Job, number: int, share: float) -> float:
    curve, at = job.curve, POWERS * number
    higher = curve[at + 1] + share * (curve[at + 2] + share * curve[at + 3])
    return share * (curve[at] + share * higher)


def stand_at(job: Job, h: float, share: float) -> None:
    job.work[Slot.TIME.value] = job.t[0] + share * h
    for number in range(job.drifting_count):
        rise = _rise(job, number, share) if share > 0.0 else 0.0
        job.state[job.drifting[number]] = job.origin[number] + rise


def integral_at(job: Job, share: float) -> float:
    return _rise(job, job.drifting_count, share)


def share_reaching(job: Job, budget: float) -> float:
    """By Newton's method, kept within a bracket."""
    curve, at = job.curve, POWERS * job.drifting_count
    if integral_at(job, 1.0) <= budget:
        return 1.0
    low, high, share = 0.0, 1.0, budget / integral_at(job, 1.0)
    for _ in range(60):
        excess = integral_at(job, share) - budget
        if abs(excess) < 1e-13:
            break
        low, high = (low, share) if excess > 0.0 else (share, high)
        higher = 2 * curve[at + 1] + share * (3 * curve[at + 2] + 4 * share * curve[at + 3])
        share -= excess / (curve[at] + share * higher)
        if not low < share < high:
            share = 0.5 * (low + high)
    return share
