"""The results of one call to the solver."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from compartmentc.codegen.kernels.memory import Memory
from compartmentc.diagnostics import CompartmentcError, Diagnostic


def split_summaries(
    memory: Memory, numbers: np.ndarray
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


class Failures(Mapping[int, Diagnostic]):
    """Why each failed run failed. Finding out means solving it again, so it waits to be asked."""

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
    """Every array has the run as its first axis. A failed run's numbers are all NaN."""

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
    next_stops: np.ndarray
    stiff: np.ndarray
    failed: np.ndarray
    failures: Failures
    # Warnings and notes on the runs that did not fail. Whoever shows the numbers passes them on.
    remarks: tuple[Diagnostic, ...] = ()

    def check(self) -> None:
        self.failures.raise_first()
