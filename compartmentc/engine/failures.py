"""Diagnostics for runs: why one could not start, which flow stopped it and when, and troughs."""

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
from compartmentc.engine.batch import DEFAULT_ATOL, MIN_ATOL, Accuracy, Restart
from compartmentc.engine.kernels import KernelRunner
from compartmentc.engine.stepper import workspace
from compartmentc.engine.stepper.workspace import ROUND_OFF, OdeWorkspace
from compartmentc.model.dependencies import nonfinite_hint
from compartmentc.model.elements import describe_stratum, expand_flow, positions
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Compartment, Flow, Quantity


def initial_value_error(spec: Spec, runner: KernelRunner) -> Diagnostic | None:
    """Why a run cannot start from the values that `setup` gave, if there is a reason."""
    needed = runner.memory.program.needed
    used = [parameter for parameter in spec.parameters if parameter.name in needed]
    compartments = runner.initial[: sum(spec.size(c.dimensions) for c in spec.compartments)]
    lowest = -ROUND_OFF * np.abs(compartments).max(initial=0)

    def values_of(quantity: Quantity) -> np.ndarray:
        if quantity.name in spec.state_slices:
            return runner.initial[spec.state_slices[quantity.name]]
        return runner.array(quantity.name).ravel()

    for quantity in (*used, *spec.states):
        values = values_of(quantity)
        invalid = np.isnan(values) if quantity in used else ~np.isfinite(values)
        if invalid.any():
            name, place = first_invalid_element(spec, quantity, invalid)
            message = f"the value of {name} comes out as {values[invalid][0]}"
            return Diagnostic("E608", message, place, nonfinite_hint(spec))
        if isinstance(quantity, Compartment) and (invalid := values < lowest).any():
            name, place = first_invalid_element(spec, quantity, invalid)
            message = f"a compartment cannot start below zero: {name} = {values[invalid][0]:.7g}"
            return Diagnostic("E606", message, place, "Check the values that this line reads.")

    if not math.isfinite(runner.start):
        message = (
            "the start, or the time of a transfer, is not a number, or a period is not above 0"
        )
        return Diagnostic("E609", message, spec.transfers[0].place if spec.transfers else None)
    return None


def first_invalid_element(
    spec: Spec, quantity: Quantity, invalid: np.ndarray
) -> tuple[str, Place | None]:
    """The name of the first invalid element, and the line that gave it its value."""
    position = int(np.argmax(invalid))
    place = quantity.place
    for clause in quantity.clauses:
        if position in positions(spec, quantity.dimensions, clause.subscripts, clause.loops):
            place = clause.place or place
    return spec.element_names(quantity.name, quantity.dimensions)[position], place


class FailedRun:
    """`ws` holds a single run as it stood when it stopped, and `runner` has that run's values."""

    def __init__(self, spec: Spec, runner: KernelRunner, ws: OdeWorkspace) -> None:
        self._spec, self._runner, self._ws = spec, runner, ws
        self._compartments = runner.memory.size(*runner.memory.program.compartments)
        self._when = spec.clock.describe(float(ws.t))

    def error(self) -> CompartmentcError:
        status = self._ws.status
        if status == workspace.BAD_START:
            return self._bad_start()
        self._runner.work[:] = self._ws.work
        if status == workspace.OVERDRAWN:
            return self._overdrawn()
        if status == workspace.NEGATIVE:
            return self._negative()
        if status == workspace.CHATTER:
            return self._chatter()
        if status == workspace.STIFF:
            return fail("E625", f"the explicit solver gave up at {self._when}: the model is stiff")
        if status == workspace.TOO_MANY_STEPS:
            message = f"the solver gave up at {self._when}, after {self._ws.steps - 1:,.0f} steps"
            hint = "Look for a very short period or very large rates, or try a larger rtol or atol."
            return fail("E625", message, hint=hint)
        return self._not_finite() or self._stalled()

    def _bad_start(self) -> CompartmentcError:
        if is_restart := self._ws.t0_column >= 0:
            y0 = self._ws.inputs[0, self._ws.t0_column + 1 :]
            self._runner.initial[: len(y0)] = y0
        if error := initial_value_error(self._spec, self._runner):
            return InputError(error)
        subject = "an integral in" if is_restart else "a derivative of"
        return self._not_finite_error(f"{subject} the initial state is not finite")

    def _not_finite_error(self, message: str, place: Place | None = None) -> CompartmentcError:
        return fail("E621", message, place, nonfinite_hint(self._spec))

    def _evaluate(self, time: float, state: np.ndarray) -> None:
        self._runner.state[:] = state.ravel()
        self._runner.work[Register.TIME] = time
        self._runner.run("rates")

    def _outflows(self, flows: Sequence[Flow], state: int) -> list[tuple[float, Flow, int]]:
        """The net rate, flow and stratum of all that takes from this state, largest first."""
        outflows = []
        for flow in flows:
            expanded, rates = expand_flow(self._spec, flow), self._runner.array(flow.name).ravel()
            taken = np.zeros(len(rates))
            for sign, side in ((1, expanded.sources), (-1, expanded.targets)):
                for count, places in side:
                    taken += np.where(places == state, sign * count * rates, 0)
            outflows += [(taken[k], flow, int(k)) for k in np.flatnonzero(taken > 0)]
        return sorted(outflows, key=lambda outflow: -outflow[0])

    def _describe(self, outflows: list[tuple[float, Flow, int]]) -> tuple[str, Place | None]:
        names = (f"'{describe_stratum(self._spec, flow, k)}'" for _, flow, k in outflows[:4])
        return listing(names, 3) or "its flows", outflows[0][1].place if outflows else None

    def _negative(self) -> CompartmentcError:
        ws = self._ws
        y_new = ws.y_new[0, : self._compartments]
        y_middle = (ws.y[0] + ws.c1[0] / 2 + ws.c2[0] / 4)[: self._compartments]
        state = int(np.argmin(y_new if y_new.min() < 0 else np.minimum(y_new, y_middle)))
        name = self._spec.state_names[state]
        empty = ws.y.copy()
        empty[0, state] = 0
        self._evaluate(ws.t, empty)
        outflows = self._outflows(self._spec.flows, state)
        if not outflows:
            self._evaluate(ws.t_new, ws.y_new)
            outflows = self._outflows(self._spec.flows, state)
        flows, place = self._describe(outflows)
        hint = f"Make the rate vanish with {name}: multiply by it, or add 'if {name} > 0 else 0'."
        return fail("E620", f"{name} is driven below zero at {self._when} by {flows}", place, hint)

    def _overdrawn(self) -> CompartmentcError:
        for name, value, place in self._undefined(self._spec.transfers):
            message = f"the amount of '{name}' is {value} at {self._when}"
            return self._not_finite_error(message, place)
        ws = self._ws
        if not np.isfinite(ws.y).all():
            return self._not_finite_error(f"a derivative is not finite at {self._when}")
        state = int(np.argmin(ws.y[0, : self._compartments]))
        name, held = self._spec.state_names[state], ws.y_tmp[0, state]
        transfers, place = self._describe(self._outflows(self._spec.transfers, state))
        taken = held - ws.y[0, state]
        message = (
            f"at {self._when}, {transfers} takes {taken:.7g} from {name}, which holds {held:.7g}"
        )
        return fail("E622", message, place, f"Limit the amount, as in min(amount, {name}).")

    def _undefined(self, flows: Sequence[Flow]) -> Iterator[tuple[str, float, Place | None]]:
        for flow in flows:
            rates = self._runner.array(flow.name).ravel()
            for stratum in np.flatnonzero(~np.isfinite(rates)).tolist():
                yield describe_stratum(self._spec, flow, stratum), rates[stratum], flow.place

    def _not_finite(self) -> CompartmentcError | None:
        ws = self._ws
        h = 2 * workspace.MIN_STEP * max(abs(ws.t), 1e-12 * ws.duration)
        for dt in (0, h, 1e3 * h, 1e6 * h):
            with np.errstate(all="ignore"):
                self._evaluate(ws.t + dt, ws.y + dt * ws.f if dt else ws.y)
            for name, value, place in self._undefined(self._spec.flows):
                message = f"the rate of '{name}' is {value} at {self._when}"
                return self._not_finite_error(message, place)
            if len(invalid := np.flatnonzero(~np.isfinite(self._runner.dydt))):
                message = f"{self._derivative_name(invalid[0])} is not finite at {self._when}"
                return self._not_finite_error(message)
        return None

    def _derivative_name(self, position: int) -> str:
        if position >= self._runner.memory.tangent_offset:
            return "a sensitivity"
        if position >= len(self._spec.state_names):
            return "the expression in a cumulative or an incidence"
        return f"the rate of change of {self._spec.state_names[position]}"

    def _stalled(self) -> CompartmentcError:
        ws = self._ws
        self._evaluate(ws.t, ws.y)
        fastest = int(np.argmax(np.abs(self._runner.dydt)))
        subject, place = self._derivative_name(fastest), None
        rates = [np.abs(self._runner.array(flow.name)).ravel() for flow in self._spec.flows]
        if fastest < self._compartments and rates:
            which = int(np.argmax([x.max() for x in rates]))
            flow = self._spec.flows[which]
            name = describe_stratum(self._spec, flow, int(rates[which].argmax()))
            subject, place = f"the rate of '{name}'", flow.place
        speed = abs(self._runner.dydt[fastest])
        message = f"the run cannot get past {self._when}, where {subject} reaches {speed:.3g}"
        hint = "A rate that grows without bound, or divides by something that nears 0, does this."
        return fail("E623", message, place, hint)

    def _chatter(self) -> CompartmentcError:
        ws, flows = self._ws, self._spec.flows
        self._evaluate(ws.t, ws.y)
        before = [self._runner.array(flow.name) for flow in flows]
        self._runner.run("decide")
        self._runner.run("rates")
        changed = [
            (1.0, flow, int(stratum))
            for flow, rates in zip(flows, before, strict=True)
            for stratum in np.flatnonzero(self._runner.array(flow.name) != rates)
        ]
        names, place = self._describe(changed)
        where = f" in {names}" if changed else ""
        message = f"from {self._when}, a condition{where} switches on and off without end"
        hint = (
            "Each side of the threshold pushes the state back to the other. Make the switch "
            "gradual, as in min(100, 10*S) for '100 if S > 0 else 0'."
        )
        return fail("E624", message, place, hint)


def deepest_of_each_kind(troughs: np.ndarray) -> list[list[float]]:
    """A row of `troughs` is a kind, a depth, a time and a state."""
    kinds = set(troughs[:, 0].tolist()) - {workspace.NO_TROUGH}
    return [min(troughs[troughs[:, 0] == kind].tolist()) for kind in kinds]


def trough_diagnostics(
    spec: Spec, troughs: list[list[float]], accuracy: Accuracy
) -> tuple[Diagnostic, ...]:
    if not troughs:
        return ()
    diagnostics = []
    for kind, depth, time, state in sorted(troughs, key=lambda trough: trough[1:]):
        name, when = spec.state_names[int(state)], spec.clock.describe(time)
        if kind == workspace.UNRESOLVED:
            message = (
                f"{name} falls lower than the solver can follow, by {when}, and grows again. "
                "Its return comes too early, and all that follows is unreliable"
            )
            hint = "Add a small inflow, such as imported cases, or end the run sooner."
            diagnostics.append(Diagnostic("W627", message, hint=hint))
            continue
        if kind == workspace.RESOLVED_ON_RETRY and accuracy.atol > DEFAULT_ATOL:
            message = (
                f"atol = {accuracy.atol:g} would hide how far {name} falls before it grows again, "
                "so the run was solved again without it"
            )
            diagnostics.append(Diagnostic("W628", message, hint="Leave atol out."))
        if any(state < spec.state_slices[x.name].stop for x in spec.compartments):
            message = f"{name} falls to {depth:.2g} at {when}, far below one person, and returns"
            hint = "A real population would lose it until a case is imported. Make stochastic runs."
            diagnostics.append(Diagnostic("N626", message, hint=hint))
    return unique_by_code(diagnostics)


def restart_diagnostics(spec: Spec, final: Restart) -> tuple[Diagnostic, ...]:
    """Warn of a final state that is too low to resolve, since a restart cannot tell that it was."""
    sizes = np.abs(final.y0[:, : len(spec.state_names)])
    _, states = np.nonzero((sizes > 0) & (sizes < Accuracy(atol=MIN_ATOL).resolution))
    if not len(states):
        return ()
    message = (
        f"{spec.state_names[states[0]]} ends lower than the solver can follow. "
        "If it grows again after a restart, its return comes too early"
    )
    return (Diagnostic("W627", message, hint="Add a small inflow, such as imported cases."),)
