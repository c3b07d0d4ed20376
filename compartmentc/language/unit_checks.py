"""Dimensional analysis, as far as declared units allow. What has no unit can have any."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from compartmentc.diagnostics import Diagnostic, Place, refuse
from compartmentc.language.context import DiagnosticCollector
from compartmentc.language.units import TIME, Powers, Unit, common_power, power_in
from compartmentc.model import expressions as e
from compartmentc.model.dependencies import formulas_of, transitive_names
from compartmentc.model.evaluation import fold_constant
from compartmentc.model.expressions import INTEGRALS, children, mentions_time, walk
from compartmentc.model.functions import FUNCTIONS, function_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import (
    Clause,
    Compartment,
    Flow,
    Let,
    Parameter,
    Quantity,
    Transfer,
    Variable,
)


@dataclass(frozen=True)
class _InferredUnit:
    """`origin` names a parameter whose declared unit went into it."""

    powers: Powers
    origin: str = ""


_COUNT = _InferredUnit({})
_DURATION = _InferredUnit({TIME: Fraction(1)})
_RATE = _InferredUnit({TIME: Fraction(-1)})
_UNIT_PRESERVING = ("final", "peak", "baseline")


def check_units(
    spec: Spec, units: Mapping[str, Unit], order: list[str], collector: DiagnosticCollector
) -> None:
    checker = _Checker(spec, units, collector)
    for name in order:
        if name in spec.quantities:
            checker.define(spec.quantities[name])
    for quantity in spec.quantities.values():
        checker.check_dynamics(quantity)

    for scenario in spec.scenarios:
        for setting in scenario.settings:
            checker.check_clauses(spec.quantities[setting.name], [setting.clause])
    for setting in spec.disease_free:
        checker.check_clauses(spec.quantities[setting.name], [setting.clause])
    for observation in spec.observations:
        for argument in observation.arguments:
            checker.check(argument, observation.place)
    if start := spec.clock.start:
        place = next((spec.quantities[name].place for name in e.names_in(start)), None)
        checker.check(start, place, _DURATION, "'start'")


class _Checker:
    def __init__(
        self, spec: Spec, units: Mapping[str, Unit], collector: DiagnosticCollector
    ) -> None:
        self._time_unit = spec.clock.unit or TIME
        self._units = units
        self._collector = collector
        self._place: Place | None = None
        self._known: dict[str, _InferredUnit | None] = {
            **{compartment.name: _COUNT for compartment in spec.compartments},
            **{flow.name: _RATE for flow in spec.flows},
            **{name: _InferredUnit(unit.powers, name) for name, unit in units.items()},
        }

    def define(self, quantity: Quantity) -> None:
        inferred = self.check_clauses(quantity, quantity.clauses)
        if not isinstance(quantity, Variable):
            self._known.setdefault(quantity.name, inferred)

    def check_clauses(self, quantity: Quantity, clauses: Iterable[Clause]) -> _InferredUnit | None:
        is_fixed = isinstance(quantity, Compartment) or quantity.name in self._units
        expected = self._known[quantity.name] if is_fixed else None
        what = f"the value of '{quantity.name}'"
        inferred = [self.check(clause.value, clause.place, expected, what) for clause in clauses]
        agree = all(x and inferred[0] and x.powers == inferred[0].powers for x in inferred)
        return inferred[0] if inferred and agree else None

    def check_dynamics(self, quantity: Quantity) -> None:
        if isinstance(quantity, Transfer):
            self.check(quantity.rate, quantity.place, _COUNT, "the amount of a transfer")
            for time in filter(None, (quantity.at, quantity.period)):
                self.check(time, quantity.place, _DURATION, "the time of a transfer")
        elif isinstance(quantity, Flow):
            self.check(quantity.rate, quantity.place, _RATE, "the rate of a flow")
        elif isinstance(quantity, Variable):
            for clause in quantity.derivatives:
                self.check(clause.value, clause.place)

    def check(
        self,
        expr: e.Expr,
        place: Place | None,
        expected: _InferredUnit | None = None,
        what: str = "",
    ) -> _InferredUnit | None:
        self._place = place
        with self._collector.recover():
            return self._require(expr, expected, what)
        return None

    def _require(
        self, expr: e.Expr, expected: _InferredUnit | None, what: str
    ) -> _InferredUnit | None:
        inferred = self._infer(expr)
        # A formula that reads no declared unit is taken to be in the unit it is wanted in.
        if expected and inferred and inferred.origin and inferred.powers != expected.powers:
            required, actual = self._describe(expected), self._describe(inferred)
            message = f"{what} has to be {required}, but this is {actual}"
            raise refuse("E253", message, self._place, _hint(inferred))
        return inferred

    def _infer(self, expr: e.Expr) -> _InferredUnit | None:
        match expr:
            case e.Ref():
                return self._known.get(expr.name)
            case e.Time():
                return _DURATION
            case e.Add():
                return self._unify(expr.terms, "added")
            case e.Negate():
                return self._infer(expr.operand)
            case e.Sum():
                return self._infer(expr.body)
            case e.If():
                self._infer(expr.condition)
                return self._unify((expr.then, expr.otherwise), "alternatives")
            case e.Compare():
                self._unify(expr.operands, "compared")
                return _COUNT
            case e.Logic() | e.LabelTest():
                for operand in children(expr):
                    self._infer(operand)
                return _COUNT
            case e.Product():
                # The 1 of 1/D is a pure number. Any other number may carry a unit of its own.
                factors = [f for f in expr.factors if f != e.Number(1) or not expr.divisors]
                parts = [(self._infer(factor), 1.0) for factor in factors]
                return _product(parts + [(self._infer(divisor), -1.0) for divisor in expr.divisors])
            case e.Power():
                self._require(expr.exponent, _COUNT, "an exponent")
                base, exponent = self._infer(expr.base), fold_constant(expr.exponent)
                if exponent is None:
                    return base if base and not base.powers else None
                return _product([(base, exponent)])
            case e.Call():
                return self._call(expr.function, expr.arguments)
        return None

    def _call(self, function: str, arguments: tuple[e.Expr, ...]) -> _InferredUnit | None:
        rule = FUNCTIONS[function].units if function in FUNCTIONS else "none"
        if rule == "same" or function in _UNIT_PRESERVING:
            return self._unify(arguments, f"the arguments of {function}")
        if rule == "root":
            return _product([(self._infer(arguments[0]), 0.5)])
        if function in INTEGRALS:
            return _product([(self._infer(arguments[0]), 1), (_DURATION, 1)])
        if function == "value_at":
            self._require(arguments[1], _DURATION, "the second argument of value_at")
            return self._infer(arguments[0])
        if function in ("peak_time", "first_time"):
            self._infer(arguments[0])
            return _DURATION
        for argument in arguments:
            self._require(argument, _COUNT, f"the argument of {function}")
        return None if rule == "rounded" else _COUNT

    def _unify(self, operands: Sequence[e.Expr], relation: str) -> _InferredUnit | None:
        known = [inferred for inferred in map(self._infer, operands) if inferred]
        declared = next((inferred for inferred in known if inferred.origin), None)
        if declared is None:
            # With no declared unit in it, a number beside t or a count is taken to be like it.
            return known[0] if known and known.count(known[0]) == len(known) else None
        for inferred in known:
            if inferred.powers != declared.powers:
                first, other = self._describe(declared), self._describe(inferred)
                message = f"a quantity that is {first} and one that is {other} cannot be {relation}"
                raise refuse("E253", message, self._place, _hint(declared, inferred))
        return declared

    def _describe(self, known: _InferredUnit) -> str:
        def side(sign: int) -> list[str]:
            return [
                (self._time_unit if name == TIME else name)
                + ("" if abs(power) == 1 else f"^{float(abs(power)):g}")
                for name, power in known.powers.items()
                if power * sign > 0
            ]

        if not known.powers:
            return "a plain number"
        return "in " + "/".join(["*".join(side(1)) or "1", *side(-1)])


def _product(parts: Sequence[tuple[_InferredUnit | None, float]]) -> _InferredUnit | None:
    powers: Powers = {}
    origin = ""
    for known, exponent in parts:
        if known is None:
            return None
        origin = (known.origin if known.powers else "") or origin or known.origin
        for name, power in known.powers.items():
            powers[name] = powers.get(name, 0) + power * Fraction(exponent).limit_denominator(100)
            if abs(powers[name]) > 1e6:
                return None
    return _InferredUnit({name: power for name, power in powers.items() if power}, origin)


def _hint(*known: _InferredUnit) -> str:
    names = dict.fromkeys(f"'{x.origin}'" for x in known if x.origin)
    return f"Check the formula, and the unit of {' and '.join(names)}."


def convert_formulas(
    spec: Spec, units: Mapping[str, Unit], order: list[str], collector: DiagnosticCollector
) -> Spec:
    """Bring each parameter's formula into its declared unit.

    Names in a formula give their values in the model's unit of time. So `1/D`, with D in weeks and
    the model in days, is per day, and has to be converted back to be a value in `1/week`.
    """
    powers: dict[str, float] = {}
    for name in order:
        if unit := units.get(name):
            # A unit such as hour/day is converted although no power of time is left in it.
            powers[name] = float(unit.powers.get(TIME, 0)) or (0 if unit.scale == 1 else math.nan)
        elif isinstance(quantity := spec.quantities.get(name), Parameter | Let):
            powers[name] = common_power((clause.value for clause in quantity.clauses), powers)

    def converted(name: str, clause: Clause) -> Clause:
        unit = units.get(name)
        if unit is None or unit.scale == 1 or (power := power_in(clause.value, powers)) == 0:
            return clause
        if math.isclose(power, powers[name]):
            return replace(clause, value=e.Product((clause.value,), (e.Number(unit.scale),)))
        message = f"it is not clear which parts of this formula are in {unit.text}"
        hint = "Make each number that has a unit a parameter, and declare its unit."
        collector.add(Diagnostic("E254", message, clause.place, hint))
        return clause

    parameters = tuple(
        replace(x, clauses=tuple(converted(x.name, clause) for clause in x.clauses))
        for x in spec.parameters
    )
    scenarios = tuple(
        replace(
            x, settings=tuple(replace(s, clause=converted(s.name, s.clause)) for s in x.settings)
        )
        for x in spec.scenarios
    )
    return replace(spec, parameters=parameters, scenarios=scenarios)


def uncancelled_units(
    spec: Spec, units: Mapping[str, Unit], order: list[str]
) -> Iterator[Diagnostic]:
    """Warn of a unit that nothing cancels, as when `1/m` is meant per month but read per metre.

    `check_units` lets a product with an undeclared name in it pass. Here such a name is taken to
    have no unit but time. Variables and inputs cannot declare one, so they may have any.
    """
    rates = [flow.rate for flow in spec.flows]
    for word in sorted({word for unit in units.values() for word in unit.powers} - {TIME}):
        declared = {name: float(unit.powers.get(word, 0)) for name, unit in units.items()}
        for name in _uncancelled(spec, order, declared, [*rates, *_counts_and_times(spec)]):
            message = f"'{name}' is in {units[name].text}, and nothing cancels its {word}"
            hint = (
                "If a time is meant, write it out, as in 'month'. "
                f"If not, declare the unit of what cancels the {word}."
            )
            yield Diagnostic("W311", message, spec.quantities[name].place, hint)

    # Counts need no cancelling, so an unknown word is reported only in a rate with no other time.
    for word in sorted({word for unit in units.values() for word in unit.per_unknown}):
        timed = {name for name, unit in units.items() if TIME in unit.powers}
        untimed = [rate for rate in rates if timed.isdisjoint(transitive_names(spec, [rate]))]
        declared = {name: -float(word in unit.per_unknown) for name, unit in units.items()}
        for name in _uncancelled(spec, order, declared, untimed):
            message = f"'{name}' is per {word}, which is no known time, so it is not converted"
            hint = "If it is a time, use day, week, month, quarter or year. If not, add the time."
            yield Diagnostic("W311", message, spec.quantities[name].place, hint)


def _counts_and_times(spec: Spec) -> Iterator[e.Expr]:
    """Besides rates, these can have no unit but time."""
    for transfer in spec.transfers:
        yield from filter(None, (transfer.rate, transfer.at, transfer.period))
    yield from (clause.value for x in spec.compartments for clause in x.clauses)
    for formula in (x for owner in spec.lets + spec.flows for x in formulas_of(owner)):
        for node in walk(formula):
            if isinstance(node, e.Compare) and e.Time() in node.operands:
                yield from node.operands
            elif (function := function_of(node)) and function.can_pulse:
                yield from filter(mentions_time, children(node))


def _uncancelled(
    spec: Spec, order: list[str], declared: Mapping[str, float], formulas: list[e.Expr]
) -> list[str]:
    """The parameters whose unit is left in one of the formulas. `declared` has its powers."""
    powers = {x.name: math.nan for x in spec.variables + spec.series}
    for name in order:
        if definition := formulas_of(spec.quantities.get(name)):
            powers[name] = common_power(definition, powers)
        if declared.get(name):
            powers[name] = declared[name]

    names: dict[str, None] = {}
    pending, opened = list(formulas), set()
    while pending:
        expr = pending.pop()
        power = power_in(expr, powers)
        if abs(power) > 1e-9:
            names |= {name: None for name in transitive_names(spec, [expr]) if declared.get(name)}
        elif math.isnan(power):
            # Its terms differ, so each is checked alone.
            match expr:
                case e.Product():
                    mixed = [x for x in expr.factors if math.isnan(power_in(x, powers))]
                    rest = tuple(x for x in expr.factors if x not in mixed)
                    if len(mixed) == 1 and power_in(e.Product(rest, expr.divisors), powers) == 0:
                        pending += mixed
                case e.Ref(name) if name not in opened:
                    opened.add(name)
                    pending += formulas_of(spec.quantities[name])
                case e.Add() | e.Negate() | e.Sum() | e.If():
                    pending += children(expr)
    return list(names)
