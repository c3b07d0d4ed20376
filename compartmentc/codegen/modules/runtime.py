"""Copy from `standalone` the definitions that a module uses, and no others."""

import ast
import functools
import sys
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

from compartmentc.codegen.modules import layout

# In the order in which they are pasted: each after those that it imports.
MODULES = (
    *("quiet", "description", "next_generation", "disease_free", "equations", "troughs"),
    *("driver", "events", "time_choice", "time_reading", "likelihoods", "data_reading"),
    *("optimiser", "multistart", "switch_search", "estimation"),
)
# The part of a class that follows this line is not copied.
_END_OF_COPY = "\n\n    # Generated modules leave out the rest."
_WIDE_BEGINS = "# What follows is laid out for lines of 100 characters.\n# fmt: off\n"
_WIDE_ENDS = "\n# fmt: on"


@dataclass(frozen=True)
class Definition:
    text: str
    uses: frozenset[str]
    is_block: bool


@dataclass(frozen=True)
class Library:
    definitions: dict[str, Definition]
    # For each name that is imported: the module, and what is taken from it, if anything.
    imports: dict[str, tuple[str, str]]

    def needed(self, used: Iterable[str]) -> set[str]:
        found: set[str] = set()
        pending = list(used)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += self.definitions[name].uses if name in self.definitions else ()
        return found

    def source(self, names: set[str]) -> str:
        chosen = list(dict.fromkeys(v for k, v in self.definitions.items() if k in names))
        wide = [x for x in chosen if max(map(len, x.text.splitlines())) > layout.WIDTH]
        text, was_block = "", False
        for definition in chosen:
            text += "\n\n\n" if was_block or definition.is_block else "\n"
            text += _WIDE_BEGINS * (definition in wide[:1]) + definition.text
            text += _WIDE_ENDS * (definition in wide[-1:])
            was_block = definition.is_block
        return text.lstrip()

    def import_lines(self, names: set[str], more: dict[str, tuple[str, str]]) -> str:
        imports = self.imports | more
        taken = defaultdict(list)
        for module, member in sorted({v for k, v in imports.items() if k in names}):
            is_third_party = module.split()[0].partition(".")[0] not in sys.stdlib_module_names
            taken[is_third_party, bool(member), module].append(member)
        groups: dict[bool, list[str]] = defaultdict(list)
        for (is_third_party, _, module), members in sorted(taken.items()):
            members.sort(key=lambda x: (not x.isupper(), not x[:1].isupper(), x.lower()))
            plain = [x for x in members if " as " not in x]
            for part in [plain] * bool(plain) + [[x] for x in members if " as " in x]:
                line = f"from {module} import {', '.join(part)}" if part[0] else f"import {module}"
                groups[is_third_party].append(line)
        return "\n\n".join("\n".join(lines) for lines in groups.values())


@functools.cache
def library() -> Library:
    definitions: dict[str, Definition] = {}
    imports: dict[str, tuple[str, str]] = {}
    for module in MODULES:
        source = (resources.files("compartmentc.standalone") / f"{module}.py").read_text("utf-8")
        lines = source.splitlines()
        for node in ast.parse(source).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                imports |= _imported(node)
            elif names := _defined(node):
                assert not definitions.keys() & names, f"{names} would be pasted twice"
                definitions |= dict.fromkeys(names, _definition(node, lines))
    return Library(definitions, imports)


def global_names(node: ast.AST) -> set[str]:
    """The names that some code reads from the module around it."""
    if isinstance(node, ast.Name):
        return {node.id} if isinstance(node.ctx, ast.Load) else set()
    found = set().union(*map(global_names, ast.iter_child_nodes(node)))
    if isinstance(node, ast.FunctionDef):
        for part in ast.walk(node):
            if isinstance(part, ast.arg):
                found.discard(part.arg)
            elif isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store):
                found.discard(part.id)
    return found


def _imported(node: ast.Import | ast.ImportFrom) -> dict[str, tuple[str, str]]:
    found = {}
    for alias in node.names:
        if isinstance(node, ast.Import):
            found[alias.asname or alias.name] = ast.unparse(alias), ""
        elif node.module and not node.module.startswith("compartmentc"):
            found[alias.asname or alias.name] = node.module, ast.unparse(alias)
    return found


def _defined(node: ast.stmt) -> list[str]:
    match node:
        case ast.FunctionDef() | ast.ClassDef():
            return [node.name]
        case ast.Assign(targets=[target]) | ast.AnnAssign(target=target):
            return [x.id for x in ast.walk(target) if isinstance(x, ast.Name)]
    return []


def _definition(node: ast.stmt, lines: list[str]) -> Definition:
    first = min(x.lineno for x in [node, *getattr(node, "decorator_list", [])]) - 1
    while lines[first - 1].startswith("#"):
        first -= 1
    text, is_cut, _ = "\n".join(lines[first : node.end_lineno]).partition(_END_OF_COPY)
    uses = global_names(ast.parse(text) if is_cut else node)
    is_block = isinstance(node, ast.FunctionDef | ast.ClassDef)
    return Definition(text, frozenset(uses), is_block)
