"""The table that the solver fills: a line for each run and direction, and a row for each time.

A row holds the user's states, then what is reported, then the integrals behind `cumulative` and
`incidence`. With a tangent, the same columns follow again for the derivatives.
"""

import numpy as np

from compartmentc.codegen.kernels.memory import Memory
from compartmentc.model.spec import Spec
from compartmentc.symbolic.instants import SAME_INSTANT


def links(elements: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Pair elements with columns, in stretches over which both count up by one."""
    is_first = np.ones(len(elements), dtype=bool)
    is_first[1:] = (np.diff(elements) != 1) | (np.diff(columns) != 1)
    firsts = np.flatnonzero(is_first)
    stretches = [elements[firsts], columns[firsts], np.diff(firsts, append=len(elements))]
    return np.append(len(firsts), np.transpose(stretches)).astype(np.int64)


def column_spans(spec: Spec, memory: Memory) -> dict[str, slice]:
    """The columns of each of the user's states, and of each array that is reported."""
    spans, end = dict(spec.state_slices), sum(spec.size(x.dimensions) for x in spec.states)
    for name in memory.program.reported:
        spans[name] = slice(end, end := end + memory.size(name))
    return spans


class RowLayout:
    """The last `left_out` states are not recorded."""

    def __init__(self, memory: Memory, own_states: int, left_out: int = 0) -> None:
        self.visible = own_states + len(memory.reported)
        self.half = memory.state_count - left_out + len(memory.reported)
        self.width = self.half * memory.halves

        states = np.arange(memory.state_count - left_out)
        columns = np.where(states < own_states, states, states + len(memory.reported))
        reported = np.array([*memory.reported, *memory.reported_tangents], dtype=int)

        def in_each_half(positions: np.ndarray, half: int) -> np.ndarray:
            return np.concatenate([positions + k * half for k in range(memory.halves)])

        self.state_links = links(
            in_each_half(states, memory.half), in_each_half(columns, self.half)
        )
        beside = np.arange(own_states, self.visible)
        self.report_links = links(reported, in_each_half(beside, self.half))
        self.tallies = [
            (width, in_each_half(columns[memory.span(name)], self.half))
            for name, width in memory.program.tallies.items()
        ]


class Grid:
    """The times to record: those asked for, and the start of each incidence's period."""

    def __init__(self, times: np.ndarray, layout: RowLayout) -> None:
        self.times = times
        # The rows that were asked for, or None for all.
        self.wanted: np.ndarray | None = None
        self._windows: list[tuple[np.ndarray, np.ndarray]] = []
        if not layout.tallies:
            return

        widths = {width for width, _ in layout.tallies}
        slack = 10 * SAME_INSTANT * max(abs(times[0]), abs(times[-1]), *widths)
        for width in sorted(widths):
            starts = times - width
            nearest = self.times[np.searchsorted(self.times, starts - slack)]
            self.times = np.union1d(self.times, starts[nearest > starts + slack])
        self.wanted = np.searchsorted(self.times, times)
        for width, columns in layout.tallies:
            lengths = self.wanted - np.searchsorted(self.times, times - width - slack)
            if (lengths != 1).any():
                self._windows.append((columns, lengths))

    def add_up_tallies(self, rows: np.ndarray) -> None:
        """The solver records what came since the row before. Make it the sum over the period."""
        for columns, lengths in self._windows:
            assert self.wanted is not None
            pieces = rows[:, :, columns]
            totals = np.zeros((len(rows), len(self.wanted), len(columns)))
            for back in range(lengths.max()):
                within = back < lengths
                # The rows of a failed run hold whatever the memory did.
                with np.errstate(all="ignore"):
                    totals[:, within] += pieces[:, self.wanted[within] - back]
            rows[:, self.wanted[:, None], columns] = totals
