"""Tsit5: the explicit Runge-Kutta pair 5(4) of Tsitouras, with its interpolant of order 4.

Ch. Tsitouras (2011), Computers & Mathematics with Applications 62, 770-775. The module is a
`Method`. The last stage is the first of the next step (FSAL).
"""

from compartmentc.engine.stepper.basics import evaluate, maximum
from compartmentc.engine.stepper.lanes import broadcast, run_max
from compartmentc.engine.stepper.method import magnitude, scaled_error
from compartmentc.engine.stepper.workspace import Lanes, OdeWorkspace, Vectors

ORDER = 5
CONTROLS_STEP = False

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

# The weights of k2 - k1 to k7 - k1 in the error estimate, and in the interpolant's coefficients of
# theta^2, theta^3 and theta^4. With differences, a constant derivative is integrated exactly.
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


def attempt(ws: OdeWorkspace) -> Lanes:
    _compute_stages(ws)
    return _error_norm_and_interpolant(ws)


def stiffness(ws: OdeWorkspace) -> Lanes:
    """h |k7 - k6| / |y7 - y6| in the weighted maximum norm, as stages 6 and 7 share their time.

    Hairer and Wanner (1996), Solving Ordinary Differential Equations II, section IV.2.
    """
    _, _, _, _, _, k6, k7 = _stages(ws)
    df, dy = broadcast(0.0), broadcast(0.0)
    for i in range(ws.state_vectors):
        tolerance = ws.atol + ws.rtol * magnitude(ws, i)
        df = maximum(abs(k7[i] - k6[i]) / tolerance, df)
        dy = maximum(abs(ws.y_new[i] - ws.y_tmp[i]) / tolerance, dy)
    return ws.h * run_max(ws, df) / run_max(ws, dy)


def _stages(ws: OdeWorkspace) -> tuple[Vectors, ...]:
    """k1 to k7. The interpolant overwrites k3 to k5, which keeps the working set small."""
    return ws.f, ws.f_tmp, ws.c2, ws.c3, ws.c4, ws.f_tmp2, ws.f_new


def _compute_stages(ws: OdeWorkspace) -> None:
    t, h, y, y_new, stage, count = ws.t, ws.h, ws.y, ws.y_new, ws.y_tmp, ws.vectors
    k1, k2, k3, k4, k5, k6, k7 = _stages(ws)

    for i in range(count):
        stage[i] = y[i] + h * (A21 * k1[i])
    evaluate(ws, ws.rates, t + C2 * h, stage, k2)

    for i in range(count):
        stage[i] = y[i] + h * (A31 * k1[i] + A32 * k2[i])
    evaluate(ws, ws.rates, t + C3 * h, stage, k3)

    for i in range(count):
        stage[i] = y[i] + h * (A41 * k1[i] + A42 * k2[i] + A43 * k3[i])
    evaluate(ws, ws.rates, t + C4 * h, stage, k4)

    for i in range(count):
        stage[i] = y[i] + h * (A51 * k1[i] + A52 * k2[i] + A53 * k3[i] + A54 * k4[i])
    evaluate(ws, ws.rates, t + C5 * h, stage, k5)

    for i in range(count):
        stage[i] = y[i] + h * (A61 * k1[i] + A62 * k2[i] + A63 * k3[i] + A64 * k4[i] + A65 * k5[i])
    evaluate(ws, ws.rates, ws.t_new, stage, k6)

    for i in range(count):
        dydt = B1 * k1[i] + B2 * k2[i] + B3 * k3[i] + B4 * k4[i] + B5 * k5[i] + B6 * k6[i]
        y_new[i] = y[i] + h * dydt
    evaluate(ws, ws.rates, ws.t_new, y_new, k7)


def _error_norm_and_interpolant(ws: OdeWorkspace) -> Lanes:
    h, c1, c2, c3, c4 = ws.h, ws.c1, ws.c2, ws.c3, ws.c4
    k1, k2, k3, k4, k5, k6, k7 = _stages(ws)
    norm = broadcast(0.0)
    for i in range(ws.vectors):
        k = k1[i]
        differences = (k2[i] - k, k3[i] - k, k4[i] - k, k5[i] - k, k6[i] - k, k7[i] - k)
        norm = maximum(norm, scaled_error(ws, i, h * _dot(ERROR, differences)))
        c1[i] = h * k
        c2[i] = h * _dot(SQUARE, differences)
        c3[i] = h * _dot(CUBE, differences)
        c4[i] = h * _dot(FOURTH, differences)
    return run_max(ws, norm)


def _dot(w: tuple[float, ...], x: tuple[Lanes, ...]) -> Lanes:
    return (w[0] * x[0] + w[1] * x[1]) + (w[2] * x[2] + w[3] * x[3]) + (w[4] * x[4] + w[5] * x[5])
