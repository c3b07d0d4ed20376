"""The engine's chain rule, applied to equations in the two forms that people read."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from compartmentc.codegen.equations.document import Equation
from compartmentc.codegen.equations.system import Definitions, System, names_read, needed_for
from compartmentc.codegen.equations.tidying import Tidier
from compartmentc.codegen.notation import marks
from compartmentc.model import expressions as e
from compartmentc.model.trees import map_children, names_in, walk
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.chain_rule import ChainRule
from compartmentc.symbolic.program import tangent

# Past this many, entry-by-entry lists are longer than anyone reads.
_MOST_STATES, _MOST_PARAMETERS = 30, 100
# The derivative of a let is written in place if it has at most this many parts.
_SHORT = 9
_SUFFIX = tangent("")


def has_explicit_entries(system: System) -> bool:
    spec = system.spec
    is_small = len(spec.states) <= _MOST_STATES and len(spec.parameters) <= _MOST_PARAMETERS
    return is_small and not any(x.dimensions for x in spec.quantities.values())


def is_change(expr: e.Expr) -> bool:
    return isinstance(expr, e.Call) and expr.function in ("partial", "differential")


def _with_tangents(expr: e.Expr, meaning: Callable[[e.Ref], e.Expr]) -> e.Expr:
    if isinstance(expr, e.Ref) and expr.name.endswith(_SUFFIX):
        return meaning(replace(expr, name=expr.name.removesuffix(_SUFFIX)))
    return map_children(expr, lambda child: _with_tangents(child, meaning))


class Differentials:
    """Derivatives along any one direction, in which the `varied` names move. They stay indexed."""

    def __init__(
        self, definitions: Definitions, varied: Iterable[str], mark: Callable[[e.Expr], e.Expr]
    ) -> None:
        self._definitions, self.mark = definitions, mark
        self._active = set(varied)
        for name, lines in definitions.items():
            if name not in self._active and self._has_change(lines):
                self._active.add(name)

    def of(self, expr: e.Expr) -> e.Expr:
        return Tidier(is_change).tidy(_with_tangents(ChainRule(self._active).of(expr), self.mark))

    def equation(self, line: Equation) -> Equation:
        return replace(line.mapped(self.mark, self.of), remark="")

    def behind(self, equations: Iterable[Equation]) -> list[Equation]:
        """The derivatives of the definitions whose derivatives these equations hold."""
        wanted, found = _differentiated(equations), list[Equation]()
        for name, lines in reversed(self._definitions.items()):
            if name in wanted and self._has_change(lines):
                found[:0] = derived = list(map(self.equation, lines))
                wanted |= _differentiated(derived)
        return found

    def _has_change(self, lines: Sequence[Equation]) -> bool:
        return any(not a.is_zero(ChainRule(self._active).of(line.right)) for line in lines)


def _differentiated(equations: Iterable[Equation]) -> set[str]:
    changes = (
        x for line in equations for x in walk(line.right) if isinstance(x, e.Call) and is_change(x)
    )
    return {name for change in changes for name in names_in(change.arguments[0])}


class Partials:
    """Derivatives by one name, in a model without strata. Long ones of lets are kept in `named`."""

    def __init__(self, definitions: Definitions, targets: Iterable[Equation], by: str) -> None:
        self._known: dict[str, e.Expr] = {by: a.ONE}
        self.named: list[Equation] = []
        for name, (line,) in needed_for(names_read(targets), definitions).items():
            if name == by or a.is_zero(derivative := self.of(line.right)):
                continue
            self._known[name] = derivative
            if sum(1 for _ in walk(derivative)) > _SHORT:
                self._known[name] = marks.partial(e.Ref(name), e.Ref(by))
                self.named.append(Equation(self._known[name], derivative))

    def of(self, expr: e.Expr) -> e.Expr:
        derivative = _with_tangents(ChainRule(self._known).of(expr), lambda x: self._known[x.name])
        return Tidier(is_change).tidy(derivative)
