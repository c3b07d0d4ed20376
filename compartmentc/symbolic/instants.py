"""Comparisons of t with event times, which are computed and so carry round-off."""

from compartmentc.model.expressions import Expr, Number, Ref, Time
from compartmentc.symbolic import algebra
from compartmentc.symbolic.program import TIME_SHIFT

# Times this close, relatively, are one instant: 3*0.1 is 0.3.
TIME_RTOL = 1e-13
# Near t = 0, the tolerance is relative to this fraction of the run.
MIN_TIME_SCALE = 1e-3


def just_after(time: Expr) -> Expr:
    return algebra.add(time, _margin(time))


def has_reached(time: Expr, shift: Expr | None = None) -> Expr:
    """Whether t has reached `time`, whose derivative is `shift`.

    Events at one instant that move differently with a parameter are taken one by one, in the order
    that a small increase would give them. Each then adds its own jump to the sensitivities.
    """
    has_begun = algebra.compare(just_after(Time()), ">=", time)
    if shift is None:
        return has_begun
    is_past = algebra.compare(_just_before(Time()), ">", time)
    is_in_order = algebra.compare(Ref(TIME_SHIFT), ">=", shift)
    return algebra.logical_or(is_past, algebra.logical_and(has_begun, is_in_order))


def lookup_time(shifted: bool) -> Expr:
    """The time at which to count a series' knots, which never move."""
    if not shifted:
        return just_after(Time())
    is_early = algebra.compare(Ref(TIME_SHIFT), "<", algebra.ZERO)
    before = algebra.subtract(_just_before(Time()), Number(1e-300))
    return algebra.if_else(is_early, before, just_after(Time()))


def _just_before(time: Expr) -> Expr:
    return algebra.subtract(time, _margin(time))


def _margin(time: Expr) -> Expr:
    return algebra.multiply(Number(TIME_RTOL), algebra.call("abs", time))
