"""From text to syntax trees, one statement at a time, so that each can have its own error."""

import re
from functools import cache
from importlib import resources

from lark import Lark, Token, Tree, UnexpectedInput

from compartmentc.diagnostics import InputError, refuse
from compartmentc.language import limits
from compartmentc.language.findings import Findings
from compartmentc.language.mistakes import check_spelling, syntax_error
from compartmentc.language.source import Source
from compartmentc.language.syntax import Node

_CLOSING = {"ref": re.compile(r"[\s)]*\]"), "call": re.compile(r"[\s\],]*\)")}
# A level takes a few places on the parser's stack. This gives up long before the tree is built.
_DEEPEST_STACK = 20 * limits.NESTING


@cache
def _parser() -> Lark:
    grammar = resources.files("compartmentc.grammar").joinpath("statement.lark").read_text("utf-8")
    return Lark(grammar, parser="lalr", maybe_placeholders=False)


def read_statements(source: Source, findings: Findings) -> list[Node]:
    statements = []
    for offset, code in source.statements():
        with findings.attempt():
            check_spelling(source, offset, code)
            statement = _node(_tree(source, offset, code), source, offset, 0)
            statement.start = offset + len(code) - len(code.lstrip())
            statement.end = offset + len(code)
            statements.append(statement)
    return statements


def _tree(source: Source, offset: int, code: str) -> Tree[Token]:
    parser = _parser().parse_interactive(code)
    try:
        for _ in parser.iter_parse():
            if len(parser.parser_state.state_stack) > _DEEPEST_STACK:
                raise _too_deep(source, offset)
        return parser.feed_eof()
    except UnexpectedInput as error:
        raise syntax_error(source, offset, code, error) from None


def _too_deep(source: Source, offset: int) -> InputError:
    message = f"this statement is nested deeper than the limit of {limits.NESTING} levels"
    hint = "Name some of its parts with 'let', or read values over time with series(...)."
    return refuse("E110", message, source.place(offset, offset), hint)


def _node(tree: Tree[Token] | Token, source: Source, offset: int, depth: int) -> Node:
    if isinstance(tree, Token):
        start = offset + (tree.start_pos or 0)
        end = start + len(tree)
        text = source.text[start + 1 : end - 1].strip() if tree.type == "STRING" else str(tree)
        return Node(tree.type, start, end, text)

    if depth > limits.NESTING:
        raise _too_deep(source, offset)

    children = tuple([_node(child, source, offset, depth + 1) for child in tree.children])
    if not children:
        return Node(str(tree.data), offset, offset)

    # Brackets are not in the tree, but belong under the carets.
    end = children[-1].end
    closing = _CLOSING.get(tree.data) if len(children) > 1 else None
    if closing and (match := closing.match(source.code, end)):
        end = match.end()
    return Node(str(tree.data), children[0].start, end, children=children)
