"""One model on each of the solvers, behind one signature."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
from generated import solver_of

import compartmentc as cc
from compartmentc.engine.dispatch import Dispatcher
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.engine.stepper import workspace

DETERMINISTIC = ("compiled", "lanes", "numpy", "implicit", "module")
STOCHASTIC = ("gillespie", "tau")


def _all_stiff(self, ws, chunk, cancel, method, integrate=Dispatcher._integrate):
    if ws.is_report_pass or method:
        return integrate(self, ws, chunk, cancel, method)
    ws.status, chunk.results[:] = workspace.STIFF, 0
    chunk.results[:, 0] = workspace.STIFF
    return True


def loop_of(solver):
    """Within this, the engine takes its steps by that loop."""
    compiled_loop.compile()
    if solver == "numpy":
        return mock.patch.multiple(Dispatcher, kernels_for=lambda *_: None, numpy_seconds=-np.inf)
    return (
        mock.patch.object(Dispatcher, "_integrate", _all_stiff)
        if solver == "implicit"
        else nullcontext()
    )


def solver_for(solver, text, runs=100):
    """A function from values and times to series by name. Stochastic ones are [run, time]."""
    if solver == "module":
        return solver_of(text).solve
    model = cc.parse(text)

    def solve(params=None, times=None, **options):
        if solver in STOCHASTIC:
            return model.simulate(params, times=times, method=solver, runs=runs, seed=1, **options)
        with loop_of(solver):
            if solver != "lanes":
                return model.simulate(params, times=times, **options)
            draws = {"S": [(params or {}).get("S", model.simulate(times=[0])["S"][0])] * 3}
            found = model.ensemble(
                draws, {x: y for x, y in (params or {}).items() if x != "S"}, times=times, **options
            )
            return {name: found[name][-1] for name in found.columns}

    return solve
