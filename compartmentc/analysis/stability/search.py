"""Find the equilibria of a system, each once, with a continuum standing as one of its members."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np

from compartmentc.analysis.reproduction.cases import stated_values
from compartmentc.analysis.stability.balancing import Balance
from compartmentc.analysis.stability.spectrum import Spectrum, spectrum_at
from compartmentc.analysis.stability.supports import chains_of, supports_of
from compartmentc.analysis.stability.system import System
from compartmentc.standalone.disease_free import resting_point, without_infection
from compartmentc.standalone.next_generation import Transmission

Kind = Literal["disease-free", "endemic", "unclassified", "trivial"]
_KINDS: tuple[Kind, ...] = ("disease-free", "endemic", "unclassified", "trivial")


@dataclass(frozen=True)
class Rest:
    kind: Kind
    state: np.ndarray
    # The infected states of the chains that are not there.
    absent: np.ndarray
    spectrum: Spectrum


class Search:
    """Without `transmission`, it is not known which states are infected."""

    def __init__(self, system: System, transmission: Transmission | None) -> None:
        self.system, self._transmission = system, transmission
        self.chains = chains_of(system)
        self.supports = supports_of(system, self.chains)
        self.found: list[Rest] = []
        self.tries = 0

        for start in self._without_disease():
            self._polish(start)
        size = system.live.sum()
        for support in sorted(self.supports.masks, key=lambda mask: -mask.sum()):
            balance = Balance(system, support)
            for start in balance.starts(24 if size <= 50 else 8 if size <= 250 else 3):
                self._try(balance, start)
            for start in balance.starts_by_continuation() if size <= 100 else ():
                self._try(balance, start)
        if not any(each.spectrum.stability in ("stable", "neutral") for each in self.found):
            self._polish(self._end_of_run())
        self.found.sort(key=self._order)

    def _without_disease(self) -> Iterator[np.ndarray | None]:
        """The state that R0 is taken at comes first, so that it is the one to stand for others."""
        system, transmission = self.system, self._transmission
        if transmission is None:
            yield system.point.initial
            return
        point, spec = system.point, system.network.spec
        start = without_infection(transmission, point.initial)
        if spec.disease_free:
            stated, _ = stated_values(spec, point.probed(system.time, point.initial))
            yield np.where(np.isnan(stated), start, stated)
        if transmission.settling.size:
            yield resting_point(point, transmission, system.time, start)

    def _end_of_run(self) -> np.ndarray | None:
        system, none = self.system, np.empty(0, dtype=int)
        if not system.live.any():
            return None
        parts: dict[str, Any] = {field.name: none for field in fields(Transmission)}
        parts.update(
            settling=np.flatnonzero(system.live), first_variable=system.network.first_variable
        )
        moving = Transmission(**parts)
        return resting_point(system.point, moving, system.time, system.point.initial)

    def _polish(self, start: np.ndarray | None) -> None:
        if start is not None:
            system = self.system
            support = system.live & ((start != 0) | ~system.is_count & ~system.infected)
            self._try(Balance(system, support), start)

    def _try(self, balance: Balance, start: np.ndarray) -> None:
        self.tries += 1
        y = balance.solve(start)
        if y is None or any(np.allclose(y, each.state, 1e-5, 0) for each in self.found):
            return
        absent = np.zeros(len(y), dtype=bool)
        for chain in self.chains:
            absent |= chain & ~y[chain].any()
        continua = [x for x in self.found if x.spectrum.continuum and (x.absent == absent).all()]
        if any(self.system.is_at_rest((y + each.state) / 2, 1e-10) for each in continua):
            return
        spectrum = spectrum_at(self.system, y, absent)
        if not (continua and spectrum.continuum):
            self.found.append(Rest(self._kind(y), y, absent, spectrum))

    def _kind(self, y: np.ndarray) -> Kind:
        if not y.any():
            return "trivial"
        if self._transmission is None:
            return "unclassified"
        return "endemic" if y[self.system.infected].any() else "disease-free"

    def _order(self, rest: Rest) -> tuple[int, list[bool], float]:
        present = [bool(rest.state[chain].any()) for chain in reversed(self.chains)]
        size = rest.state[self.system.infected].sum() or -rest.state.sum()
        return _KINDS.index(rest.kind), present, size
