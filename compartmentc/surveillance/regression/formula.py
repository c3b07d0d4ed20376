"""Parse a regression formula with grammar/formula.lark. It is never evaluated as code.

The terms are built during the LALR parse, so the leftmost error is the one reported, be it of
syntax or of meaning.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib import resources
from itertools import chain

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args
from lark.parsers.lalr_interactive_parser import InteractiveParser

from compartmentc.diagnostics import InputError, Place, listing, refuse, suggest

MAX_COLUMNS = 200
_MAX_LENGTH = 5000
_MAX_DEPTH = 20
_FUNCTIONS = ("log", "log2", "log10", "sqrt", "exp", "factor", "offset")
_QUOTE_HINT = "Put a name with signs or brackets in quotes: `cases (all)`."
_R_FUNCTION_HINTS = {
    "I": "Write a power as x^2.",
    "poly": "Write x + x^2.",
    "C": "Write factor(x).",
}
# A syntax error has the message and hint of the first of these terminals that could come next.
_SYNTAX_ERRORS = {
    "WORD": ("a column's name is missing here", _QUOTE_HINT),
    "NUMBER": ("a plain number is missing here", "Write as in x^2 or log(x + 1)."),
    "_ONE": ("expected '1'", f"Only the intercept can be removed. {_QUOTE_HINT}"),
    "TILDE": ("expected '~'", f"A formula reads: response ~ a + b. {_QUOTE_HINT}"),
    "RPAR": ("expected ')'", "For other arithmetic, add a column to the data."),
    "$END": ("unexpected '{}'", f"Terms are joined by +, * or :. {_QUOTE_HINT}"),
}


@dataclass(frozen=True)
class Variate:
    """A column, or `function` of `inner`. `option` is a power, an added number or a level."""

    column: str
    function: str = ""
    inner: "Variate | None" = None
    option: str = ""

    def __str__(self) -> str:
        if self.function in ("", "factor"):
            return self.column
        if self.function == "^":
            return f"{self.inner}^{self.option}"
        return f"{self.function}({self.inner}{self.option and ' + '}{self.option})"


Term = tuple[Variate, ...]


@dataclass(frozen=True)
class RegressionFormula:
    response: Variate
    terms: tuple[Term, ...]
    offsets: tuple[Variate, ...]
    has_intercept: bool


def parse_formula(text: str) -> RegressionFormula:
    if len(text) > _MAX_LENGTH:
        raise refuse("E970", f"the formula is longer than {_MAX_LENGTH} characters")
    shifted: list[Token] = []
    try:
        response, *addends = _parse(text, shifted)
        terms = sorted(_unique(chain(*filter(None, addends))), key=len)
    except _SemanticError as error:
        token = shifted[error.token_index]
        raise _error(text, token.start_pos or 0, len(token), error.message, error.hint) from None
    offsets = [x.inner for term in terms for x in term if x.function == "offset" and x.inner]
    terms = [term for term in terms if term[0].function != "offset"]
    has_intercept = None not in addends
    return RegressionFormula(response, tuple(terms), tuple(offsets), has_intercept)


@cache
def _parser() -> Lark:
    grammar = resources.files("compartmentc.grammar").joinpath("formula.lark").read_text("utf-8")
    return Lark(grammar, parser="lalr", maybe_placeholders=False, transformer=_TermBuilder())


def _parse(text: str, shifted: list[Token]) -> list:
    """The response and the addends. Each token is appended to `shifted` once it is accepted."""
    parser, depth = _parser().parse_interactive(text), 0
    try:
        for token in parser.lexer_thread.lex(parser.parser_state):
            if depth > _MAX_DEPTH:
                raise UnexpectedToken(token, set())
            parser.feed_token(token)
            shifted.append(token)
            depth += (token == "(") - (token == ")")
        return parser.feed_eof().children
    except UnexpectedCharacters as error:
        start, word = error.pos_in_stream or 0, error.char
    except UnexpectedToken as error:
        start, word = error.token.start_pos if error.token else len(text), error.token
    if depth > _MAX_DEPTH:
        raise _error(text, start, len(word), f"brackets are nested more than {_MAX_DEPTH} deep")
    message, hint = _SYNTAX_ERRORS[_expected_terminal(parser)]
    raise _error(text, start, len(word), message.format(word), hint)


def _expected_terminal(parser: InteractiveParser) -> str:
    """Feeding it reduces the pending rules, whose errors lie further left and so come first."""
    for terminal in _SYNTAX_ERRORS:
        with suppress(UnexpectedToken):
            parser.feed_token(Token(terminal, ""))
            break
    return terminal


def _error(text: str, start: int, width: int, message: str, hint: str = "") -> InputError:
    return refuse("E970", message, Place("formula", 1, start + 1, width, text), hint)


@dataclass
class _SemanticError(Exception):
    """Reported at one of the tokens shifted so far, by default the last."""

    message: str
    hint: str = ""
    token_index: int = -1


@v_args(inline=True)
class _TermBuilder(Transformer):
    """A method for each rule. An addend is a list of terms, or None if it removes the intercept."""

    def response(self, variable: Variate) -> Variate:
        if variable.function in ("factor", "offset"):
            raise _SemanticError(f"the response cannot be {variable.function}(...)", token_index=0)
        return variable

    def intercept(self) -> list[Term]:
        return []

    def no_intercept(self) -> None:
        return None

    def product(self, left: list[Term], right: list[Term]) -> list[Term]:
        return _unique([*left, *right, *self.interaction(left, right)])

    def interaction(self, left: list[Term], right: list[Term]) -> list[Term]:
        if any(x.function == "offset" for term in left + right for x in term):
            raise _SemanticError("an offset cannot be part of an interaction")
        if left == right and len(left) == 1:
            raise _SemanticError("a term is crossed with itself", "Write a square as x^2.")
        return _unique(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def group(self, *products: list[Term]) -> list[Term]:
        return _unique(chain(*products))

    def main_effect(self, variable: Variate) -> list[Term]:
        return [(variable,)]

    def power(self, base: Variate, *exponent: Token) -> Variate:
        return Variate(base.column, "^", base, "".join(exponent))

    def call(self, function: str, argument: Variate, shift: str = "") -> Variate:
        return Variate(argument.column, function, argument, str(shift))

    def offset(self, argument: Variate) -> Variate:
        return Variate(argument.column, "offset", argument)

    def factor(self, column: Variate, reference: str = "") -> Variate:
        return Variate(column.column, "factor", column, reference)

    def function(self, word: Token) -> str:
        if (name := str(word)) not in _FUNCTIONS:
            known = f"The functions are {listing(_FUNCTIONS)}. {_QUOTE_HINT}"
            hint = _R_FUNCTION_HINTS.get(name) or suggest(name, _FUNCTIONS, known)
            raise _SemanticError(f"there is no function '{name}'", hint)
        return name

    def argument(self, variable: Variate) -> Variate:
        if variable.function in ("factor", "offset"):
            raise _SemanticError(f"{variable.function}(...) cannot be transformed")
        return variable

    base = argument

    def column(self, name: str) -> Variate:
        return Variate(name)

    def name(self, token: Token) -> str:
        return token[1:-1] if token.type == "QUOTED" else str(token)


def _unique(terms: Iterable[Term]) -> list[Term]:
    """a:b and b:a are one term, under the first spelling."""
    by_variables: dict[frozenset[Variate], Term] = {}
    for term in terms:
        by_variables.setdefault(frozenset(term), term)
    if len(by_variables) > MAX_COLUMNS:
        raise _SemanticError(f"the formula has more than {MAX_COLUMNS} terms")
    return list(by_variables.values())
