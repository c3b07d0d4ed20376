"""Pieces of MathML. Only ids and numbers get here, never a user's text."""

import math

NAMESPACE = "http://www.w3.org/1998/Math/MathML"
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
TRUE, FALSE = "<true/>", "<false/>"


def number(value: float) -> str:
    if math.isnan(value):
        return "<notanumber/>"
    if math.isinf(value):
        return "<infinity/>" if value > 0 else apply("minus", "<infinity/>")
    return f"<cn>{float(value)!r}</cn>"


def name(identifier: str) -> str:
    return f"<ci>{identifier}</ci>"


def apply(operator: str, *operands: str) -> str:
    return f"<apply><{operator}/>{''.join(operands)}</apply>"


def joined(operator: str, operands: list[str], neutral: str) -> str:
    """An operator of any number of operands, left out where it would do nothing."""
    kept = [operand for operand in operands if operand != neutral]
    return apply(operator, *kept) if len(kept) > 1 else kept[0] if kept else neutral


def total(*terms: str) -> str:
    return joined("plus", list(terms), ZERO)


def product(*factors: str) -> str:
    return joined("times", list(factors), ONE)


def piecewise(pieces: list[tuple[str, str]], otherwise: str) -> str:
    """Each piece is a value and its condition. The conditions must exclude each other."""
    written = "".join(f"<piece>{value}{condition}</piece>" for value, condition in pieces)
    return f"<piecewise>{written}<otherwise>{otherwise}</otherwise></piecewise>"


def choice(condition: str, then: str, otherwise: str) -> str:
    if condition in (TRUE, FALSE):
        return then if condition == TRUE else otherwise
    return piecewise([(then, condition)], otherwise)


ZERO, ONE = number(0), number(1)
