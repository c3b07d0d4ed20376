"""Forward derivatives of a whole program: a Jacobian-vector product beside every assignment.

Each let and each flow family is differentiated once. Jacobians, sensitivity equations and the
numeric next-generation matrix all come from running the result with a suitable direction.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from compartmentc.model.expressions import Expr, Ref
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic import program as p
from compartmentc.symbolic.chain_rule import ChainRule
from compartmentc.symbolic.instants import just_after
from compartmentc.symbolic.program import Assign, Program, tangent

_AT_A_STOP = ("jump", "guards")
# The length of a step has no derivative.
_PLAIN = "look_ahead"


def active_arrays(program: Program, varied: frozenset[str]) -> set[str]:
    """The arrays that can change when the varied names, or the state, do."""
    active = {*map(p.given, varied), *program.states, *map(p.slope, program.states)}
    active |= {*program.reported, p.START, p.NEXT_STOP, p.GAP}
    count = 0
    while count < len(active):
        count = len(active)
        for stage, lines in program.stages.items():
            rule = ChainRule(active, stage in _AT_A_STOP)
            for line in () if stage == _PLAIN else lines:
                if line.target.name not in active and not a.is_zero(rule.of(line.value)):
                    active.add(line.target.name)
    return active


def with_tangents(program: Program, active: set[str]) -> dict[str, tuple[Assign, ...]]:
    return {
        stage: tuple(_stage(lines, ChainRule(active, stage in _AT_A_STOP)))
        for stage, lines in program.stages.items()
    } | {_PLAIN: program.stages[_PLAIN]}


def _stage(lines: Sequence[Assign], rule: ChainRule) -> Iterator[Assign]:
    for line in lines:
        yield line
        if line.target.name in rule.active and line.target.name != p.NEXT_STOP:
            change = rule.of(line.value)
            if line.mode == "set" or not a.is_zero(change):
                target = replace(line.target, name=tangent(line.target.name))
                yield Assign(target, line.loops, change, line.mode)

    # Of the stops that share the next instant, the one that a small change moves least is first.
    stops = [line for line in lines if line.target.name == p.NEXT_STOP]
    for line in stops:
        shift: Expr = a.NEVER
        if line.mode == "min":
            is_next = a.compare(line.value, "<=", just_after(line.target))
            shift = a.choose(is_next, rule.of(line.value), a.NEVER)
        yield Assign(Ref(tangent(p.NEXT_STOP)), line.loops, shift, line.mode)
