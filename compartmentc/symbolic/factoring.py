"""SymPy's factorisation, made repeatable and sure to end.

It draws random points, and an unlucky draw can take hours on a polynomial that mostly takes a
second. So the draws are seeded, and an attempt is given up after so many calls. Counting calls,
unlike a clock, gives the same formula on every machine.
"""

import sys
from collections.abc import Callable
from typing import Any

import sympy
from sympy.core.random import rng

from compartmentc.symbolic.written_out import OutOfReach

_MOST_CALLS = 6_000_000
_ATTEMPTS = 2


class _TooLong(BaseException):
    pass


def factored(expr: Any) -> Any:
    return _bounded(lambda: sympy.factor(expr))


def factors_of(polynomial: Any) -> list[Any]:
    """The distinct factors of an element of a polynomial ring."""
    return [factor for factor, _ in _bounded(polynomial.factor_list)[1]]


def _bounded(work: Callable[[], Any]) -> Any:
    calls = 0

    def count(*_: Any) -> None:
        nonlocal calls
        calls += 1
        if calls > _MOST_CALLS:
            raise _TooLong

    state, tracer = rng.getstate(), sys.gettrace()
    for attempt in range(_ATTEMPTS):
        calls = 0
        rng.seed(attempt)
        sys.settrace(count)
        try:
            return work()
        except _TooLong:
            continue
        finally:
            sys.settrace(tracer)
            rng.setstate(state)
    raise OutOfReach
