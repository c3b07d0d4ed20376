"""Transfers as events.

Two events at one instant would overwrite each other's assignments, so transfers that may coincide
share one event.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from compartmentc.model.elements import turns_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Transfer
from compartmentc.sbml.writing import mathml as m
from compartmentc.sbml.writing.formulas import Formulas, Turn
from compartmentc.sbml.writing.identifiers import Identifiers
from compartmentc.symbolic.balance import net_counts
from compartmentc.symbolic.definitions import as_rate


@dataclass
class Event:
    trigger: str
    # What it adds to each species, term by term, and the clocks that it moves on.
    gains: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    settings: dict[str, str] = field(default_factory=dict)

    def assignments(self) -> dict[str, str]:
        return {x: m.total(m.name(x), *terms) for x, terms in self.gains.items()} | self.settings


class Timetable:
    def __init__(self, spec: Spec, ids: Identifiers, formulas: Formulas) -> None:
        self._ids, self._formulas = ids, formulas
        self.events: list[Event] = []
        # Each clock holds the next time of some transfers. These are their first values.
        self.clocks: dict[str, str] = {}

        by_times: dict[tuple[str, str], list[tuple[Transfer, Turn]]] = defaultdict(list)
        for transfer in spec.transfers:
            exists = turns_of(spec, transfer).exists
            for turn in np.array(list(formulas.turns(transfer.loops)))[exists]:
                period = formulas.of(transfer.period, turn) if transfer.period else ""
                by_times[formulas.of(transfer.at, turn), period].append((transfer, turn))

        are_numbers = all(first.startswith("<cn>") for first, _ in by_times)
        if (are_numbers or len(by_times) == 1) and not any(period for _, period in by_times):
            for (time, _), transfers in by_times.items():
                self._add_single(time, transfers, spec)
        else:
            self._add_shared(by_times)

    def _add_single(self, time: str, transfers: list[tuple[Transfer, Turn]], spec: Spec) -> None:
        transfer, turn = transfers[0]
        trigger = m.apply("geq", self._formulas.t, time)
        number = self._formulas.plain_number(transfer.at, turn)
        if number is None or spec.clock.start or number < spec.clock.begin:
            trigger = m.apply("and", trigger, m.apply("geq", time, self._formulas.start))
        self.events.append(Event(trigger))
        self._move(transfers, m.TRUE)

    def _add_shared(self, by_times: dict[tuple[str, str], list[tuple[Transfer, Turn]]]) -> None:
        clocks = {times: self._ids.fresh("next_transfer") for times in by_times}
        soonest = m.joined("min", list(map(m.name, clocks.values())), "")
        self.events.append(Event(m.apply("geq", self._formulas.t, soonest)))

        # Times that differ by round-off alone are one instant.
        just_after = m.total(soonest, m.product(m.number(1e-12), m.apply("abs", soonest)))
        never = m.number(np.inf)
        for (first, period), clock in clocks.items():
            is_due = m.apply("leq", m.name(clock), just_after) if len(clocks) > 1 else m.TRUE
            following = m.total(m.name(clock), period) if period else never
            self.clocks[clock] = self._first_time(first, period, never)
            self.events[-1].settings[clock] = m.choice(is_due, following, m.name(clock))
            self._move(by_times[first, period], is_due)

    def _first_time(self, first: str, period: str, never: str) -> str:
        """Times before the start are skipped."""
        start, later = self._formulas.start, never
        if period:
            missed = m.apply("ceiling", m.apply("divide", m.apply("minus", start, first), period))
            later = m.total(first, m.product(missed, period))
        return m.choice(m.apply("geq", first, start), first, later)

    def _move(self, transfers: list[tuple[Transfer, Turn]], is_due: str) -> None:
        for transfer, turn in transfers:
            amount = m.choice(is_due, self._formulas.of(as_rate(transfer.rate), turn), m.ZERO)
            for end, count in net_counts(transfer).items():
                species = self._ids.of[end.name][self._formulas.place(end, turn)]
                moved = m.product(m.number(abs(count)), amount)
                self.events[-1].gains[species].append(
                    moved if count > 0 else m.apply("minus", moved)
                )
