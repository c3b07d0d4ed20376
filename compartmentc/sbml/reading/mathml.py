"""Translate libSBML's MathML trees to formulas, inlining function definitions."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial, reduce
from typing import Any

from compartmentc.model.evaluation import COMPARISONS
from compartmentc.model.functions import FUNCTIONS
from compartmentc.sbml import libsbml
from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Draft, Entry, Untranslatable
from compartmentc.sbml.reading.formulas import ONE, ZERO, TextExpr
from compartmentc.sbml.reading.symbol_table import IdTable

# The arguments of a function definition, or the local parameters of a reaction.
Bound = Mapping[str, TextExpr]

# Limits once function definitions are inlined: on one formula, and on the whole model.
_MAX_LENGTH, _MAX_DEPTH = 200_000, 150
_MAX_INLINED_TERMS, _MAX_INLINED_LENGTH = 100_000, 10_000_000
_AVOGADRO = 6.02214179e23
# Each piece nests one level deeper, and the language limits nesting.
_MAX_NESTED_PIECES = 25
_ZERO_TERM = re.compile(r"(-?[\d.]+\*)?0")
_PREFIXES = ("AST_FUNCTION_", "AST_RELATIONAL_", "AST_LOGICAL_", "AST_CONSTANT_", "AST_")
_MANY = math.inf

_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}

# These are evaluated if their argument is a number. The last three take nothing else.
_CONSTANT_FOLDS: dict[str, Callable[[float], float]] = {
    "arcsin": math.asin,
    "arccos": math.acos,
    "arctan": math.atan,
    "arccsc": lambda x: math.asin(1 / x),
    "arcsec": lambda x: math.acos(1 / x),
    "arccot": lambda x: math.atan(1 / x) if x else math.pi / 2,
}

# The functions of MathML that the language lacks, in terms of those that it has.
_IDENTITIES = {
    "cot": ("cos({x})/sin({x})", f.PRODUCT),
    "sec": ("1/cos({x})", f.PRODUCT),
    "csc": ("1/sin({x})", f.PRODUCT),
    "sech": ("1/cosh({x})", f.PRODUCT),
    "csch": ("1/sinh({x})", f.PRODUCT),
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


def _identity(text: str, precedence: int, x: TextExpr) -> TextExpr:
    return TextExpr(text.format(x=x.bracketed(f.ATOM)), precedence)


def _minus(first: TextExpr, second: TextExpr | None = None) -> TextExpr:
    return f.negated(first) if second is None else f.total([first, f.negated(second)])


def _root(*arguments: TextExpr) -> TextExpr:
    *degree, x = arguments
    if not degree or degree[0].value == 2:
        return f.call("sqrt", x)
    return f.power(x, f.ratio(ONE, degree[0]))


def _log(*arguments: TextExpr) -> TextExpr:
    *base, x = arguments
    return f.ratio(f.call("log", x), f.call("log", base[0] if base else f.number(10)))


def _quotient(numerator: TextExpr, denominator: TextExpr) -> TextExpr:
    """MathML rounds towards zero, unlike `floor` and `mod`."""
    exact = f.ratio(numerator, denominator)
    return f.if_else(f.call("floor", exact), f.comparison(">=", exact, ZERO), f.call("ceil", exact))


def _rem(numerator: TextExpr, denominator: TextExpr) -> TextExpr:
    return _minus(numerator, f.product([denominator, _quotient(numerator, denominator)]))


def _extreme(function: str, *arguments: TextExpr) -> TextExpr:
    return f.call(function, *arguments) if len(arguments) > 1 else arguments[0]


def _comparison(operator: str, *operands: TextExpr) -> TextExpr:
    values = [operand.value for operand in operands]
    if len(values) == 2 and None not in values:
        return ONE if COMPARISONS[operator](*values) else ZERO
    return f.comparison(operator, *operands)


def _xor(*operands: TextExpr) -> TextExpr:
    return reduce(partial(f.comparison, "!="), map(f.condition, operands or [ZERO]))


# The minimum and maximum number of arguments, and the translation. Later entries replace earlier.
_OPERATORS: dict[str, tuple[int, float, Callable[..., TextExpr]]] = {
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
    "not": (1, 1, f.logical_not),
    "implies": (2, 2, lambda premise, result: f.logic("or", [f.logical_not(premise), result])),
    **{name: (2, _MANY, partial(_comparison, sign)) for name, sign in _RELATIONS.items()},
    "neq": (2, 2, partial(_comparison, "!=")),
    **{name: (1, 1, partial(_identity, *identity)) for name, identity in _IDENTITIES.items()},
}


def children(node: Any) -> list[Any]:
    return [node.getChild(position) for position in range(node.getNumChildren())]


class Translator:
    def __init__(self, ids: IdTable, draft: Draft) -> None:
        self._ids, self._draft = ids, draft
        self._kinds = {
            code: next(name.removeprefix(p) for p in _PREFIXES if name.startswith(p)).lower()
            for name, code in vars(libsbml()).items()
            if name.startswith("AST_") and not name.startswith("AST_TYPECODE")
        }
        self._steps = self._characters = 0
        self._assumed: dict[str, bool] = {}
        self._specials: dict[str, TextExpr] = {}
        self._calling: list[str] = []
        self._calls: dict[tuple[Any, ...], TextExpr] = {}
        # The names whose rate of change is read, and the lets that are to hold it.
        self.rate_lets: dict[str, str] = {}

    def kind(self, node: Any) -> str:
        return self._kinds.get(node.getType(), "unknown")

    def number(self, value: float) -> TextExpr:
        if math.isfinite(value):
            return f.number(value)
        # The language has no word for these.
        stem, text = ("undefined", "log(-1)") if math.isnan(value) else ("infinity", "-log(0)")
        if stem not in self._specials:
            entry = Entry(self._draft.fresh(stem), "let", TextExpr(text, f.SIGN))
            self._specials[stem] = self._draft.add(entry)
            if math.isnan(value):
                self._draft.undefined = entry.name
        return f.negated(self._specials[stem]) if value < 0 else self._specials[stem]

    def is_special(self, formula: TextExpr) -> bool:
        return any(special.text in formula.names for special in self._specials.values())

    def rate_of(self, name: str) -> TextExpr:
        if name not in self.rate_lets:
            self.rate_lets[name] = self._draft.fresh(f"{name}_slope")
            # Until its formula is known, it must not pass for a constant.
            self._draft.add(Entry(self.rate_lets[name], "let", f.TIME))
        return TextExpr(self.rate_lets[name])

    def formula(self, node: Any, bound: Bound | None = None, depth: int = 0) -> TextExpr:
        self._steps += bool(self._calling)
        if depth > _MAX_DEPTH:
            raise Untranslatable("E571", f"is nested past the limit of {_MAX_DEPTH} levels")
        if self._steps > _MAX_INLINED_TERMS:
            reason = f"writes out more than {_MAX_INLINED_TERMS:,} terms of functions"
            raise Untranslatable("E571", reason)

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
                self._calls[call] = self._inline_call(node.getName(), arguments, depth)
            self._characters += len(self._calls[call].text)
            _check_length(self._characters, _MAX_INLINED_LENGTH)
            return self._calls[call]
        return self._apply(kind, arguments)

    def terms(self, node: Any) -> list[TextExpr]:
        """The terms of a sum, with their signs, and without those that are 0."""
        terms, pending = [], [(node, False)]
        while pending:
            node, is_subtracted = pending.pop()
            kind, parts = self.kind(node), children(node)
            if kind == "plus":
                pending += [(part, is_subtracted) for part in reversed(parts)]
            elif kind == "minus" and len(parts) == 2:
                pending += [(parts[1], not is_subtracted), (parts[0], is_subtracted)]
            elif kind == "piecewise" and len(parts) == 3 and self._is_assumed(parts[1]):
                holds = self._assumed[self.formula(parts[1]).text]
                pending.append((parts[0 if holds else 2], is_subtracted))
            elif not _ZERO_TERM.fullmatch((term := self.formula(node)).text):
                terms.append(f.negated(term) if is_subtracted else term)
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

    def _leaf(self, kind: str, node: Any, bound: Bound) -> TextExpr | None:
        match kind:
            case "name":
                if (name := node.getName()) not in bound and name not in self._ids.elements:
                    raise Untranslatable("E572", f"reads {name!r}, which is not defined")
                return bound.get(name) or self._ids.meaning(name)
            case "integer" | "real":
                return self.number(node.getValue())
            case "real_e" if math.isfinite(node.getMantissa()):
                # libSBML's own product of the two parts is not correctly rounded.
                digits, _, exponent = f"{node.getMantissa()!r}".partition("e")
                return self.number(float(f"{digits}e{int(exponent or 0) + node.getExponent()}"))
            case "rational":
                return f.ratio(f.number(node.getNumerator()), f.number(node.getDenominator()))
            case "name_time":
                return f.TIME
            case "name_avogadro":
                return f.number(_AVOGADRO)
            case "pi":
                return f.number(math.pi) if self._draft.is_taken("pi") else TextExpr("pi")
            case "e":
                return f.call("exp", ONE)
            case "true" | "false":
                return f.number(kind == "true")
        return None

    def _inline_call(self, name: str, arguments: list[TextExpr], depth: int) -> TextExpr:
        function = self._ids.functions.get(name)
        if function is None or function.getBody() is None:
            raise Untranslatable("E572", f"calls the function {name!r}, which is not defined")
        if name in self._calling:
            raise Untranslatable("E572", f"calls the function {name!r}, which calls itself")
        names = [function.getArgument(n).getName() for n in range(function.getNumArguments())]
        if len(names) != len(arguments):
            reason = f"gives {name!r} {len(arguments)} arguments, not {len(names)}"
            raise Untranslatable("E572", reason)
        # Tools mark these by annotation, and give them a body that only stands in.
        annotation = function.getAnnotationString()
        if "sbml.org/annotations/distribution" in annotation:
            reason = f"draws a random number by {name!r}, which cannot be expressed"
            raise Untranslatable("E574", reason)
        if "sbml.org/annotations/symbols" in annotation and "wiki/Derivative" in annotation:
            return self._apply("rate_of", arguments)

        self._calling.append(name)
        try:
            bound = dict(zip(names, arguments, strict=True))
            return self.formula(function.getBody(), bound, depth + 1)
        finally:
            self._calling.pop()

    def _apply(self, kind: str, arguments: list[TextExpr]) -> TextExpr:
        if kind == "piecewise":
            return self._piecewise(arguments)
        if kind == "rate_of":
            if len(arguments) == 1 and arguments[0].value is not None:
                return ZERO
            if len(arguments) != 1 or arguments[0].names != [arguments[0].text]:
                raise Untranslatable("E572", "applies rateOf to something other than one id")
            return self.rate_of(arguments[0].text)
        if kind in _CONSTANT_FOLDS and len(arguments) == 1 and arguments[0].value is not None:
            with suppress(ValueError, ZeroDivisionError):
                return f.number(_CONSTANT_FOLDS[kind](arguments[0].value))
        if kind not in _OPERATORS:
            hint = "A chain of compartments can stand in for a delay." if kind == "delay" else ""
            raise Untranslatable("E574", f"uses {kind}, which cannot be expressed", hint)

        low, high, make = _OPERATORS[kind]
        if not low <= len(arguments) <= high:
            raise Untranslatable("E572", f"gives {kind} {len(arguments)} arguments")
        result = make(*arguments)
        _check_length(len(result.text))
        return result

    def _piecewise(self, arguments: list[TextExpr]) -> TextExpr:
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
            if count and count % _MAX_NESTED_PIECES == 0:
                result = self._draft.add(Entry(self._draft.fresh("later_pieces"), "let", result))
            result = f.if_else(value, test, result)
        return result


def _check_length(length: int, limit: int = _MAX_LENGTH) -> None:
    if length > limit:
        reason = f"is past the limit of {limit:,} characters once it is written out"
        raise Untranslatable("E571", reason)
