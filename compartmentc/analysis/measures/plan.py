"""Split measures into readings taken off a run, and arithmetic on those readings.

A reading may rest on an earlier one, as in value_at(S, peak_time(I)). It then has a later round,
whose run gets the earlier results as parameters.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from compartmentc.analysis.measures.timetable import Timetable
from compartmentc.diagnostics import listing, refuse, suggest
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of
from compartmentc.model.reach import reads_incidence
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Clause, Measure
from compartmentc.model.trees import map_children, names_in
from compartmentc.symbolic.arrays import loops_used

Loops = tuple[e.Loop, ...]


@dataclass(frozen=True)
class Reading:
    """`kind` is one of the language's summaries, or "constant" for a parameter or a let of them."""

    name: str
    kind: str
    arguments: tuple[e.Expr, ...]
    loops: Loops
    # The period of an incidence ends at a reporting time, so that is where it is read.
    on_grid: bool = False

    @property
    def dimensions(self) -> tuple[str, ...]:
        return tuple(loop.dimension for loop in self.loops)

    @property
    def needs_the_run(self) -> bool:
        return self.kind not in ("constant", "R0", "baseline")


def measure_names(spec: Spec, names: Iterable[str] | None) -> list[str]:
    """The names, checked, or else those of all the model's measures."""
    known = [measure.name for measure in spec.measures]
    wanted = list(dict.fromkeys(known if names is None else names))
    for name in wanted:
        if name not in (*known, "R0"):
            otherwise = f"The measures are {listing([*known, 'R0'])}."
            if name in spec.quantities or not known:
                otherwise = f"Add a line such as 'measure size = final({spec.state_names[0]})'."
            hint = suggest(name, [*known, "R0"], otherwise)
            raise refuse("E801", f"there is no measure '{name}'", hint=hint)
    return wanted


class Plan:
    def __init__(self, spec: Spec, names: Iterable[str]) -> None:
        self._spec = spec
        self._known: dict[tuple[str, tuple[e.Expr, ...], Loops], e.Ref] = {}
        # Each comes after all that it reads.
        self.steps: dict[str, Reading | Measure] = {}
        self.rounds: dict[str, int] = {}
        # The step that holds each wanted measure. A parameter, too, may be called R0.
        self.keys: dict[str, str] = {}
        for name in names:
            if isinstance(spec.quantities.get(name), Measure):
                self._add_measure(name)
                self.keys[name] = name
            else:
                self.keys[name] = self._reading("R0", (), ()).name

        from_run = [x for x in self.steps.values() if isinstance(x, Reading) and x.needs_the_run]
        self.reads_the_run = bool(from_run)
        self.timetable = Timetable(spec, [(e.Call(x.kind, x.arguments), x.loops) for x in from_run])
        # The steps that hold times which an endless run has to pass.
        self.awaited: list[str] = []
        if spec.clock.end == math.inf and (from_run or not self.keys):
            for time, loops in self.timetable.hidden_times():
                self.awaited.append(self._reading("constant", (time,), loops).name)

    def readings(self, round_number: int) -> list[Reading]:
        readings = (step for step in self.steps.values() if isinstance(step, Reading))
        return [reading for reading in readings if self.rounds[reading.name] == round_number]

    def _add_measure(self, name: str) -> None:
        if name in self.steps:
            return
        measure = self._spec.quantities[name]
        assert isinstance(measure, Measure)
        clauses = tuple(
            replace(clause, value=self._split(clause.value, clause.loops, inside=False))
            for clause in measure.clauses
        )
        self.steps[name] = replace(measure, clauses=clauses)
        self.rounds[name] = self._latest_round(clause.value for clause in clauses)

    def _latest_round(self, exprs: Iterable[e.Expr]) -> int:
        return max((self.rounds.get(name, 0) for x in exprs for name in names_in(x)), default=0)

    def _split(self, expr: e.Expr, loops: Loops, inside: bool) -> e.Expr:
        match expr:
            case e.Ref() if isinstance(self._spec.quantities[expr.name], Measure):
                self._add_measure(expr.name)
            case e.Ref() if not inside:
                return self._reading("constant", (expr,), loops)
            case e.Call("baseline" | "R0"):
                return self._reading(expr.function, expr.arguments, loops)
            case e.Call() if expr.function in e.SUMMARIES:
                arguments = tuple(self._split(x, loops, inside=True) for x in expr.arguments)
                return self._reading(expr.function, arguments, loops)
        inner = loops + expr.loops if isinstance(expr, e.Sum) else loops
        return map_children(expr, lambda child: self._split(child, inner, inside))

    def _reading(self, kind: str, arguments: tuple[e.Expr, ...], loops: Loops) -> e.Ref:
        loops = loops_used(loops, *arguments)
        if (kind, arguments, loops) not in self._known:
            name = f"reading'{len(self._known)}"
            self._known[kind, arguments, loops] = e.Ref(name, each_of(loops))
            from_run = kind not in ("baseline", "R0")
            on_grid = from_run and kind != "final" and reads_incidence(self._spec, arguments[0])
            self.steps[name] = Reading(name, kind, arguments, loops, on_grid)
            self.rounds[name] = 1 + self._latest_round(arguments) if from_run else 0
        return self._known[kind, arguments, loops]


def as_measure(reading: Reading) -> Measure:
    """The argument of a baseline, as a measure of its own."""
    clause = Clause(each_of(reading.loops), reading.loops, reading.arguments[0])
    return Measure(name=f"{reading.name}'of", dimensions=reading.dimensions, clauses=(clause,))
