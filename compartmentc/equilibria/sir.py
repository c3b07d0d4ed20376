"""The outbreak of Kermack and McKendrick, for any model whose equations turn out to be theirs.

With S' = -b S I and I' = b S I - g I, and rho = g/b, the sum S + I - rho log S never changes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from scipy.integrate import quad
from scipy.optimize import brentq

from compartmentc.diagnostics import InputError, refuse
from compartmentc.equilibria.closed_form import (
    IN_TIME_UNITS,
    NamedTotal,
    definitions,
    has_units,
    named_totals,
    names_of,
    text_of,
    values_at,
)
from compartmentc.model.dependencies import rates_read_integrals, rates_read_time
from compartmentc.model.spec import Spec
from compartmentc.r0.batch import evaluator_for
from compartmentc.symbolic.conservation import conserved_totals
from compartmentc.symbolic.simplify import Simplifier, evaluate_at, is_small
from compartmentc.symbolic.sympy_bridge import NoClosedForm, ScalarModel


@dataclass(frozen=True)
class Course:
    """z is log(S0/S), in which nothing cancels when the outbreak is small."""

    b: float
    rho: float
    s0: float
    i0: float

    def infected_at(self, z: Any) -> Any:
        return self.i0 - self.s0 * np.expm1(-z) - self.rho * z

    @property
    def z_at_peak(self) -> float:
        return math.log(max(self.s0 / self.rho, 1))

    @property
    def z_at_end(self) -> float:
        beyond = 2 * (self.s0 + self.i0) / self.rho
        return brentq(self.infected_at, self.z_at_peak, beyond, xtol=1e-300, maxiter=2000)

    @property
    def time_to_peak(self) -> float:
        """The integral of dz/(b I). Stretching z smooths the spike that a tiny I0 makes at 0."""
        if not self.z_at_peak:
            return 0.0
        unit = self.i0 / self.s0

        def pace(u: float) -> float:
            return unit * math.exp(u) / (self.b * self.infected_at(unit * math.expm1(u)))

        return quad(pace, 0, math.log1p(self.z_at_peak / unit), epsabs=0, epsrel=1e-11, limit=200)[
            0
        ]


@dataclass(frozen=True)
class Recognised:
    susceptible: str
    infected: str
    # The text of b and of rho.
    rates: tuple[str, str]
    start: float
    course: Course
    assumptions: list[str]


def recognise(spec: Spec, given: np.ndarray) -> Recognised:
    if rates_read_time(spec) or rates_read_integrals(spec) or spec.transfers:
        raise _not_sir("its rates change with time, or it has instant transfers")
    try:
        written = ScalarModel(spec)
        weights = conserved_totals(spec).matrix().toarray()
        totals = named_totals(written, weights, given)
        point = evaluator_for(spec).at(given)
        values = values_at(written, point, point.start, point.initial)
        values |= dict(zip((x.size for x in totals), weights @ point.initial, strict=True))
        s, i, b, g = _only_pair(written, totals, values)
        tidy = Simplifier(values)
        rates = tidy(b), tidy(g / b)
        b_text, rho_text = (text_of(written, each, names_of(totals)) for each in rates)
    except NoClosedForm:
        raise _not_sir("it is too large, or its rates are too involved") from None

    names = dict(zip(written.states, spec.state_names, strict=True))
    course = Course(evaluate_at(b, values), evaluate_at(g / b, values), values[s], values[i])
    if not (course.b > 0 and 0 < course.rho < math.inf and course.s0 > 0 and course.i0 > 0):
        message = (
            f"an outbreak needs both rates, and {names[s]} and {names[i]} at the start, above 0"
        )
        raise refuse("E831", message, hint="Give them values in the model, or with --set.")
    assumptions = definitions(totals, list(rates)) + [IN_TIME_UNITS] * has_units(spec)
    return Recognised(names[s], names[i], (b_text, rho_text), point.start, course, assumptions)


def _only_pair(
    written: ScalarModel, totals: list[NamedTotal], values: dict[Any, float]
) -> tuple[Any, Any, Any, Any]:
    """S, I, b and g. A parameter that is 0, such as a rate of waning, switches its flow off."""
    states = written.states
    zeros = {x: sympy.S.Zero for x, value in values.items() if value == 0 and x not in states}
    zeros.pop(written.time, None)
    sizes = {each.members: each.size for each in totals if each.members.is_Add}
    slopes = {x: y.xreplace(sizes) for x, y in zip(states, written.dydt, strict=True)}

    for held in ({}, zeros):
        pairs = []
        for s, slope in slopes.items():
            slope = _cancelled(slope.xreplace(held))
            for i in (slope.free_symbols & set(states)) - {s}:
                b = _cancelled(-slope / (s * i))
                if not b.has(*states):
                    g = _cancelled(-(slope + slopes[i].xreplace(held)) / i)
                    pairs += [] if g.has(*states) or g == 0 else [(s, i, b, g)]
        if len(pairs) == 1:
            return pairs[0]
    raise _not_sir(
        "it has several such pairs" if pairs else "no two compartments follow its equations"
    )


def _cancelled(expr: Any) -> Any:
    return sympy.cancel(expr) if is_small(expr) else sympy.factor_terms(expr)


def _not_sir(reason: str) -> InputError:
    hint = (
        "The closed forms need S' = -b*S*I and I' = b*S*I - g*I, with b and g constant. "
        "For any other model, use measures such as peak(I), peak_time(I) and final(S)."
    )
    return refuse("E830", f"the model is not SIR: {reason}", hint=hint)
