"""Say why a run stopped, in the user's terms: which flow, and when."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from compartmentc.codegen.kernels.memory import Register
from compartmentc.diagnostics import (
    CompartmentcError,
    Diagnostic,
    InputError,
    Place,
    fail,
    listing,
    unique_by_code,
)
from compartmentc.engine.batch import DEFAULT_ATOL, Accuracy
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.workspace import ROUND_OFF, OdeWorkspace
from compartmentc.model.dependencies import nonfinite_hint
from compartmentc.model.elements import describe_stratum, expand_flow, positions
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Flow, Quantity

# MERGED
# Why a run cannot start.


def initial_value_error(spec: Spec, runner: KernelRunner) -> Diagnostic | None:
    needed = runner.memory.program.needed
    used = [parameter for parameter in spec.parameters if parameter.name in needed]
    people = runner.initial[: sum(spec.size(c.dimensions) for c in spec.compartments)]
    lowest = -ROUND_OFF * np.abs(people).max(initial=0)

    def values_of(quantity: Quantity) -> np.ndarray:
        if quantity.name in spec.state_slices:
            return runner.initial[spec.state_slices[quantity.name]]
        return runner.array(quantity.name).ravel()

    for quantity in (*used, *spec.states):
        values = values_of(quantity)
        wrong = np.isnan(values) if quantity in used else ~np.isfinite(values)
        if wrong.any():
            name, place = first_invalid_element(spec, quantity, wrong)
            message = f"the value of {name} comes out as {values[wrong][0]}"
            hint = nonfinite_hint(spec)
            return Diagnostic("E608", message, place, hint)
        if isinstance(quantity, Compartment) and (wrong := values < lowest).any():
            name, place = first_invalid_element(spec, quantity, wrong)
            message = f"a compartment cannot start below zero: {name} = {values[wrong][0]:.7g}"
            return Diagnostic("E606", message, place, "Check the values that this line reads.")

    if not math.isfinite(runner.start):
        message = (
            "the start, or the time of a transfer, is not a number, or a period is not above 0"
        )
        return Diagnostic("E609", message, spec.transfers[0].place if spec.transfers else None)
    return None


def first_invalid_element(
    spec: Spec, quantity: Quantity, wrong: np.ndarray
) -> tuple[str, Place | None]:
    """The first wrong element, and the line that gave it its value."""
    position = int(np.argmax(wrong))
    place = quantity.place
    for clause in quantity.clauses:
        if position in positions(spec, quantity.dimensions, clause.subscripts, clause.loops):
            place = clause.place or place
    return spec.element_names(quantity.name, quantity.dimensions)[position], place


# MERGED


class PostMortem:
    """`job` is that of a run alone, as it stood when it stopped."""

    def __init__(self, spec: Spec, kernels: Kernels, job: OdeWorkspace, given: np.ndarray) -> None:
        self._spec, self._job = spec, job
        self._runner = KernelRunner(kernels, given)
        self._memory = kernels.memory
        self._people = self._memory.size(*kernels.program.compartments)
        self._when = spec.clock.describe(float(job.t))

    def error(self) -> CompartmentcError:
        status = self._job.status
        if status == workspace.BAD_START:
            if problem := initial_value_error(self._spec, self._runner):
                return InputError(problem)
            return fail(
                "E621",
                "a derivative of the initial state is not finite",
                hint=nonfinite_hint(self._spec),
            )

        self._runner.work[:] = self._job.work
        if status == workspace.OVERDRAWN:
            return self._overdrawn()
        if status == workspace.NEGATIVE:
            return self._negative(self._job.y_new[0])
        if status == workspace.CHATTER:
            return self._chatter()
        if status == workspace.TOO_LONG:
            message = f"the solver gave up at {self._when}, after {self._job.steps - 1:,.0f} steps"
            hint = "Look for a very short period or very large rates, or try a larger rtol or atol."
            return fail("E625", message, hint=hint)
        return self._not_finite() or self._stalled()

    def _evaluate(self, time: float, state: np.ndarray) -> None:
        self._runner.state[:] = state.ravel()
        self._runner.work[Register.TIME] = time
        self._runner.run("rates")

    def _drains(self, flows: Sequence[Flow], state: int) -> list[tuple[float, Flow, int]]:
        """What takes from this state, largest first."""
        found = []
        for flow in flows:
            turns, rates = expand_flow(self._spec, flow), self._runner.array(flow.name).ravel()
            taken = np.zeros(len(rates))
            for sign, side in ((1, turns.sources), (-1, turns.targets)):
                for count, places in side:
                    taken += np.where(places == state, sign * count * rates, 0)
            found += [(taken[turn], flow, int(turn)) for turn in np.flatnonzero(taken > 0)]
        return sorted(found, key=lambda each: -each[0])

    def _name(self, drains: list[tuple[float, Flow, int]]) -> tuple[str, Place | None]:
        names = (f"'{describe_stratum(self._spec, flow, turn)}'" for _, flow, turn in drains[:4])
        return listing(names, 3) or "its flows", drains[0][1].place if drains else None

    def _negative(self, trial: np.ndarray) -> CompartmentcError:
        job = self._job
        lowest = np.minimum(trial, job.y[0] + job.c1[0] / 2 + job.c2[0] / 4)[: self._people]
        state = int(np.argmin(trial[: self._people] if trial[: self._people].min() < 0 else lowest))
        name = self._spec.state_names[state]
        empty = job.y.copy()
        empty[0, state] = 0
        self._evaluate(job.t, empty)
        drains = self._drains(self._spec.flows, state)
        if not drains:
            self._evaluate(job.t_new, job.y_new)
            drains = self._drains(self._spec.flows, state)
        flows, place = self._name(drains)
        hint = f"Make the rate vanish with {name}: multiply by it, or add 'if {name} > 0 else 0'."
        return fail("E620", f"{name} is driven below zero at {self._when} by {flows}", place, hint)

    def _overdrawn(self) -> CompartmentcError:
        if found := next(self._undefined(self._spec.transfers), None):
            message = f"the amount of '{found[0]}' is {found[1]} at {self._when}"
            return fail("E621", message, found[2], nonfinite_hint(self._spec))
        job = self._job
        if not np.isfinite(job.y).all():
            return fail(
                "E621",
                f"a derivative is not finite at {self._when}",
                hint=nonfinite_hint(self._spec),
            )
        state = int(np.argmin(job.y[0, : self._people]))
        name, held = self._spec.state_names[state], job.sample[0, state]
        transfers, place = self._name(self._drains(self._spec.transfers, state))
        taken = held - job.y[0, state]
        message = (
            f"at {self._when}, {transfers} takes {taken:.7g} from {name}, which holds {held:.7g}"
        )
        return fail("E622", message, place, f"Limit the amount, as in min(amount, {name}).")

    def _undefined(self, flows: Sequence[Flow]) -> Iterator[tuple[str, float, Place | None]]:
        for flow in flows:
            rates = self._runner.array(flow.name).ravel()
            for turn in np.flatnonzero(~np.isfinite(rates)).tolist():
                yield describe_stratum(self._spec, flow, turn), rates[turn], flow.place

    def _not_finite(self) -> CompartmentcError | None:
        job = self._job
        shortest = 2 * workspace.SHORTEST_STEP * max(abs(job.t), 1e-12 * job.duration)
        for ahead in (0, shortest, 1e3 * shortest, 1e6 * shortest):
            with np.errstate(all="ignore"):
                self._evaluate(job.t + ahead, job.y + ahead * job.k1 if ahead else job.y)
            if found := next(self._undefined(self._spec.flows), None):
                message = f"the rate of '{found[0]}' is {found[1]} at {self._when}"
                return fail("E621", message, found[2], nonfinite_hint(self._spec))
            if len(wrong := np.flatnonzero(~np.isfinite(self._runner.dydt))):
                message = f"{self._slope_name(wrong[0])} is not finite at {self._when}"
                return fail("E621", message, hint=nonfinite_hint(self._spec))
        return None

    def _slope_name(self, position: int) -> str:
        if position >= self._memory.tangent_offset:
            return "a sensitivity"
        if position >= len(self._spec.state_names):
            return "the expression in a cumulative or an incidence"
        return f"the rate of change of {self._spec.state_names[position]}"

    def _stalled(self) -> CompartmentcError:
        job = self._job
        self._evaluate(job.t, job.y)
        fastest = int(np.argmax(np.abs(self._runner.dydt)))
        subject, place = self._slope_name(fastest), None
        rates = [np.abs(self._runner.array(flow.name)).ravel() for flow in self._spec.flows]
        if fastest < self._people and rates:
            which = int(np.argmax([each.max() for each in rates]))
            flow = self._spec.flows[which]
            subject = (
                f"the rate of '{describe_stratum(self._spec, flow, int(rates[which].argmax()))}'"
            )
            place = flow.place
        speed = abs(self._runner.dydt[fastest])
        message = f"the run cannot get past {self._when}, where {subject} reaches {speed:.3g}"
        hint = "A rate that grows without bound, or divides by something that nears 0, does this."
        return fail("E623", message, place, hint)

    def _chatter(self) -> CompartmentcError:
        job, flows = self._job, self._spec.flows
        self._evaluate(job.t, job.y)
        before = [self._runner.array(flow.name) for flow in flows]
        self._runner.run("decide")
        self._runner.run("rates")
        changed = [
            (1.0, flow, int(turn))
            for flow, rates in zip(flows, before, strict=True)
            for turn in np.flatnonzero(self._runner.array(flow.name) != rates)
        ]
        names, place = self._name(changed)
        where = f" in {names}" if changed else ""
        message = f"from {self._when}, a condition{where} switches on and off without end"
        hint = (
            "Each side of the threshold pushes the state back to the other. Make the switch "
            "gradual, as in min(100, 10*S) for '100 if S > 0 else 0'."
        )
        return fail("E624", message, place, hint)


# MERGED
# What to say of runs in which a state fell very low and grew again.


def deepest_of_each_kind(troughs: np.ndarray) -> list[list[float]]:
    """A trough is its kind, its depth, its time and its state."""
    kinds = set(troughs[:, 0].tolist()) - {workspace.NO_TROUGH}
    return [min(troughs[troughs[:, 0] == kind].tolist()) for kind in kinds]


def trough_remarks(
    spec: Spec, troughs: list[list[float]], accuracy: Accuracy
) -> tuple[Diagnostic, ...]:
    if not troughs:
        return ()
    remarks = []
    for kind, depth, time, state in sorted(troughs, key=lambda each: each[1:]):
        name, when = spec.state_names[int(state)], spec.clock.describe(time)
        if kind == workspace.HIDDEN:
            message = (
                f"{name} falls lower than the solver can follow, by {when}, and grows again. "
                "Its return comes too early, and all that follows is unreliable"
            )
            hint = "Add a small inflow, such as imported cases, or end the run sooner."
            remarks.append(Diagnostic("W627", message, hint=hint))
            continue
        if kind == workspace.RECOVERED and accuracy.atol > DEFAULT_ATOL:
            message = (
                f"atol = {accuracy.atol:g} would hide how far {name} falls before it grows again, "
                "so the run was solved again without it"
            )
            remarks.append(Diagnostic("W628", message, hint="Leave atol out."))
        if any(state < spec.state_slices[x.name].stop for x in spec.compartments):
            message = f"{name} falls to {depth:.2g} at {when}, far below one person, and returns"
            hint = "A real population would lose it until a case is imported. Make stochastic runs."
            remarks.append(Diagnostic("N626", message, hint=hint))
    return unique_by_code(remarks)
