"""What a call to the solver takes and returns, and the layout of the arrays that the loop fills.

Each run has a row for each output time. A row holds the model's states, then the reported outputs,
then the integrals behind `cumulative` and `incidence`. With a tangent, the same columns follow
again for the derivatives.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real

import numpy as np

from compartmentc.codegen.kernels.memory import MemoryLayout, Register
from compartmentc.diagnostics import CompartmentcError, Diagnostic, refuse
from compartmentc.engine.dense import DenseSolution
from compartmentc.model.spec import Spec
from compartmentc.symbolic.instants import TIME_RTOL
from compartmentc.symbolic.program import Program, names_read, prune

MAX_RESULT_SIZE = 1_000_000_000
DEFAULT_ATOL, MIN_ATOL = 1e-30, 1e-300
_ACCURACY_RANGES = {
    "rtol": (1e-13, 0.1),
    "atol": (MIN_ATOL, 1e300),
    "max_step": (1e-300, math.inf),
    "max_steps": (1, 1e15),
}
# The plain types come first, since they are far quicker to test for.
_NUMBER_TYPES = (float, int, Real)

# A run's results are these three, then peaks, their times and captured values, then the trough.
STATUS, STEPS, NEXT_EVENT, FIRST_SUMMARY = range(4)
_TROUGH = (Register.TROUGH_KIND, Register.TROUGH_DEPTH, Register.TROUGH_TIME, Register.TROUGH_STATE)
TROUGH = -len(_TROUGH)


@dataclass(frozen=True)
class Accuracy:
    """Tolerances: each step's error in each state is kept below atol + rtol * |state|.

    The tiny `atol` makes control relative, so people and proportions get the same digits. A run in
    which a count falls below it and grows again is solved once more, with `MIN_ATOL`.
    """

    rtol: float = 1e-8
    atol: float = DEFAULT_ATOL
    max_step: float | None = None
    max_steps: int = 10_000_000

    def __post_init__(self) -> None:
        for name, (low, high) in _ACCURACY_RANGES.items():
            value = getattr(self, name)
            if value is None and name == "max_step":
                continue
            if not (isinstance(value, _NUMBER_TYPES) and low <= float(value) <= high):
                hint = f"Give a number from {low:g} to {high:g}."
                raise refuse("E614", f"{name} cannot be {value!r}", hint=hint)

    @property
    def resolution(self) -> float:
        """Below this a count has fewer than 6 digits, or fewer than 2 under a large `atol`."""
        return float(min(1e6 * self.atol, max(100 * self.atol, 1e6 * DEFAULT_ATOL)))


@dataclass(frozen=True)
class Restart:
    """The state `y0` just after `t0`, and so after any transfer at `t0`.

    `y0` is by run and state: the model's states, then the integrals behind `cumulative`. One `t0`,
    or one row of `y0`, serves all runs.
    """

    t0: float | np.ndarray
    y0: np.ndarray

    def checked(
        self, program: Program, size: int, times: np.ndarray, grid: "OutputGrid | None"
    ) -> tuple[np.ndarray, np.ndarray]:
        """t0 by run, and y0 by run and state. Refuses whatever depends on the time before t0."""
        t0, y0 = np.asarray(self.t0, dtype=float).ravel(), np.atleast_2d(self.y0)
        if y0.shape[1:] != (size,):
            raise ValueError(f"y0 must have {size} columns: the states, then cumulative integrals")
        if not np.all(np.isfinite(t0) & (t0 <= times[0])):
            raise ValueError(f"t0 must be finite, and no later than the first time, {times[0]:g}")

        lost = [f"the probe {name}" for name in (*program.watched, *program.captured)]
        lost += [f"the sensitivity to {name}" for name in sorted(program.varied or ())]
        for name in program.reported if program.incidence_accumulators else ():
            read = names_read(prune(program.stages["report"], [name]))
            periods = [x for key, x in program.incidence_accumulators.items() if key in read]
            if periods and grid and np.any(times[0] - max(periods) < t0 - grid.slack):
                lost.append(f"the incidence in {name} at {times[0]:g}, whose period begins earlier")
        if lost:
            raise ValueError(f"a restart cannot carry over {'; '.join(lost)}")
        return t0, y0


class Failures(Mapping[int, Diagnostic]):
    """Why each failed run failed. Finding out means solving it again, so that is done lazily."""

    def __init__(self, failed: np.ndarray, explain: Callable[[int], CompartmentcError]) -> None:
        self._failed, self._explain = failed, explain
        self._errors: dict[int, CompartmentcError] = {}

    def error(self, run: int) -> CompartmentcError:
        if not (0 <= run < len(self._failed) and self._failed[run]):
            raise KeyError(run)
        if run not in self._errors:
            self._errors[run] = self._explain(run)
        return self._errors[run]

    def raise_first(self) -> None:
        if self:
            raise self.error(next(iter(self)))

    def __getitem__(self, run: int) -> Diagnostic:
        return self.error(run).diagnostics[0]

    def __iter__(self) -> Iterator[int]:
        return iter(np.flatnonzero(self._failed).tolist())

    def __len__(self) -> int:
        return int(np.count_nonzero(self._failed))


@dataclass(frozen=True)
class Batch:
    """The results of one call. The run is the first axis, and a failed run's numbers are NaN."""

    times: np.ndarray
    # By run, time and column.
    values: np.ndarray
    # By run, varied slot, time and column.
    derivatives: np.ndarray | None
    # For each probe that gives one number for the run.
    summaries: dict[str, np.ndarray]
    peak_times: dict[str, np.ndarray]
    steps: np.ndarray
    # When the first switch or transfer after the end is due.
    next_tstops: np.ndarray
    stiff: np.ndarray
    failed: np.ndarray
    failures: Failures
    # Warnings and notes on the runs that did not fail. Whoever shows the numbers passes them on.
    diagnostics: tuple[Diagnostic, ...] = ()
    # On request: the state at the last time, and each run's dense solution (None if it failed).
    final: Restart | None = None
    dense: list[DenseSolution | None] | None = None

    def check(self) -> None:
        self.failures.raise_first()


def check_result_size(count: int) -> None:
    if count > MAX_RESULT_SIZE:
        message = f"the result would hold {count:.3g} numbers; the limit is {MAX_RESULT_SIZE:,}"
        raise refuse("E613", message, hint="Ask for fewer times, runs or columns.")


def column_map(elements: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Pair elements with columns, run-length encoded as the loop's `ColumnMap`."""
    is_first = np.ones(len(elements), dtype=bool)
    is_first[1:] = (np.diff(elements) != 1) | (np.diff(columns) != 1)
    firsts = np.flatnonzero(is_first)
    triples = [elements[firsts], columns[firsts], np.diff(firsts, append=len(elements))]
    return np.append(len(firsts), np.transpose(triples)).astype(np.int64)


def column_spans(spec: Spec, memory: MemoryLayout) -> dict[str, slice]:
    """The columns of each of the model's states, and of each array that is reported."""
    spans, end = dict(spec.state_slices), sum(spec.size(x.dimensions) for x in spec.states)
    for name in memory.program.reported:
        spans[name] = slice(end, end := end + memory.size(name))
    return spans


def result_elements(memory: MemoryLayout) -> list[int]:
    """Where in the work area each of a run's results lies."""
    head = Register.STATUS, Register.STEPS, Register.NEXT_EVENT
    return [*head, *memory.peaks, *memory.peak_times, *memory.captured, *_TROUGH]


def split_summaries(
    memory: MemoryLayout, numbers: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The summaries and the peaks' times, from each run's peaks, times and captured values."""
    program, end = memory.program, 0

    def take(names: tuple[str, ...]) -> dict[str, np.ndarray]:
        nonlocal end
        taken = {}
        for name in names:
            start, end = end, end + memory.size(name)
            taken[name] = numbers[:, start:end].reshape(len(numbers), *program.shape(name))
        return taken

    peaks, peak_times = take(program.watched), take(program.watched)
    return peaks | take(program.captured), peak_times


class RowLayout:
    """The columns of a row. The last `left_out` states are not recorded."""

    def __init__(self, memory: MemoryLayout, model_states: int, left_out: int = 0) -> None:
        self.visible = model_states + len(memory.reported)
        self.tangent_offset = memory.state_count - left_out + len(memory.reported)
        self.width = self.tangent_offset * memory.block_count

        def with_tangents(positions: np.ndarray, offset: int = self.tangent_offset) -> np.ndarray:
            return np.concatenate([positions + k * offset for k in range(memory.block_count)])

        states = np.arange(memory.state_count - left_out)
        self.state_columns = np.where(states < model_states, states, states + len(memory.reported))
        self.state_map = column_map(
            with_tangents(states, memory.tangent_offset), with_tangents(self.state_columns)
        )
        reported = np.array([*memory.reported, *memory.reported_tangents], dtype=int)
        self.report_map = column_map(reported, with_tangents(np.arange(model_states, self.visible)))
        # For each incidence, its period and its columns.
        self.incidence = [
            (period, with_tangents(self.state_columns[memory.span(name)]))
            for name, period in memory.program.incidence_accumulators.items()
        ]


class OutputGrid:
    """The times to record: those requested, and the start of each incidence's period."""

    def __init__(self, times: np.ndarray, layout: RowLayout) -> None:
        self.times = times
        # The rows that were requested, or None for all.
        self.requested: np.ndarray | None = None
        self._windows: list[tuple[np.ndarray, np.ndarray]] = []
        if not layout.incidence:
            return

        periods = {period for period, _ in layout.incidence}
        self.slack = slack = 10 * TIME_RTOL * max(abs(times[0]), abs(times[-1]), *periods)
        for period in sorted(periods):
            starts = times - period
            nearest = self.times[np.searchsorted(self.times, starts - slack)]
            self.times = np.union1d(self.times, starts[nearest > starts + slack])
        self.requested = np.searchsorted(self.times, times)
        for period, columns in layout.incidence:
            lengths = self.requested - np.searchsorted(self.times, times - period - slack)
            if (lengths != 1).any():
                self._windows.append((columns, lengths))

    def sum_incidence(self, rows: np.ndarray) -> None:
        """The loop records the increment since the row before. Make it the sum over the period."""
        for columns, lengths in self._windows:
            assert self.requested is not None
            increments = rows[:, :, columns]
            totals = np.zeros((len(rows), len(self.requested), len(columns)))
            for back in range(lengths.max()):
                within = back < lengths
                # The rows of a failed run are uninitialised.
                with np.errstate(all="ignore"):
                    totals[:, within] += increments[:, self.requested[within] - back]
            rows[:, self.requested[:, None], columns] = totals
