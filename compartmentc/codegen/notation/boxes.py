"""LaTeX's two-dimensional constructions, with their widths in ems."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from compartmentc.codegen.notation import pieces as p
from compartmentc.codegen.notation.binding import is_date, spelling
from compartmentc.codegen.notation.characters import text_width
from compartmentc.codegen.notation.pieces import Piece, Row
from compartmentc.codegen.notation.symbols import SCRIPT_SCALE
from compartmentc.model.expressions import Number

QUAD = 1.0
_MOST_CASE_LINES = 24
_CASES_WIDTH = 2.4


class Fence(NamedTuple):
    left: str
    right: str


ROUND, SQUARE = Fence("(", ")"), Fence("[", "]")


def operator(command: str, cost: float = math.inf) -> Piece:
    return Piece(f" {command} ", 1.35, cost)


def words(text: str, cost: float = math.inf) -> Piece:
    return Piece(rf"\text{{{text}}}", text_width(text) + 0.35 * text.count(" "), cost)


def number(value: Number) -> Piece:
    text = spelling(value)
    if is_date(value):
        return words(text)
    if text.endswith("inf") or text == "pi":
        return Piece(text.replace("inf", r"\infty").replace("pi", r"\pi"), 0.6 * len(text))
    digits, _, exponent = text.lower().partition("e")
    digits = ("0" + digits if digits.startswith(".") else digits).rstrip(".")
    if not exponent:
        return Piece(digits, 0.5 * len(digits) + 0.3 * digits.startswith("-"))
    power = f"10^{{{int(exponent)}}}"
    if digits == "1":
        return Piece(power, 1.2 + 0.5 * len(exponent))
    return Piece(rf"{digits} \times {power}", 2.5 + 0.5 * len(digits + exponent))


def is_tall(row: Row) -> bool:
    return any(mark in piece.text for piece in row for mark in (r"\frac", r"\sum", r"\int"))


def fenced(row: Row, fence: Fence = ROUND) -> Row:
    """Delimiters of a fixed size, unlike \\left and \\right, may stand on different lines."""
    text = p.flat(row)
    if r"\begin" in text:
        strut = r"\Bigg"
    elif is_tall(row):
        strut = r"\Bigg" if r"\bigg" in text or r"\substack" in text else r"\bigg"
    else:
        strut = r"\big" if fence.left in text else ""
    width = {"": 0.45, r"\big": 0.55}.get(strut, 0.85)
    left, right = (f"{strut}l{fence.left}", f"{strut}r{fence.right}") if strut else fence
    return [Piece(left, width), *p.nested(row), Piece(right, width)]


def fraction(above: Row, below: Row) -> Piece:
    width = max(p.width_of(above), p.width_of(below)) + 0.25
    return Piece(rf"\frac{{{p.flat(above)}}}{{{p.flat(below)}}}", width)


def raised(row: Row) -> Piece:
    return Piece(f"^{{{p.flat(row)}}}", SCRIPT_SCALE * p.width_of(row))


def summation(limits: Sequence[Row]) -> Piece:
    lines = list(map(p.flat, limits))
    below = lines[0] if len(lines) == 1 else r"\substack{" + r" \\ ".join(lines) + "}"
    width = max(1.45, *(SCRIPT_SCALE * p.width_of(limit) for limit in limits))
    return Piece(rf"\sum_{{{below}}} ", width + 0.35)


def cases(branches: Sequence[tuple[Row, Row]], room: float) -> Piece | None:
    """Values beside their conditions, or above them if need be. None if it is still too large."""
    room -= _CASES_WIDTH
    width = sum(max(map(p.width_of, column)) for column in zip(*branches, strict=True))
    if width <= room:
        lines = [[*value, Piece(" & ", 0), *condition] for value, condition in branches]
    else:
        lines = []
        for value, condition in branches:
            row = [*p.nested(value), Piece(r"\quad ", QUAD, p.AT_CLAUSE, ""), *p.nested(condition)]
            first, *rest = p.break_lines(row, room, 2 * QUAD)
            lines += [first, *([Piece(r"\quad {}", QUAD), *line] for line in rest)]
        width = max(map(p.width_of, lines))
    if width > room or len(lines) > _MOST_CASE_LINES:
        return None

    tall = any(map(is_tall, lines))
    style, gap = (r"\displaystyle ", r" \\[2ex] ") if tall else ("", r" \\ ")
    body = gap.join(style + p.flat(line) for line in lines)
    return Piece(rf"\begin{{cases}} {body} \end{{cases}}", width + _CASES_WIDTH)


def enclosed(piece: Piece) -> Piece:
    return Piece(rf"\left({piece.text}\right)", piece.width + 2.2)


def matrix(rows: Sequence[Sequence[Row]]) -> Piece:
    tall = any(is_tall(cell) for row in rows for cell in row)
    style, gap = (r"\displaystyle ", " \\\\[2.5ex]\n  ") if tall else ("", " \\\\\n  ")
    body = gap.join(" & ".join(style + p.flat(cell) for cell in row) for row in rows)
    width = sum(max(map(p.width_of, column)) + QUAD for column in zip(*rows, strict=True))
    return Piece(f"\\begin{{pmatrix}}\n  {body}\n\\end{{pmatrix}}", width + 1)
