"""Read a formula. It is only ever taken apart, never evaluated.

formula  = variable "~" sum
sum      = ["-" "1" | "0" | "1" | product] { "+" ("0" | "1" | product) | "-" "1" }
product  = crossing { "*" crossing }
crossing = group { ":" group }
group    = "(" product { "+" product } ")" | variable
variable = (name | function "(" variable ["+" number | "," level] ")") ["^" number]
"""

import re
from dataclasses import dataclass

from compartmentc.diagnostics import InputError, Place, listing, refuse, suggest

TRANSFORMS = ("log", "log2", "log10", "sqrt", "exp")
_FUNCTIONS = (*TRANSFORMS, "factor", "offset")
_LONGEST, _DEEPEST, MOST_COLUMNS = 5000, 20, 200
_WORD = r"""[^\s~+\-*:^(),/`"'=|]+"""
_TOKEN = re.compile(rf"""`[^`]+`|"[^"]+"|'[^']+'|{_WORD}(?:\s+{_WORD})*|\*\*|\S""")
_NUMBER = re.compile(r"\d{1,9}(\.\d*)?|\.\d+", re.ASCII)
_QUOTE_HINT = "Put a name with signs or brackets in quotes: `cases (all)`."
_HABITS = {"I": "Write a power as x^2.", "poly": "Write x + x^2.", "C": "Write factor(x)."}


@dataclass(frozen=True)
class Variable:
    """A column, or `function` of `inner`. `detail` is a power, an added number or a level."""

    column: str
    function: str = ""
    inner: "Variable | None" = None
    detail: str = ""

    def __str__(self) -> str:
        if self.function in ("", "factor"):
            return self.column
        if self.function == "^":
            return f"{self.inner}^{self.detail}"
        return f"{self.function}({self.inner}{self.detail and ' + '}{self.detail})"


Term = tuple[Variable, ...]


@dataclass(frozen=True)
class Formula:
    response: Variable
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    has_intercept: bool


def parse_formula(text: str) -> Formula:
    if len(text) > _LONGEST:
        raise refuse("E970", f"the formula is longer than {_LONGEST} characters")
    return _Parser(text).formula()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens = text, list(_TOKEN.finditer(text))
        self.at = self.depth = 0

    @property
    def next(self) -> str:
        return self.tokens[self.at][0] if self.at < len(self.tokens) else ""

    def formula(self) -> Formula:
        response = self.variable()
        if response.function in ("factor", "offset"):
            raise self.error(f"the response cannot be {response.function}(...)", back=self.at)
        self.expect("~", "A formula reads: response ~ a + b. " + _QUOTE_HINT)
        terms: list[Term] = []
        has_intercept, is_minus = True, self.take("-")
        while True:
            if is_minus:
                self.expect("1", "Only the intercept can be removed. " + _QUOTE_HINT)
            if is_minus or self.take("0"):
                has_intercept = False
            elif not self.take("1"):
                terms += self.product()
            is_minus = self.take("-")
            if not (is_minus or self.take("+")):
                break
        if self.next:
            hint = f"Terms are joined by +, * or :. {_QUOTE_HINT}"
            raise self.error(f"unexpected '{self.next}'", hint)

        terms = sorted(self.distinct(terms), key=len)
        offsets = [x.inner for term in terms for x in term if x.function == "offset" and x.inner]
        terms = [term for term in terms if term[0].function != "offset"]
        return Formula(response, tuple(terms), tuple(offsets), has_intercept)

    def product(self) -> list[Term]:
        terms = self.crossing()
        while self.take("*"):
            others = self.crossing()
            terms = self.distinct([*terms, *others, *self.crossed(terms, others)])
        return terms

    def crossing(self) -> list[Term]:
        terms = self.group()
        while self.take(":"):
            terms = self.crossed(terms, self.group())
        return terms

    def group(self) -> list[Term]:
        if not self.take("("):
            return [(self.variable(),)]
        self.descend()
        terms = self.product()
        while self.take("+"):
            terms += self.product()
        self.close()
        return self.distinct(terms)

    def variable(self) -> Variable:
        is_bare, name = bool(re.match(_WORD, self.next)), self.name()
        variable = self.call(name) if is_bare and self.take("(") else Variable(name)
        if self.take("^") or self.take("**"):
            self.check_number(variable)
            power = "-" * self.take("-") + self.number()
            return Variable(variable.column, "^", variable, power)
        return variable

    def call(self, function: str) -> Variable:
        if function not in _FUNCTIONS:
            known = f"The functions are {listing(_FUNCTIONS)}. {_QUOTE_HINT}"
            hint = _HABITS.get(function) or suggest(function, _FUNCTIONS, known)
            raise self.error(f"there is no function '{function}'", hint, back=2)
        self.descend()
        if function == "factor":
            inner = Variable(self.name())
            detail = self.name() if self.take(",") else ""
        else:
            inner = self.variable()
            self.check_number(inner)
            detail = self.number() if function != "offset" and self.take("+") else ""
        self.close()
        return Variable(inner.column, function, inner, detail)

    def name(self) -> str:
        token = self.next
        is_quoted = len(token) > 2 and token[0] in "`\"'"
        if not (is_quoted or re.match(_WORD, token)):
            raise self.error("a column's name is missing here", _QUOTE_HINT)
        self.at += 1
        return token[1:-1] if is_quoted else token

    def number(self) -> str:
        if not _NUMBER.fullmatch(self.next):
            raise self.error("a plain number is missing here", "Write as in x^2 or log(x + 1).")
        return self.name()

    def check_number(self, variable: Variable) -> None:
        if variable.function in ("factor", "offset"):
            raise self.error(f"{variable.function}(...) cannot be transformed", back=1)

    def crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        if any(x.function == "offset" for term in left + right for x in term):
            raise self.error("an offset cannot be part of an interaction", back=1)
        if left == right and len(left) == 1:
            raise self.error("a term is crossed with itself", "Write a square as x^2.", back=1)
        return self.distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])

    def distinct(self, terms: list[Term]) -> list[Term]:
        found: dict[frozenset[Variable], Term] = {}
        for term in terms:
            found.setdefault(frozenset(term), term)
        if len(found) > MOST_COLUMNS:
            raise self.error(f"the formula has more than {MOST_COLUMNS} terms", back=1)
        return list(found.values())

    def descend(self) -> None:
        self.depth += 1
        if self.depth > _DEEPEST:
            raise self.error(f"brackets are nested more than {_DEEPEST} deep")

    def close(self) -> None:
        self.expect(")", "For other arithmetic, add a column to the data.")
        self.depth -= 1

    def take(self, token: str) -> bool:
        is_next = self.next == token
        self.at += is_next
        return is_next

    def expect(self, token: str, hint: str) -> None:
        if not self.take(token):
            raise self.error(f"expected '{token}'", hint)

    def error(self, message: str, hint: str = "", back: int = 0) -> InputError:
        at = self.at - back
        start, end = self.tokens[at].span() if at < len(self.tokens) else (len(self.text),) * 2
        return refuse("E970", message, Place("formula", 1, start + 1, end - start, self.text), hint)
