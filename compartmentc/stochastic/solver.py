"""Make stochastic runs of a model, each determined by the seed and its own number."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.codegen.kernels.memory import LANES
from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError, fail, refuse
from compartmentc.engine.batch import (
    OutputGrid,
    Restart,
    RowLayout,
    check_result_size,
    column_spans,
    split_summaries,
)
from compartmentc.engine.failures import first_invalid_element, initial_value_error
from compartmentc.engine.kernels import KernelRunner, Kernels
from compartmentc.engine.native.compiled_loop import CompiledLoop
from compartmentc.engine.overrides import Slots
from compartmentc.model.dependencies import nonfinite_hint
from compartmentc.model.spec import Spec
from compartmentc.parallel import stop_if_cancelled
from compartmentc.stochastic.dependency_graph import FlowChannels, with_dependency_graph
from compartmentc.stochastic.packing import as_int64, new_workspace, pack_tau_leaping
from compartmentc.stochastic.program import Channels, channels_of, event_program
from compartmentc.stochastic.ssa import workspace
from compartmentc.stochastic.ssa.workspace import MAX_COUNT, PackedSsaWorkspace, SsaWorkspace
from compartmentc.symbolic.program import Probe

# In elements of the work area. Up to here, all propensities are evaluated for 16 runs at once.
_MAX_SIZE_FOR_LANES = 1200
# In events, or their equivalent in other work. A run to `inf` gets fewer, as it may never end.
MAX_STEPS = 1e9
_ENDLESS_STEPS, _ENDLESS_STEPS_PER_PERSON = 1e7, 200
# The Runge-Kutta steps of a run in which something changes between events.
_MIN_STEPS = 100
# Relative to the largest count: an initial count this close to a whole number is that number.
_ROUND_OFF = 1e-13


def _raise_compile_error(reason: str) -> None:
    raise fail("E617", f"the stochastic engine could not be compiled ({reason})")


compiled_ssa = CompiledLoop(
    "compartmentc.stochastic.build_loop",
    *("stochastic/ssa/*.py", "stochastic/build_loop.py", "model/functions.py"),
    notice=Diagnostic(
        "N678", "compiling the stochastic engine; this takes some seconds, and is done once"
    ),
    on_failure=_raise_compile_error,
)


@dataclass(frozen=True)
class SsaBatch:
    """Every array has the run as its first axis."""

    # By run, time and column.
    values: np.ndarray
    summaries: dict[str, np.ndarray]
    peak_times: dict[str, np.ndarray]
    event_counts: np.ndarray
    # The time of the last event or transfer, or that of the start if there was none.
    last_events: np.ndarray
    # On request, the state at the last time.
    final: Restart | None = None


class StochasticSolver:
    """Build it once, and run it often, from any number of threads. `tau` fixes the leaps."""

    def __init__(
        self,
        spec: Spec,
        probes: Sequence[Probe] = (),
        tau_leaping: bool = False,
        tau: float | None = None,
    ) -> None:
        self.spec, self.slots = spec, Slots(spec)
        self._tau_leaping, self._tau = tau_leaping, tau
        self._events = events = event_program(spec, probes, tau_leaping)
        self._scalar = Kernels(events.program, 1)
        memory = self._scalar.memory
        self._layout = RowLayout(memory, len(spec.state_names), memory.size(*events.counters))
        uncarried = memory.size(*events.program.incidence_accumulators, *events.counters)
        self._y0_columns = self._layout.state_columns[: memory.state_count - uncarried]
        self.spans = column_spans(spec, memory)

        is_direct = not (tau_leaping or events.is_time_varying)
        uses_lanes = is_direct and memory.work_size <= _MAX_SIZE_FOR_LANES
        self._wants_graph = is_direct and not (uses_lanes or events.counts_each_event)
        self._kernels = Kernels(events.program, LANES) if uses_lanes else self._scalar

        starts = [memory.span(counter).start for counter in events.counters]
        self._flows = channels_of(spec, spec.flows, starts)
        starts = [self._kernels.memory.span(transfer.name).start for transfer in spec.transfers]
        transfers = channels_of(spec, spec.transfers, starts)
        self._transfers = transfers.subset(np.argsort(transfers.sole_sources(), kind="stable"))
        self._compartment_count = self._flows.stoichiometry.shape[1]
        self._lock = threading.Lock()
        self._prepared: tuple[bytes, FlowChannels, float] | None = None

    def numbers_per_run(self, times: np.ndarray) -> int:
        return len(times) * (1 + len(self._layout.incidence)) * self._layout.width

    def population(self, overrides: np.ndarray, slots: np.ndarray) -> float:
        return self._prepare(overrides, slots)[1]

    def solve(
        self,
        times: np.ndarray,
        overrides: np.ndarray,
        seed: int,
        runs: range,
        slots: Sequence[int] | np.ndarray = (),
        values: np.ndarray | None = None,
        *,
        restart: Restart | None = None,
        keep_final: bool = False,
    ) -> SsaBatch:
        """`values` has a row for each run, which goes into `slots`. Only probes may read these.

        Runs begin at `restart` if it is given, each with a stream that its t0 also determines, and
        count their events from there. `keep_final` fills `final`, for a later call to restart from.
        """
        slots, layout = np.asarray(slots, dtype=int), self._layout
        self._check_end(times[-1])
        channels, population = self._prepare(overrides, slots)
        grid = OutputGrid(times[np.isfinite(times)], layout) if times[0] < math.inf else None
        recorded = np.union1d(grid.times if grid else [], times[-1:])
        check_result_size(len(runs) * len(recorded) * layout.width)

        if restart:
            t0, y0 = self._checked_restart(restart, times, grid, len(runs))
            population = float(y0[:, : self._compartment_count].sum(axis=1).max())
        ws = self._workspace(channels, overrides, recorded, population)
        if restart:
            ws.is_restart, ws.restart_t0, ws.restart_t0_bits = True, t0, t0.view(np.int64)
            ws.restart_y0, ws.y0_size = y0, y0.shape[1]
        ws.seed, ws.first_run = int(np.uint64(seed).view(np.int64)), runs.start
        ws.run_count, ws.input_width = len(runs), len(slots)
        ws.input_offsets = as_int64(self._scalar.memory.overrides.start + slots)
        ws.inputs = np.ascontiguousarray(np.empty(0) if values is None else values, dtype=float)
        ws.rows = rows = np.empty((len(runs), len(recorded), layout.width))
        ws.results = results = np.empty((len(runs), ws.result_width))
        self._run_loop(ws, channels)

        if self._events.program.reported:
            self._difference_incidences(rows, grid, is_endless=times[-1] == math.inf)
            ws.finished, ws.is_reporting = 0, True
            self._run_loop(ws, channels)
        if len(recorded) > len(times):
            rows = rows[:, np.searchsorted(recorded, times)]
        summaries, peak_times = split_summaries(self._scalar.memory, results[:, 2:])
        visible = rows[:, :, : layout.visible]
        final = Restart(float(times[-1]), rows[:, -1, self._y0_columns]) if keep_final else None
        return SsaBatch(visible, summaries, peak_times, results[:, 0], results[:, 1], final)

    def _checked_restart(
        self, restart: Restart, times: np.ndarray, grid: OutputGrid | None, runs: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """t0 and y0 for each run, as the loop reads them."""
        t0, y0 = restart.checked(self._events.program, len(self._y0_columns), times, grid)
        # Adding 0 turns -0 into 0, so that both have one stream.
        t0 = np.broadcast_to(t0, runs) + 0.0
        y0 = np.ascontiguousarray(np.broadcast_to(y0, (runs, y0.shape[1])), dtype=float)
        is_valid = np.isfinite(y0[:, : len(self.spec.state_names)])
        counts = y0[:, : self._compartment_count]
        is_valid[:, : counts.shape[1]] = (counts >= 0) & (counts < MAX_COUNT)
        is_valid[:, : counts.shape[1]] &= counts == np.rint(counts)
        if not is_valid.all():
            run, state = np.argwhere(~is_valid)[0]
            name, value = self.spec.state_names[state], y0[run, state]
            wanted = "a whole number from 0 to 2^53" if state < counts.shape[1] else "finite"
            raise ValueError(f"{name} is {value:.17g} in row {run} of y0, but must be {wanted}")
        return t0, y0

    def _check_end(self, end: float) -> None:
        recurs = any(transfer.period for transfer in self.spec.transfers)
        if end == math.inf and (self._events.is_time_varying or recurs):
            reason = "a transfer recurs" if recurs else "something changes between events"
            message = f"a stochastic run of this model has no natural end, since {reason}"
            raise refuse("E654", message, hint="Pass --until, or end the time line.")

    def _prepare(self, overrides: np.ndarray, slots: np.ndarray) -> tuple[FlowChannels, float]:
        """The flows' channels and the initial population, checked and built once for all chunks."""
        key = overrides.tobytes() + slots.tobytes()
        with self._lock:
            if self._prepared is None or self._prepared[0] != key:
                shared = overrides.copy()
                shared[slots] = 0.0
                self.slots.require(self._events.program.needed, ~np.isnan(shared))
                runner = KernelRunner(self._scalar, shared)
                _check_initial_state(self.spec, runner)
                channels = FlowChannels(self._flows)
                if self._wants_graph:
                    channels = with_dependency_graph(self._events, self._flows, runner)
                population = float(runner.initial[: self._compartment_count].sum())
                self._prepared = key, channels, population
            return self._prepared[1:]

    def _workspace(
        self, channels: FlowChannels, overrides: np.ndarray, times: np.ndarray, population: float
    ) -> PackedSsaWorkspace:
        ws = new_workspace(self._events, self._kernels, channels, self._transfers, overrides)
        if self._tau_leaping:
            pack_tau_leaping(ws, channels.flows, self._tau)

        layout = self._layout
        ws.state_map, ws.report_map = layout.state_map, layout.report_map
        ws.row_width = layout.width
        ws.times, ws.row_count, ws.end = np.append(times, np.inf), len(times), float(times[-1])
        ws.max_step = (ws.end - self.spec.clock.begin) / _MIN_STEPS
        endless_steps = min(_ENDLESS_STEPS + _ENDLESS_STEPS_PER_PERSON * population, MAX_STEPS)
        ws.max_steps = endless_steps if ws.end == math.inf else MAX_STEPS
        return ws

    def _run_loop(self, ws: PackedSsaWorkspace, channels: FlowChannels) -> None:
        while ws.finished < ws.run_count:
            stop_if_cancelled()
            compiled_ssa.run(ws.address)
            if ws.status:
                raise _failure_error(ws, self.spec, channels.flows, self._transfers)

    def _difference_incidences(
        self, rows: np.ndarray, grid: OutputGrid | None, is_endless: bool
    ) -> None:
        """Turn running totals into the counts of each period. None is left to count at `inf`."""
        for _, columns in self._layout.incidence:
            with np.errstate(invalid="ignore"):
                rows[:, 1:, columns] = np.diff(rows[:, :, columns], axis=1)
            if is_endless:
                rows[:, -1, columns] = np.where(np.isfinite(rows[:, -1, columns]), 0, np.nan)
        if grid:
            grid.sum_incidence(rows)


def _check_initial_state(spec: Spec, runner: KernelRunner) -> None:
    if problem := initial_value_error(spec, runner):
        raise InputError(problem)
    initial = [runner.initial[spec.state_slices[x.name]] for x in spec.compartments]
    slack = min(_ROUND_OFF * max((counts.max() for counts in initial), default=0), 1e-3)
    for compartment, counts in zip(spec.compartments, initial, strict=True):
        is_invalid = (np.abs(counts - np.rint(counts)) > slack) | (counts >= MAX_COUNT)
        if not is_invalid.any():
            continue
        name, place = first_invalid_element(spec, compartment, is_invalid)
        count = counts[is_invalid][0]
        if count >= MAX_COUNT:
            raise refuse("E650", f"{name} starts at {count:.3g}, too many to count exactly", place)
        message = f"a stochastic run counts whole people, but {name} starts at {count:.12g}"
        hint = (
            "Give a whole number, or round the formula with floor(... + 0.5). If the model is in "
            "shares, multiply its starting values by the population and divide contacts by N."
        )
        raise refuse("E650", message, place, hint)


def _failure_error(
    ws: SsaWorkspace, spec: Spec, flows: Channels, transfers: Channels
) -> CompartmentcError:
    """`failed_value` is a propensity, an amount, a compartment's index or a count of events."""
    when = f"{spec.clock.describe(ws.failed_time)} of run {ws.first_run + ws.failed_run}"
    value, channel = ws.failed_value, ws.failed_channel
    match ws.status:
        case workspace.INVALID_PROPENSITY:
            flow, place = flows.describe(channel)
            message = f"the rate of '{flow}' is {value:.6g} at {when}"
            if value < 0:
                hint = "Events cannot run backwards. Write the way back as a flow of its own."
                return fail("E653", message, place, hint)
            return fail("E621", message, place, nonfinite_hint(spec))
        case workspace.NEGATIVE_COUNT:
            (flow, place), name = flows.describe(channel), spec.state_names[int(value)]
            hint = f"Make the rate vanish with {name}: multiply by it, or add "
            hint += f"'if {name} > 0 else 0'."
            return fail("E620", f"{name} is driven below zero at {when} by '{flow}'", place, hint)
        case workspace.INVALID_AMOUNT:
            transfer, place = transfers.describe(channel - len(flows))
            return fail("E621", f"the amount of '{transfer}' is {value} at {when}", place)
        case workspace.TRANSFER_TOO_LARGE:
            transfer, place = transfers.describe(channel - len(flows))
            name = spec.state_names[int(value)]
            message = f"at {when}, '{transfer}' takes more from {name} than it holds"
            return fail("E622", message, place, f"Limit the amount, as in min(amount, {name}).")
        case workspace.COUNT_OVERFLOW:
            name = spec.state_names[int(value)]
            return fail("E655", f"by {when}, {name} has grown too large to count exactly")
        case workspace.CHATTERING:
            message = f"from {when}, a condition switches on and off without end"
            return fail("E624", message, hint="Make the switch gradual.")
        case workspace.STEP_TOO_SMALL:
            hint = "A rate, derivative or integrand that is unbounded or undefined does this."
            return fail("E623", f"the run cannot get past {when}", hint=hint)
    if ws.end == math.inf:
        message = f"events could still happen at {when}, after {value:,.0f} of them"
        return fail("E654", message, hint="Events may never stop in this model. Pass --until.")
    message = f"the simulation gave up at {when}, after {value:,.0f} events"
    hint = "Take longer steps." if ws.is_leaping else "For so many events, use --method tau."
    return fail("E655", message, hint=f"{hint} Look also for a rate that grows without bound.")
