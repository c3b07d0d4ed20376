"""What sort of Python value each expression turns into."""

from collections import Counter

from compartmentc.codegen.modules.tidying import Stages
from compartmentc.model import expressions as e
from compartmentc.model.spec import Spec
from compartmentc.model.trees import children
from compartmentc.symbolic.program import Program

_TESTS = ("isnan", "reached", "reached_in_turn")


class Kinds:
    def __init__(self, spec: Spec, program: Program, stages: Stages) -> None:
        self.dimensions = program.arrays
        self._people = {compartment.name for compartment in spec.compartments}
        self._numpy = {*program.settable, *program.states}
        self._truths: set[str] = set()
        self._totals: dict[str, tuple[e.Expr, ...]] = {}

        for lines in stages.values():
            counts = Counter(line.target.name for line in lines)
            for line in lines:
                name = line.target.name
                if counts[name] > 1 or line.mode != "set":
                    continue
                if name.startswith("switch'") and self.is_truth(line.value):
                    self._truths.add(name)
                elif not self.may_be_python(line.value):
                    self._numpy.add(name)
                if isinstance(line.value, e.Add) and not line.target.subscripts:
                    self._totals[name] = line.value.terms

    def is_truth(self, expr: e.Expr) -> bool:
        match expr:
            case e.Ref():
                return expr.name in self._truths
            case e.Call():
                return expr.function in _TESTS
        return isinstance(expr, e.LabelTest | e.Compare | e.Logic)

    def may_be_python(self, expr: e.Expr) -> bool:
        """Whether the value may be a Python number, or integers, rather than NumPy's floats."""
        match expr:
            case e.Ref():
                return expr.name not in self._numpy
            case e.If():
                return self.may_be_python(expr.then) or self.may_be_python(expr.otherwise)
            case e.Call("exp" | "log" | "sqrt" | "sin" | "cos" | "tanh" | "lookup"):
                return False
            case e.Time() | e.Values() | e.LabelValue():
                return False
        return self.is_truth(expr) or all(map(self.may_be_python, children(expr)))

    def is_share_of_total(self, expr: e.Expr) -> bool:
        """Whether this is like beta*S*I/N, which is 0/0 whenever N is 0."""
        match expr:
            case e.Product(factors, (e.Ref(total, ()),), "rate") if total in self._totals:
                terms = self._totals[total]
                are_people = all(isinstance(x, e.Ref) and x.name in self._people for x in terms)
                return are_people and any(x in terms for x in factors)
        return False
