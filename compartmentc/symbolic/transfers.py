"""The bookkeeping of `at` and `every`: each transfer counts the times that have gone by."""

from compartmentc.model import expressions as e
from compartmentc.model.statements import Transfer
from compartmentc.symbolic import algebra as a
from compartmentc.symbolic.arrays import Arrays, Pace
from compartmentc.symbolic.definitions import without_filters
from compartmentc.symbolic.instants import just_after
from compartmentc.symbolic.program import START, Assign

# In periods: a transfer this close before the start is at the start.
_SLACK = e.Number(1e-9)


class Timetable:
    def __init__(self, transfer: Transfer, arrays: Arrays) -> None:
        self.loops = transfer.loops
        self._first = without_filters(transfer.at)
        self._period = transfer.period and without_filters(transfer.period)
        self._done = arrays.declare(f"{transfer.name}'done", self.loops, Pace.HELD)

    @property
    def next_time(self) -> e.Expr:
        if self._period is None:
            return e.If(self._done, a.NEVER, self._first)
        return a.add(self._first, a.multiply(self._done, self._period))

    @property
    def is_due(self) -> e.Expr:
        return a.call("reached", self.next_time)

    def opening(self) -> list[Assign]:
        """Skip the times before the start. A senseless timetable spoils the start time itself."""
        sound = a.opposite(a.is_undefined(self._first))
        if self._period is not None:
            sound = a.both(sound, a.compare(self._period, ">", a.ZERO))
        check = Assign(e.Ref(START), self.loops, e.If(sound, a.ZERO, a.UNDEFINED), "add")
        return [self._skip_to_start(), check]

    def tick(self) -> Assign:
        return Assign(self._done, self.loops, self.is_due, "add")

    def _skip_to_start(self) -> Assign:
        start = e.Ref(START)
        if self._period is None:
            return Assign(self._done, self.loops, a.compare(just_after(self._first), "<", start))
        periods = a.multiply(a.subtract(start, self._first), over=(self._period,))
        missed = a.call("max", a.ZERO, a.call("ceil", a.subtract(periods, _SLACK)))
        return Assign(self._done, self.loops, missed)
