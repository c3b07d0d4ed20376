"""The syntax tree, whose kinds of node are the rules and terminals of the grammar."""

from collections.abc import Iterator
from dataclasses import dataclass

STATEMENT_WORDS = (
    *("title", "time", "index", "compartment", "variable", "param", "input", "let", "init"),
    *("at", "every", "output", "measure", "observe", "fit", "scenario"),
    *("infected", "infections", "disease_free"),
)
RESERVED_WORDS = ("if", "else", "and", "or", "not", "for", "in")


@dataclass(slots=True, eq=False)
class Node:
    """`start` and `end` are offsets in the file. Terminals have `text`, rules have `children`."""

    kind: str
    start: int
    end: int
    text: str = ""
    children: tuple["Node", ...] = ()

    def __getitem__(self, position: int) -> "Node":
        return self.children[position]

    def all(self, kind: str) -> list["Node"]:
        return [child for child in self.children if child.kind == kind]

    def find(self, kind: str) -> "Node | None":
        return next((child for child in self.children if child.kind == kind), None)

    def walk(self) -> Iterator["Node"]:
        yield self
        for child in self.children:
            yield from child.walk()

    @property
    def name(self) -> str:
        """The name that a reference, a call or an option begins with."""
        return self.children[0].text

    @property
    def rest(self) -> tuple["Node", ...]:
        """The subscripts of a reference, or the arguments of a call."""
        return self.children[1:]

    @property
    def word(self) -> str:
        """The name, if this is a name without subscripts."""
        return self.name if self.kind == "ref" and len(self.children) == 1 else ""

    @property
    def description(self) -> str:
        return " ".join(string.text for string in self.all("STRING"))

    def calls(self, function: str) -> bool:
        return self.kind == "call" and self.name == function
