"""From libSBML's trees to formulas. Function definitions are written out where they are called."""

import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial, reduce
from typing import Any

from compartmentc.model.functions import FUNCTIONS
from compartmentc.sbml import libsbml
from compartmentc.sbml.reading import document
from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Obstacle
from compartmentc.sbml.reading.formulas import ONE, ZERO, Formula
from compartmentc.sbml.reading.symbol_table import Survey

# MERGED
# MathML's operators and functions, in terms of those of the model language.

COMPARISONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}

# The language has nothing to build these from, so they are worked out for plain numbers only.
OF_NUMBERS_ONLY: dict[str, Callable[[float], float]] = {
    "arcsin": math.asin,
    "arccos": math.acos,
    "arctan": math.atan,
    "arccsc": lambda x: math.asin(1 / x),
    "arcsec": lambda x: math.acos(1 / x),
    "arccot": lambda x: math.atan(1 / x) if x else math.pi / 2,
}

_COSH = "(exp({x}) + exp(-{x}))"
_IDENTITIES = {
    "tan": ("sin({x})/cos({x})", f.PRODUCT),
    "cot": ("cos({x})/sin({x})", f.PRODUCT),
    "sec": ("1/cos({x})", f.PRODUCT),
    "csc": ("1/sin({x})", f.PRODUCT),
    # A difference of exponentials would lose its digits near 0.
    "sinh": ("tanh({x})*" + _COSH + "/2", f.PRODUCT),
    "cosh": (_COSH + "/2", f.PRODUCT),
    "sech": ("2/" + _COSH, f.PRODUCT),
    "csch": ("2/tanh({x})/" + _COSH, f.PRODUCT),
    "coth": ("1/tanh({x})", f.PRODUCT),
    "arcsinh": (
        "log({x} + sqrt({x}^2 + 1)) if {x} >= 0 else -log(sqrt({x}^2 + 1) - {x})",
        f.CHOICE,
    ),
    "arccosh": ("log({x} + sqrt({x}^2 - 1))", f.ATOM),
    "arctanh": ("log((1 + {x})/(1 - {x}))/2", f.PRODUCT),
    "arcsech": ("log((1 + sqrt(1 - {x}^2))/{x})", f.ATOM),
    "arccsch": ("log(1/{x} + sqrt(1/{x}^2 + 1))", f.ATOM),
    "arccoth": ("log(({x} + 1)/({x} - 1))/2", f.PRODUCT),
}


def _identity(text: str, binding: int, x: Formula) -> Formula:
    return Formula(text.format(x=x.within(f.ATOM)), binding)


def _minus(first: Formula, second: Formula | None = None) -> Formula:
    return f.negated(first) if second is None else f.total([first, f.negated(second)])


def _root(*arguments: Formula) -> Formula:
    *degree, x = arguments
    if not degree or degree[0].value == 2:
        return f.call("sqrt", x)
    return f.power(x, f.ratio(ONE, degree[0]))


def _log(*arguments: Formula) -> Formula:
    *base, x = arguments
    return f.ratio(f.call("log", x), f.call("log", base[0] if base else f.number(10)))


def _quotient(top: Formula, bottom: Formula) -> Formula:
    """MathML rounds towards zero, unlike `floor` and `mod`."""
    exact = f.ratio(top, bottom)
    return f.choice(f.call("floor", exact), f.comparison(">=", exact, ZERO), f.call("ceil", exact))


def _rem(top: Formula, bottom: Formula) -> Formula:
    return _minus(top, f.product([bottom, _quotient(top, bottom)]))


def _extreme(function: str, *arguments: Formula) -> Formula:
    return f.call(function, *arguments) if len(arguments) > 1 else arguments[0]


def _comparison(name: str, *operands: Formula) -> Formula:
    values = [operand.value for operand in operands]
    if len(values) == 2 and None not in values:
        holds = getattr(operator, {"neq": "ne", "leq": "le", "geq": "ge"}.get(name, name))
        return ONE if holds(*values) else ZERO
    return f.comparison(COMPARISONS[name], *operands)


def _xor(*operands: Formula) -> Formula:
    return reduce(partial(f.comparison, "!="), map(f.condition, operands or [ZERO]))


_MANY = math.inf

# The fewest and the most arguments, and what is made of them. Later entries replace earlier.
OPERATORS: dict[str, tuple[int, float, Callable[..., Formula]]] = {
    **{x.mathml: (*x.arity, partial(f.call, x.name)) for x in FUNCTIONS.values() if x.mathml},
    "plus": (0, _MANY, lambda *terms: f.total(terms)),
    "times": (0, _MANY, lambda *factors: f.product(factors)),
    "minus": (1, 2, _minus),
    "divide": (2, 2, f.ratio),
    "power": (2, 2, f.power),
    "root": (1, 2, _root),
    "log": (1, 2, _log),
    "quotient": (2, 2, _quotient),
    "rem": (2, 2, _rem),
    "min": (1, _MANY, partial(_extreme, "min")),
    "max": (1, _MANY, partial(_extreme, "max")),
    "and": (0, _MANY, lambda *operands: f.logic("and", operands) if operands else ONE),
    "or": (0, _MANY, lambda *operands: f.logic("or", operands) if operands else ZERO),
    "xor": (0, _MANY, _xor),
    "not": (1, 1, f.denial),
    "implies": (2, 2, lambda premise, result: f.logic("or", [f.denial(premise), result])),
    **{
        name: (2, 2 if name == "neq" else _MANY, partial(_comparison, name)) for name in COMPARISONS
    },
    **{name: (1, 1, partial(_identity, *identity)) for name, identity in _IDENTITIES.items()},
}


# MERGED

Bound = Mapping[str, Formula]

_AVOGADRO = 6.02214179e23
# Each piece nests one level deeper, and the language limits nesting.
_PIECES_IN_A_LINE = 25
_NOTHING = re.compile(r"(-?[\d.]+\*)?0")
_PREFIXES = ("AST_FUNCTION_", "AST_RELATIONAL_", "AST_LOGICAL_", "AST_CONSTANT_", "AST_")


def children(node: Any) -> list[Any]:
    return [node.getChild(position) for position in range(node.getNumChildren())]


class Translator:
    def __init__(self, survey: Survey, draft: Draft) -> None:
        self._survey, self._draft = survey, draft
        self._kinds = {
            code: next(name.removeprefix(p) for p in _PREFIXES if name.startswith(p)).lower()
            for name, code in vars(libsbml()).items()
            if name.startswith("AST_") and not name.startswith("AST_TYPECODE")
        }
        self._steps = self._characters = 0
        self._assumed: dict[str, bool] = {}
        self._specials: dict[str, Formula] = {}
        self._calling: list[str] = []
        self._calls: dict[tuple[Any, ...], Formula] = {}
        # The names whose rate of change is read, and the lets that are to hold it.
        self.slopes: dict[str, str] = {}

    def kind(self, node: Any) -> str:
        return self._kinds.get(node.getType(), "unknown")

    def number(self, value: float) -> Formula:
        if math.isfinite(value):
            return f.number(value)
        # The language has no word for these.
        stem, text = ("undefined", "log(-1)") if math.isnan(value) else ("infinity", "-log(0)")
        if stem not in self._specials:
            entry = Entry(self._draft.fresh(stem), "let", Formula(text, f.SIGN))
            self._specials[stem] = self._draft.add(entry)
            if math.isnan(value):
                self._draft.undefined = entry.name
        return f.negated(self._specials[stem]) if value < 0 else self._specials[stem]

    def is_special(self, formula: Formula) -> bool:
        return any(special.text in formula.names for special in self._specials.values())

    def slope(self, name: str) -> Formula:
        if name not in self.slopes:
            self.slopes[name] = self._draft.fresh(f"{name}_slope")
            # Until its formula is known, it must not pass for a constant.
            self._draft.add(Entry(self.slopes[name], "let", Formula("t")))
        return Formula(self.slopes[name])

    def formula(self, node: Any, bound: Bound | None = None, depth: int = 0) -> Formula:
        self._steps += bool(self._calling)
        if depth > document.FORMULA_DEPTH:
            raise Obstacle("E571", f"is nested past the limit of {document.FORMULA_DEPTH} levels")
        if self._steps > document.STEPS:
            raise Obstacle("E571", f"writes out more than {document.STEPS:,} terms of functions")

        kind = self.kind(node)
        if leaf := self._leaf(kind, node, bound or {}):
            return leaf
        arguments, length = [], 0
        for operand in self._operands(node):
            arguments.append(self.formula(operand, bound, depth + 1))
            length += len(arguments[-1].text)
            _check_length(length)
        if kind == "function":
            call = (node.getName(), *arguments, *self._assumed.items())
            if call not in self._calls:
                self._calls[call] = self._written_out(node.getName(), arguments, depth)
            self._characters += len(self._calls[call].text)
            _check_length(self._characters, document.WRITTEN_OUT_CHARACTERS)
            return self._calls[call]
        return self._applied(kind, arguments)

    def terms(self, node: Any) -> list[Formula]:
        """The terms of a sum, with their signs, and without those that are 0."""
        terms, pending = [], [(node, False)]
        while pending:
            node, is_taken = pending.pop()
            kind, parts = self.kind(node), children(node)
            if kind == "plus":
                pending += [(part, is_taken) for part in reversed(parts)]
            elif kind == "minus" and len(parts) == 2:
                pending += [(parts[1], not is_taken), (parts[0], is_taken)]
            elif kind == "piecewise" and len(parts) == 3 and self._is_assumed(parts[1]):
                holds = self._assumed[self.formula(parts[1]).text]
                pending.append((parts[0 if holds else 2], is_taken))
            elif not _NOTHING.fullmatch((term := self.formula(node)).text):
                terms.append(f.negated(term) if is_taken else term)
        return terms

    @contextmanager
    def assuming(self, tests: dict[str, bool]) -> Iterator[None]:
        """Translate as if these conditions were known to hold or not."""
        self._assumed = tests
        try:
            yield
        finally:
            self._assumed = {}

    def _is_assumed(self, test: Any) -> bool:
        return bool(self._assumed) and self.formula(test).text in self._assumed

    def _operands(self, node: Any) -> Iterator[Any]:
        """libSBML holds a long sum or product as a chain of pairs, too deep to recurse over."""
        kind = self.kind(node)
        pending = children(node)[::-1]
        while pending:
            operand = pending.pop()
            if kind in ("plus", "times") and self.kind(operand) == kind:
                pending += children(operand)[::-1]
            else:
                yield operand

    def _leaf(self, kind: str, node: Any, bound: Bound) -> Formula | None:
        match kind:
            case "name":
                return bound.get(node.getName()) or self._global(node.getName())
            case "integer" | "real":
                return self.number(node.getValue())
            case "real_e" if math.isfinite(node.getMantissa()):
                # libSBML's own product of the two parts is not correctly rounded.
                digits, _, exponent = f"{node.getMantissa()!r}".partition("e")
                return self.number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
            case "rational":
                return f.ratio(f.number(node.getNumerator()), f.number(node.getDenominator()))
            case "name_time":
                return Formula("t")
            case "name_avogadro":
                return f.number(_AVOGADRO)
            case "pi":
                return f.number(math.pi) if self._draft.is_taken("pi") else Formula("pi")
            case "e":
                return f.call("exp", f.ONE)
            case "true" | "false":
                return f.number(kind == "true")
        return None

    def _global(self, name: str) -> Formula:
        if name not in self._survey.elements:
            raise Obstacle("E572", f"reads {name!r}, which is not defined")
        return self._survey.meaning(name)

    def _written_out(self, name: str, arguments: list[Formula], depth: int) -> Formula:
        function = self._survey.functions.get(name)
        if function is None or function.getBody() is None:
            raise Obstacle("E572", f"calls the function {name!r}, which is not defined")
        if name in self._calling:
            raise Obstacle("E572", f"calls the function {name!r}, which calls itself")
        names = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
        if len(names) != len(arguments):
            raise Obstacle("E572", f"gives {name!r} {len(arguments)} arguments, not {len(names)}")
        # Tools mark these by annotation, and give them a body that only stands in.
        annotation = function.getAnnotationString()
        if "sbml.org/annotations/distribution" in annotation:
            raise Obstacle("E574", f"draws a random number by {name!r}, which cannot be expressed")
        if "sbml.org/annotations/symbols" in annotation and "wiki/Derivative" in annotation:
            return self._applied("rate_of", arguments)

        self._calling.append(name)
        try:
            bound = dict(zip(names, arguments, strict=True))
            return self.formula(function.getBody(), bound, depth + 1)
        finally:
            self._calling.pop()

    def _applied(self, kind: str, arguments: list[Formula]) -> Formula:
        if kind == "piecewise":
            return self._piecewise(arguments)
        if kind == "rate_of":
            if len(arguments) == 1 and arguments[0].value is not None:
                return f.ZERO
            if len(arguments) != 1 or arguments[0].names != [arguments[0].text]:
                raise Obstacle("E572", "applies rateOf to something other than one id")
            return self.slope(arguments[0].text)
        if kind in OF_NUMBERS_ONLY and len(arguments) == 1 and arguments[0].value is not None:
            with suppress(ValueError, ZeroDivisionError):
                return f.number(OF_NUMBERS_ONLY[kind](arguments[0].value))
        if kind not in OPERATORS:
            hint = "A chain of compartments can stand in for a delay." if kind == "delay" else ""
            raise Obstacle("E574", f"uses {kind}, which cannot be expressed", hint)

        fewest, most, make = OPERATORS[kind]
        if not fewest <= len(arguments) <= most:
            raise Obstacle("E572", f"gives {kind} {len(arguments)} arguments")
        made = make(*arguments)
        _check_length(len(made.text))
        return made

    def _piecewise(self, arguments: list[Formula]) -> Formula:
        result = arguments.pop() if len(arguments) % 2 else None
        pieces = []
        for value, test in zip(arguments[::2], arguments[1::2], strict=True):
            known = self._assumed.get(test.text, test.value)
            if known is None:
                pieces.append((value, test))
            elif known:
                result = value
                break

        result = result or self.number(math.nan)
        for count, (value, test) in enumerate(reversed(pieces)):
            if count and count % _PIECES_IN_A_LINE == 0:
                result = self._draft.add(Entry(self._draft.fresh("later_pieces"), "let", result))
            result = f.choice(value, test, result)
        return result


def _check_length(length: int, limit: int = document.FORMULA_CHARACTERS) -> None:
    if length > limit:
        raise Obstacle("E571", f"is past the limit of {limit:,} characters once it is written out")
