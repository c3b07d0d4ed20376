"""The interface between the loop and an integration method, and the error norm for methods."""

import math
from typing import Protocol

from compartmentc.engine.stepper.basics import maximum
from compartmentc.engine.stepper.lanes import where
from compartmentc.engine.stepper.workspace import MIN_MAGNITUDE, MIN_STEP, Lanes, OdeWorkspace


class Method(Protocol):
    """A one-step method with an error estimate and a polynomial interpolant of degree up to 4.

    Any object serves in the NumPy form of the loop. The compiled form takes a module of this
    package, such as tsit5.py, and resolves its members at compile time.
    """

    # The error estimate is O(h^ORDER).
    ORDER: int
    # Whether `attempt` chooses `h` and `t_new` itself and returns only accepted steps. It must then
    # stop at `next_event` and `t_end`, and obey `max_step` and `step_control.resolved_step`.
    CONTROLS_STEP: bool

    def attempt(self, ws: OdeWorkspace) -> Lanes:
        """Step from (t, y, f) to t_new = t + h, and return the error norm: at most 1 to accept.

        It writes `y_new`, `f_new` and the interpolant `c1` to `c4`, and may use those and the
        temporaries for its stages. The norm is the `run_max` of `scaled_error`. One call does all
        this, so that a method can pass over its stages only once.
        """

    def stiffness(self, ws: OdeWorkspace) -> Lanes:
        """h times the estimated spectral radius of the Jacobian, or 0 never to end a run as stiff.

        Of the arrays, only `f_tmp` has changed since `attempt`.
        """


def magnitude(ws: OdeWorkspace, i: int) -> Lanes:
    """max(|y|, |y_new|, floor): the size against which a state's error is measured."""
    y = ws.y[i]
    is_inactive = (y == 0.0) & (ws.f[i] == 0.0)
    floor = where(is_inactive, MIN_MAGNITUDE * ws.scale, ws.floor[i])
    return maximum(maximum(abs(y), floor), abs(ws.y_new[i]))


def scaled_error(ws: OdeWorkspace, i: int, estimate: Lanes) -> Lanes:
    """|estimate| / (atol + rtol magnitude + dt |f_new - f|), or infinity if that is undefined.

    dt is the round-off in t, which limits the accuracy where f changes quickly with t.
    """
    if i < ws.state_vectors:
        size = magnitude(ws, i)
    else:
        # Directions are scaled by the varied value, so a tangent is measured like its state.
        size = maximum(maximum(abs(ws.y[i]), magnitude(ws, i - ws.state_vectors)), abs(ws.y_new[i]))
    round_off = MIN_STEP * abs(ws.t) * abs(ws.f_new[i] - ws.f[i])
    error = abs(estimate) / (ws.atol + ws.rtol * size + round_off)
    return where((error == error) & (size < math.inf), error, math.inf)
