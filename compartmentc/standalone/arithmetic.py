"""The few operations of the model language that NumPy lacks."""

from typing import Any

import numpy as np
from scipy.special import gamma as gamma_function


def ratio(above: Any, below: Any) -> Any:
    """Divide, taking 0/0 as 0: an empty group infects no one."""
    if isinstance(below, float) and below:
        return np.divide(above, below)
    return np.where((above == 0) & (below == 0), 0.0, np.divide(above, below))[()]


def over(above: Any, below: Any) -> Any:
    """Divide within a derivative, where anything over 0 counts as 0."""
    if isinstance(below, float) and below:
        return np.divide(above, below)
    return np.where(below == 0, 0.0, np.divide(above, below))[()]


def factorial(x: Any) -> Any:
    return np.where(x > -1, gamma_function(x + 1), np.nan)[()]


def just_after(time: Any) -> Any:
    """Times that differ by round-off alone, like 3 * 0.1 and 0.3, are one instant."""
    return time + 1e-13 * abs(time)


def reached(t: Any, time: Any) -> Any:
    return just_after(t) >= time


def reached_in_turn(t: Any, time: Any, t_shift: Any, time_shift: Any) -> Any:
    """As `reached`, with stops at one instant in the order that their shifts give."""
    is_past = t - 1e-13 * abs(t) > time
    return is_past | (reached(t, time) & (t_shift >= time_shift))


def lookup(knots: np.ndarray, table: np.ndarray, t: Any, t_shift: Any = 0.0) -> Any:
    """The entry for the stretch between knots in which t lies. Entry 0 precedes all."""
    moment = just_after(t) if t_shift >= 0 else t - 1e-13 * abs(t) - 1e-300
    return table[..., np.searchsorted(knots, moment, side="right")][()]
