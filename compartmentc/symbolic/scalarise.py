"""Scalarisation: from an indexed expression to that of one stratum, with its sums unrolled.

SBML export, closed forms and conserved totals all start from this pass. The stochastic engine has
a vectorised one of its own.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.elements import dimensions_of, expand_flow
from compartmentc.model.evaluation import COMPARISONS, fold_constant
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Flow, Quantity
from compartmentc.symbolic.algebra import ZERO

# The position of the label at which each index variable stands.
Stratum = Mapping[str, int]
# The position of an element on each axis of its quantity.
IndexTuple = tuple[int, ...]


class BudgetExceeded(Exception):
    """The scalar form is larger than its user can afford."""


class Scalariser:
    """Its results hold no `Sum`, `Index`, `ArrayLiteral`, `LabelValue` or `LabelTest`.

    An `If` whose condition is constant is replaced by its branch, and a stratum that a flow skips
    by 0. Names are not inlined, and terms keep their order and grouping. Each node costs 1 of
    `budget`, which the caller can `spend` on its own work too. Past it, `error` is raised.
    """

    def __init__(
        self, spec: Spec, budget: float = math.inf, error: type[Exception] = BudgetExceeded
    ) -> None:
        self.spec, self.spent = spec, 0
        self._budget, self._error = budget, error
        self._flows = {flow.name: flow for flow in spec.flows}
        self._exists: dict[str, np.ndarray] = {}
        self._refs: dict[tuple[str, IndexTuple], e.Ref] = {}
        self._label = functools.cache(self._make_label)

    def spend(self, cost: int) -> None:
        self.spent += cost
        if self.spent > self._budget:
            raise self._error

    def strata(self, loops: Sequence[e.Loop], outer: Stratum | None = None) -> Iterator[Stratum]:
        """Every stratum of the loops within `outer`. The last loop runs fastest."""
        variables = [loop.variable for loop in loops]
        shape = self.spec.shape(dimensions_of(loops))
        for index in itertools.product(*map(range, shape)):
            yield {**(outer or {}), **dict(zip(variables, index, strict=True))}

    def exists(self, flow: Flow, index: IndexTuple) -> bool:
        """Whether this stratum passes the flow's filter and has both its ends within range."""
        if flow.name not in self._exists:
            shape = self.spec.shape(flow.dimensions)
            self._exists[flow.name] = expand_flow(self.spec, flow).exists.reshape(shape)
        return bool(self._exists[flow.name][index])

    def definition(self, quantity: Quantity, index: IndexTuple) -> e.Expr:
        """One element of a flow's rate, a let or an output; 0 if it has none."""
        if not isinstance(quantity, Flow):
            return self.last_clause(quantity.clauses, index) or ZERO
        stratum = {loop.variable: k for loop, k in zip(quantity.loops, index, strict=True)}
        return self.scalarise(quantity.rate, stratum) if self.exists(quantity, index) else ZERO

    def last_clause(self, clauses: Sequence[Clause], index: IndexTuple) -> e.Expr | None:
        """The value of the last clause that covers an element, if any does."""
        for clause in reversed(clauses):
            pairs = list(zip(clause.subscripts, index, strict=True))
            stratum = {x.variable: k - x.offset for x, k in pairs if isinstance(x, e.Index)}
            if all(_position(x, stratum) == k for x, k in pairs):
                return self.scalarise(clause.value, stratum)
        return None

    def element(self, ref: e.Ref, stratum: Stratum) -> e.Ref:
        """The element that a reference reads, with labels for subscripts."""
        key = ref.name, tuple([_position(x, stratum) for x in ref.subscripts])
        if key not in self._refs:
            names = self.spec.quantities[ref.name].dimensions
            self._refs[key] = e.Ref(ref.name, tuple(map(self._label, names, key[1])))
        return self._refs[key]

    def scalarise(self, expr: e.Expr, stratum: Stratum) -> e.Expr:
        self.spend(1)
        match expr:
            case e.Ref():
                element, flow = self.element(expr, stratum), self._flows.get(expr.name)
                return ZERO if flow and not self.exists(flow, index_of(element)) else element
            case e.ArrayLiteral(numbers, subscripts):
                positions = (_position(x, stratum) for x in subscripts)
                return e.Number(float(numbers[tuple(map(_clamp, positions, numbers.shape))]))
            case e.LabelValue(loop):
                values = self.spec.dimensions[loop.dimension].values or ()
                return e.Number(values[stratum[loop.variable]])
            case e.LabelTest(operator, left, right):
                holds = COMPARISONS[operator](_position(left, stratum), _position(right, stratum))
                return e.Number(float(holds))
            case e.Sum(loops, body, where):
                terms = tuple(
                    self.scalarise(body, inner)
                    for inner in self.strata(loops, stratum)
                    if where is None or fold_constant(self.scalarise(where, inner))
                )
                return e.Add(terms) if terms else ZERO
            case e.If(condition, then, otherwise):
                condition = self.scalarise(condition, stratum)
                if (value := fold_constant(condition)) is not None:
                    return self.scalarise(then if value else otherwise, stratum)
                return e.If(condition, *(self.scalarise(x, stratum) for x in (then, otherwise)))
        return e.map_children(expr, lambda child: self.scalarise(child, stratum))

    def _make_label(self, name: str, position: int) -> e.Label:
        dimension = self.spec.dimensions[name]
        return dimension.label(_clamp(position, len(dimension.labels)))


def index_of(element: e.Ref) -> IndexTuple:
    return tuple([x.position for x in element.subscripts if isinstance(x, e.Label)])


def _position(subscript: e.Subscript, stratum: Stratum) -> int:
    if isinstance(subscript, e.Label):
        return subscript.position
    return stratum[subscript.variable] + subscript.offset


def _clamp(position: int, size: int) -> int:
    """An offset can pass the end of a dimension only in a stratum that is skipped."""
    return min(max(position, 0), size - 1)
