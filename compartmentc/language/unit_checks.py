"""Checks dimensions wherever declared units settle them. What has no unit can be anything."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

from compartmentc.diagnostics import Place, refuse
from compartmentc.language.findings import Findings
from compartmentc.language.folding import folded
from compartmentc.language.units import TIME, Powers, Unit
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Compartment, Flow, Quantity, Transfer, Variable
from compartmentc.model.trees import children, walk


@dataclass(frozen=True)
class Known:
    """`because` names a parameter whose declared unit went into it."""

    powers: Powers
    because: str = ""


_COUNT = Known({})
_DURATION = Known({TIME: Fraction(1)})
_RATE = Known({TIME: Fraction(-1)})
_KEEP_THEIR_UNIT = ("abs", "min", "max", "mod", "final", "peak", "baseline")


def check_units(
    spec: Spec, units: Mapping[str, Unit], order: list[str], findings: Findings
) -> None:
    checker = _Checker(spec, units, findings)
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
    if spec.clock.start:
        start = spec.clock.start
        place = next(
            (spec.quantities[n.name].place for n in walk(start) if isinstance(n, e.Ref)), None
        )
        checker.check(start, place, _DURATION, "'start'")


class _Checker:
    def __init__(self, spec: Spec, units: Mapping[str, Unit], findings: Findings) -> None:
        self._time_unit = spec.clock.unit or TIME
        self._units = units
        self._findings = findings
        self._place: Place | None = None
        self._known: dict[str, Known | None] = {
            **{compartment.name: _COUNT for compartment in spec.compartments},
            **{flow.name: _RATE for flow in spec.flows},
            **{name: Known(unit.powers, name) for name, unit in units.items()},
        }

    def define(self, quantity: Quantity) -> None:
        found = self.check_clauses(quantity, quantity.clauses)
        if not isinstance(quantity, Variable):
            self._known.setdefault(quantity.name, found)

    def check_clauses(self, quantity: Quantity, clauses: Iterable[Clause]) -> Known | None:
        is_fixed = isinstance(quantity, Compartment) or quantity.name in self._units
        wanted = self._known[quantity.name] if is_fixed else None
        what = f"the value of '{quantity.name}'"
        found = [self.check(clause.value, clause.place, wanted, what) for clause in clauses]
        agree = all(each and found[0] and each.powers == found[0].powers for each in found)
        return found[0] if found and agree else None

    def check_dynamics(self, quantity: Quantity) -> None:
        if isinstance(quantity, Transfer):
            self.check(quantity.rate, quantity.place, _COUNT, "the amount of a transfer")
            for time in filter(None, (quantity.at, quantity.period)):
                self.check(time, quantity.place, _DURATION, "the time of a transfer")
        elif isinstance(quantity, Flow):
            self.check(quantity.rate, quantity.place, _RATE, "the rate of a flow")
        elif isinstance(quantity, Variable):
            for clause in quantity.slopes:
                self.check(clause.value, clause.place)

    def check(
        self, expr: e.Expr, place: Place | None, wanted: Known | None = None, what: str = ""
    ) -> Known | None:
        self._place = place
        with self._findings.attempt():
            return self._require(expr, wanted, what)
        return None

    def _require(self, expr: e.Expr, wanted: Known | None, what: str) -> Known | None:
        found = self._infer(expr)
        # A formula that reads no declared unit is taken to be in the unit it is wanted in.
        if wanted and found and found.because and found.powers != wanted.powers:
            message = f"{what} has to be {self._spell(wanted)}, but this is {self._spell(found)}"
            raise refuse("E253", message, self._place, _hint(found))
        return found

    def _infer(self, expr: e.Expr) -> Known | None:
        match expr:
            case e.Ref():
                return self._known.get(expr.name)
            case e.Time():
                return _DURATION
            case e.Add():
                return self._alike(expr.terms, "added")
            case e.Negate():
                return self._infer(expr.operand)
            case e.Sum():
                return self._infer(expr.body)
            case e.If():
                self._infer(expr.condition)
                return self._alike((expr.then, expr.otherwise), "alternatives")
            case e.Compare():
                self._alike(expr.operands, "compared")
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
                base, exponent = self._infer(expr.base), folded(expr.exponent)
                if exponent is None:
                    return base if base and not base.powers else None
                return _product([(base, exponent)])
            case e.Call():
                return self._call(expr.function, expr.arguments)
        return None

    def _call(self, function: str, arguments: tuple[e.Expr, ...]) -> Known | None:
        if function in _KEEP_THEIR_UNIT:
            return self._alike(arguments, f"the arguments of {function}")
        if function == "sqrt":
            return _product([(self._infer(arguments[0]), 0.5)])
        if function in e.INTEGRALS:
            return _product([(self._infer(arguments[0]), 1), (_DURATION, 1)])
        if function == "value_at":
            self._require(arguments[1], _DURATION, "the second argument of value_at")
            return self._infer(arguments[0])
        if function in ("peak_time", "first_time"):
            self._infer(arguments[0])
            return _DURATION
        for argument in arguments:
            self._require(argument, _COUNT, f"the argument of {function}")
        return None if function in ("floor", "ceil") else _COUNT

    def _alike(self, operands: Sequence[e.Expr], relation: str) -> Known | None:
        known = [found for found in map(self._infer, operands) if found]
        declared = next((found for found in known if found.because), None)
        if declared is None:
            # With no declared unit in it, a number beside t or a count is taken to be like it.
            return known[0] if known and known.count(known[0]) == len(known) else None
        for found in known:
            if found.powers != declared.powers:
                first, second = self._spell(declared), self._spell(found)
                message = (
                    f"a quantity that is {first} and one that is {second} cannot be {relation}"
                )
                raise refuse("E253", message, self._place, _hint(declared, found))
        return declared

    def _spell(self, known: Known) -> str:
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


def _product(parts: Sequence[tuple[Known | None, float]]) -> Known | None:
    powers: Powers = {}
    because = ""
    for known, exponent in parts:
        if known is None:
            return None
        because = (known.because if known.powers else "") or because or known.because
        for name, power in known.powers.items():
            powers[name] = powers.get(name, 0) + power * Fraction(exponent).limit_denominator(100)
            if abs(powers[name]) > 1e6:
                return None
    return Known({name: power for name, power in powers.items() if power}, because)


def _hint(*known: Known) -> str:
    names = dict.fromkeys(f"'{each.because}'" for each in known if each.because)
    return f"Check the formula, and the unit of {' and '.join(names)}."
