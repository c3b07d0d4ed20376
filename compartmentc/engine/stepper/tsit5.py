"""The explicit Runge-Kutta pair 5(4) of Tsitouras, with its interpolant of order 4.

Ch. Tsitouras (2011), Computers & Mathematics with Applications 62, 770-775.
"""

import math

from compartmentc.engine.stepper.basics import evaluate, greater
from compartmentc.engine.stepper.lanes import broadcast, largest, where
from compartmentc.engine.stepper.workspace import (
    LEAST_MAGNITUDE,
    SHORTEST_STEP,
    Lanes,
    OdeWorkspace,
)

C2, C3, C4, C5 = 0.161, 0.327, 0.9, 0.9800255409045097
A21 = 0.161
A31, A32 = -0.008480655492356989, 0.335480655492357
A41, A42, A43 = 2.8971530571054935, -6.359448489975075, 4.3622954328695815
A51, A52, A53, A54 = (
    5.325864828439257,
    -11.748883564062828,
    7.4955393428898365,
    -0.09249506636175525,
)
A61, A62, A63 = 5.86145544294642, -12.92096931784711, 8.159367898576159
A64, A65 = -0.071584973281401, -0.028269050394068383
B1, B2, B3 = 0.09646076681806523, 0.01, 0.4798896504144996
B4, B5, B6 = 1.379008574103742, -3.290069515436081, 2.324710524099774

# The weights of stages 2 to 7, taken as differences from stage 1 so that a constant slope is exact.
ERROR = (
    *(-0.0008164344596567469, 0.007880878010261995, -0.1447110071732629),
    *(0.5823571654525552, -0.45808210592918697, 1 / 66),
)
SQUARE = (
    0.1317,
    3.9302962368947516,
    -12.411077166933676,
    37.50931341651104,
    -27.896526289197286,
    1.5,
)
CUBE = (-0.2234, -5.941033872131505, 30.33818863028232, -88.1789048947664, 65.09189467479366, -4.0)
FOURTH = (
    0.1017,
    2.490627285651253,
    -16.548102889244902,
    47.37952196281928,
    -34.87065786149661,
    2.5,
)


def take_step(job: OdeWorkspace) -> None:
    """From (t, y) with slope k1 to (t_new, y_new) with slope k7."""
    t, h, y, y_new, stage, count = job.t, job.h, job.y, job.y_new, job.sample, job.vectors
    k1, k2, k3, k4, k5, k6 = job.k1, job.k2, job.k3, job.k4, job.k5, job.k6

    for i in range(count):
        stage[i] = y[i] + h * (A21 * k1[i])
    evaluate(job, job.rates, t + C2 * h, stage, k2)

    for i in range(count):
        stage[i] = y[i] + h * (A31 * k1[i] + A32 * k2[i])
    evaluate(job, job.rates, t + C3 * h, stage, k3)

    for i in range(count):
        stage[i] = y[i] + h * (A41 * k1[i] + A42 * k2[i] + A43 * k3[i])
    evaluate(job, job.rates, t + C4 * h, stage, k4)

    for i in range(count):
        stage[i] = y[i] + h * (A51 * k1[i] + A52 * k2[i] + A53 * k3[i] + A54 * k4[i])
    evaluate(job, job.rates, t + C5 * h, stage, k5)

    for i in range(count):
        stage[i] = y[i] + h * (A61 * k1[i] + A62 * k2[i] + A63 * k3[i] + A64 * k4[i] + A65 * k5[i])
    evaluate(job, job.rates, job.t_new, stage, k6)

    for i in range(count):
        slope = B1 * k1[i] + B2 * k2[i] + B3 * k3[i] + B4 * k4[i] + B5 * k5[i] + B6 * k6[i]
        y_new[i] = y[i] + h * slope
    evaluate(job, job.rates, job.t_new, y_new, job.k7)


def magnitude(job: OdeWorkspace, i: int) -> Lanes:
    """The size against which a state's error is judged."""
    y = job.y[i]
    at_rest = (y == 0.0) & (job.k1[i] == 0.0)
    least = where(at_rest, LEAST_MAGNITUDE * job.size, job.floor[i])
    return greater(greater(abs(y), least), abs(job.y_new[i]))


def judge_step(job: OdeWorkspace) -> Lanes:
    """Fit the interpolant, and give the largest error as a share of what is allowed."""
    h, y, y_new, states = job.h, job.y, job.y_new, job.state_vectors
    k1, k2, k3, k4, k5, k6, k7 = job.k1, job.k2, job.k3, job.k4, job.k5, job.k6, job.k7
    c1, c2, c3, c4, rtol, atol = job.c1, job.c2, job.c3, job.c4, job.rtol, job.atol

    # t itself is rounded, which blurs a slope that changes quickly with it.
    worst, blur = broadcast(0.0), SHORTEST_STEP * abs(job.t)
    for i in range(job.vectors):
        k = k1[i]
        changes = (k2[i] - k, k3[i] - k, k4[i] - k, k5[i] - k, k6[i] - k, k7[i] - k)
        if i < states:
            size = magnitude(job, i)
        else:
            # Directions are scaled by the varied value, so a tangent is measured like its state.
            size = greater(greater(abs(y[i]), magnitude(job, i - states)), abs(y_new[i]))
        error = abs(h * _weigh(ERROR, changes)) / (atol + rtol * size + blur * abs(changes[5]))
        is_sound = (error == error) & (size < math.inf)
        worst = greater(worst, where(is_sound, error, math.inf))

        c1[i] = h * k
        c2[i] = h * _weigh(SQUARE, changes)
        c3[i] = h * _weigh(CUBE, changes)
        c4[i] = h * _weigh(FOURTH, changes)
    return largest(job, worst)


def _weigh(w: tuple[float, ...], x: tuple[Lanes, ...]) -> Lanes:
    return (w[0] * x[0] + w[1] * x[1]) + (w[2] * x[2] + w[3] * x[3]) + (w[4] * x[4] + w[5] * x[5])


def stiffness(job: OdeWorkspace) -> Lanes:
    """The step times the fastest rate, from the last two stages, which share their time."""
    slopes, states = broadcast(0.0), broadcast(0.0)
    for i in range(job.state_vectors):
        scale = job.atol + job.rtol * magnitude(job, i)
        slopes = greater(abs(job.k7[i] - job.k6[i]) / scale, slopes)
        states = greater(abs(job.y_new[i] - job.sample[i]) / scale, states)
    return job.h * largest(job, slopes) / largest(job, states)
