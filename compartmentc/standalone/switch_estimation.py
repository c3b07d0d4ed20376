"""Fit a generated model that has switches."""

import functools

import numpy as np

from compartmentc.standalone.estimation import Likelihood
from compartmentc.standalone.likelihoods import Score
from compartmentc.standalone.optimiser import Optima, maximise
from compartmentc.standalone.switch_search import Switch, SwitchSearch


class SwitchingLikelihood(Likelihood):
    """The best of each few climbs goes on by scans along the switches."""

    def roughly(self, points: np.ndarray, _: np.ndarray) -> Score:
        return self.scores(points, self.free, rtol=1e-5)

    @functools.cached_property
    def scan(self) -> SwitchSearch:
        times, switches = np.union1d(self.model.time[0], self.times), []
        for k, (name, _) in enumerate(self.free.values()):
            if role := self.model.switches.get(name):
                rows = times[:0] if role == "level" else times
                switches.append(Switch(k, rows, role == "time"))
        bounds = self.low, self.high
        return SwitchSearch(self.scorer, self.roughly, bounds, switches, coarse=True)

    def climb(self, starts: np.ndarray, known: float) -> Optima:
        if not self.scan.switches:
            return super().climb(starts, known)
        near = maximise(self.roughly, starts, self.low, self.high, rounds=20).points
        best = self.scores(near, ()).loglik.argmax()
        return self.scan.improved(near[best], known).chosen(slice(1))

    def search(self) -> Optima:
        return self.scan.centred(super().search())

    def doubts_about(self, optima: Optima) -> list[str]:
        doubts = super().doubts_about(optima)
        if len(self.scan.switches) > 1:
            doubts.append(
                "the switches were scanned one at a time, which can miss the best fit. "
                "'compartmentc fit' searches harder."
            )
        return doubts

    def why_no_error(self, name: str, information: float) -> str:
        if information or self.free[name][0] not in self.model.switches:
            return super().why_no_error(name, information)
        return (
            f"the likelihood changes in steps with {name}, if at all, so it has no "
            "standard error, and the other intervals take it as known."
        )
