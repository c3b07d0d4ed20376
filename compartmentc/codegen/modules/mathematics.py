"""The part of a generated module that is the model's own: its functions, tables and names."""

from collections.abc import Iterable, Sequence
from typing import Any

from compartmentc.codegen.modules.constants import Constants
from compartmentc.codegen.modules.description import describe
from compartmentc.codegen.modules.functions import Functions
from compartmentc.codegen.modules.identifiers import Identifiers
from compartmentc.codegen.modules.kinds import Kinds
from compartmentc.codegen.modules.layout import Raw
from compartmentc.codegen.modules.tidying import Stages, is_tangent, tidy
from compartmentc.diagnostics import InputError
from compartmentc.model.spec import Spec
from compartmentc.symbolic import program as p
from compartmentc.symbolic.derivation import derive
from compartmentc.symbolic.program import Probe, Program

_SUMMARIES = {
    "setup": "Parameters, constants and the initial state. `given` applies overrides.",
    "decide": "What holds from this stop to the next, and when the next is due.",
    "rates": "The flows, and the rate of change of each state.",
    "guards": "Whether a condition on the state has changed since it was decided.",
    "jump": "The transfers that are due now. Each reads the state before any is made.",
    "report": "What is reported at each time, besides the states.",
}
_LOOK_AHEAD = "Count what a step of this length could pass over, and what switches."
# These depend on how the time of the stop moves, so their tangents replace them.
_AT_A_STOP = ("decide", "jump")


class Mathematics:
    """With probes, those are reported instead of the outputs."""

    def __init__(self, spec: Spec, reserved: Iterable[str], probes: Sequence[Probe] = ()) -> None:
        self.spec = spec
        self.program = derive(spec, outputs=not probes, probes=probes)
        moving = _differentiated(spec, self.program.settable, probes)
        self.names = Identifiers(spec, reserved)
        self.names.name_derived(self.program)
        self.constants = Constants(spec, self.names)

        stages, changes = tidy(self.program), tidy(moving)
        used = _stages_used(spec, stages)
        writer = Functions(spec, self.names, self.constants, Kinds(spec, moving, stages))
        self.functions = [
            writer.write(stage, _SUMMARIES[stage], self._wanted(stages[stage])) for stage in used
        ]
        self.tangents = [self._tangent(writer, stage, changes[stage]) for stage in used]

        # The arguments of `Model`, and the classes that a run of this model is made of.
        self.fields: dict[str, Any] = {"stages": {x: (Raw(x), Raw(f"{x}_tangent")) for x in used}}
        self.fields |= describe(spec, self.program, self.names)
        fixed = (name for name in self.program.settable if name not in (moving.varied or ()))
        self.fields["without_derivative"] = tuple(fixed)
        self.bases = ["Incidence"] * bool(self.program.tallies)
        self.look_ahead = ""
        if lines := stages["look_ahead"]:
            self.look_ahead = writer.write("look_ahead", _LOOK_AHEAD, lines)
            self.fields["look_ahead"] = Raw("look_ahead")
            self.bases.append("LookAhead")
        self.bases += ["Guards"] if "guards" in used else ["Stops"] * ("decide" in used)

    def _wanted(self, lines: Iterable[p.Assign]) -> list[p.Assign]:
        """A start that cannot move is in the description of the model instead."""
        if self.spec.clock.start or self.spec.transfers:
            return list(lines)
        return [x for x in lines if x.target.name not in (p.START, p.tangent(p.START))]

    def _tangent(self, writer: Functions, stage: str, lines: Iterable[p.Assign]) -> str:
        summary = f"`{stage}` once more, with its derivatives."
        if stage not in _AT_A_STOP:
            lines = (line for line in lines if is_tangent(line.target.name))
            summary = f"The derivatives of `{stage}`."
        return writer.write(f"{stage}_tangent", summary, self._wanted(lines))


def _differentiated(spec: Spec, varied: Sequence[str], probes: Sequence[Probe]) -> Program:
    """By all of these that have a derivative: what a factorial reads has none."""

    def by(names: Iterable[str]) -> Program:
        return derive(spec, outputs=not probes, probes=probes, varied=names)

    def is_smooth(name: str) -> bool:
        try:
            by([name])
        except InputError:
            return False
        return True

    try:
        return by(varied)
    except InputError:
        return by(filter(is_smooth, varied))


def _stages_used(spec: Spec, stages: Stages) -> list[str]:
    wanted = {
        "decide": len(stages["decide"]) > 1,
        "guards": bool(stages["guards"]),
        "jump": bool(spec.transfers),
        "report": bool(stages["report"]),
    }
    return [stage for stage in _SUMMARIES if wanted.get(stage, True)]
