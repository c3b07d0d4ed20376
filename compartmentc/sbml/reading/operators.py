"""MathML's operators and functions, in terms of those of the model language."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.formulas import ONE, ZERO, Formula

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

# The fewest and the most arguments, and what is made of them.
OPERATORS: dict[str, tuple[int, float, Callable[..., Formula]]] = {
    "plus": (0, _MANY, lambda *terms: f.total(terms)),
    "times": (0, _MANY, lambda *factors: f.product(factors)),
    "minus": (1, 2, _minus),
    "divide": (2, 2, f.ratio),
    "power": (2, 2, f.power),
    "root": (1, 2, _root),
    "log": (1, 2, _log),
    "ln": (1, 1, partial(f.call, "log")),
    "ceiling": (1, 1, partial(f.call, "ceil")),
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
    **{
        name: (1, 1, partial(f.call, name))
        for name in ("exp", "abs", "floor", "factorial", "sin", "cos", "tanh")
    },
    **{name: (1, 1, partial(_identity, *identity)) for name, identity in _IDENTITIES.items()},
}
