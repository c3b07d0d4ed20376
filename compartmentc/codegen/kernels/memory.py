"""Where each array of a program lies.

A kernel takes four pointers: the state, its slopes, the run's work area, and data that all runs
share. Positions count elements, each of which is one number, or one vector of lanes.
"""

import math
from collections.abc import Iterable
from enum import IntEnum

from compartmentc.symbolic import program as p
from compartmentc.symbolic.program import Program, tangent

LANES = 16


class Slot(IntEnum):
    """The head of the work area, through which solver and kernels talk."""

    TIME = 0
    # Where it is 0, `decide` and `jump` leave a lane as it is.
    MASK = 1
    TIME_SHIFT = 2
    START = 3
    START_SHIFT = 4
    NEXT_STOP = 5
    NEXT_SHIFT = 6
    CROSSED = 7
    GAP = 8
    GAP_CHANGE = 9
    STATUS = 10
    STEPS = 11
    # `rates` may skip the lanes from this one on, which hold no run.
    FIRST_SPARE = 12
    STEP = 13
    UNRESOLVED = 14
    SWITCHES = 15
    # Of the deepest trough from which a state has grown again: see stepper/troughs.py.
    TROUGH_KIND = 16
    TROUGH_DEPTH = 17
    TROUGH_TIME = 18
    TROUGH_STATE = 19


_HEAD = {
    p.TIME_SHIFT: Slot.TIME_SHIFT,
    p.START: Slot.START,
    tangent(p.START): Slot.START_SHIFT,
    p.NEXT_STOP: Slot.NEXT_STOP,
    tangent(p.NEXT_STOP): Slot.NEXT_SHIFT,
    p.CROSSED: Slot.CROSSED,
    p.GAP: Slot.GAP,
    tangent(p.GAP): Slot.GAP_CHANGE,
    p.STEP: Slot.STEP,
    p.UNRESOLVED: Slot.UNRESOLVED,
    p.SWITCHES: Slot.SWITCHES,
}


def whole_vectors(count: int) -> int:
    return -(-count // LANES) * LANES


class Memory:
    def __init__(self, program: Program, lanes: int) -> None:
        self.program, self.lanes = program, lanes
        self.places = {name: ("work", int(slot)) for name, slot in _HEAD.items()}
        self.halves = 1 if program.varied is None else 2

        # Alone, a run's states are stepped a vector at a time, so each half fills whole vectors.
        self.state_count = self.size(*program.states)
        self.half = self.state_count if lanes > 1 else whole_vectors(max(1, self.state_count))
        slopes = list(map(p.slope, program.states))
        for area, names in (("state", program.states), ("slopes", slopes)):
            self._place(area, names, 0)
            self._place(area, filter(program.arrays.__contains__, map(tangent, names)), self.half)

        self.work_size = len(Slot)
        givens = list(map(p.given, program.settable))
        self.given = self._reserve(givens)
        self.direction = self._reserve(givens if program.varied else [], tangents=True)
        self.reported = self._reserve(program.reported)
        self.reported_tangents = self._reserve(program.reported * (self.halves - 1), tangents=True)
        self.watched = self._reserve(program.watched)
        self.captured = self._reserve(program.captured)
        self.peaks = self._extend(len(self.watched))
        self.peak_times = self._extend(len(self.watched))
        self._scratch_start = self.work_size
        for name in program.arrays:
            if name not in self.places:
                if lanes == 1 and self.size(name) >= LANES:
                    self.work_size = whole_vectors(self.work_size)
                self._reserve([name])

    def size(self, *names: str) -> int:
        return sum(math.prod(self.program.shape(name)) for name in names)

    def is_scratch(self, name: str) -> bool:
        """Whether the solver has no interest in this array."""
        area, start = self.places[name]
        return area == "work" and start >= self._scratch_start

    def span(self, name: str) -> slice:
        start = self.places[name][1]
        return slice(start, start + self.size(name))

    def _place(self, area: str, names: Iterable[str], start: int) -> None:
        for name in names:
            self.places[name] = (area, start)
            start += self.size(name)

    def _extend(self, count: int) -> range:
        self.work_size += count
        return range(self.work_size - count, self.work_size)

    def _reserve(self, names: Iterable[str], tangents: bool = False) -> range:
        start = self.work_size
        for name in names:
            self.places[tangent(name) if tangents else name] = ("work", self.work_size)
            self.work_size += self.size(name)
        return range(start, self.work_size)
