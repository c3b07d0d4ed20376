"""A model's time line."""

import math
from dataclasses import dataclass
from datetime import date, datetime, timedelta

from compartmentc.model.expressions import Expr

# With dates, a year is the Julian year and a month is a twelfth of it.
DAYS_IN = {
    "second": 1 / 86400,
    "minute": 1 / 1440,
    "hour": 1 / 24,
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "year": 365.25,
}


@dataclass(frozen=True)
class Clock:
    """`end` is None without a `time` line, and infinite for `to inf`.

    With dates, `origin` is the date of t = 0 and `unit` is one of DAYS_IN. `start` is when `init`
    applies, if that is not `begin`.
    """

    begin: float = 0.0
    end: float | None = None
    step: float = 1.0
    unit: str = ""
    origin: date | None = None
    start: Expr | None = None

    def time_of(self, ordinal: float) -> float:
        """The t of a day, given as its ordinal."""
        assert self.origin is not None
        return (ordinal - self.origin.toordinal()) / DAYS_IN[self.unit]

    def moment_of(self, time: float) -> datetime:
        """The date and hour of a t, to the second."""
        assert self.origin is not None
        midnight = datetime.combine(self.origin, datetime.min.time())
        return midnight + timedelta(seconds=round(time * DAYS_IN[self.unit] * 86400))

    def describe(self, time: float) -> str:
        """A time as messages give it."""
        if self.origin is None or not math.isfinite(time) or abs(time) * DAYS_IN[self.unit] > 7e5:
            return f"t = {time:.6g}"
        return f"t = {time:.6g} ({self.moment_of(time).date()})"
