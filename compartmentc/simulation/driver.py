"""The calls of `Model` that run it: from a request to a Run, an Ensemble, measures or R(t)."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from compartmentc.arguments import Names, Params
from compartmentc.diagnostics.emit import announce
from compartmentc.model.dependencies import rates_read_integrals
from compartmentc.simulation.result import Ensemble, Run, announce_runs
from compartmentc.simulation.runner import Runner, RunRequest, parse_draws
from compartmentc.simulation.trajectories import Trajectories

if TYPE_CHECKING:
    from compartmentc.engine.solver import Accuracy
    from compartmentc.measures.evaluate import MeasureEvaluator
    from compartmentc.measures.plan import MeasureColumns
    from compartmentc.measures.result import Measures
    from compartmentc.r0.effective import EffectiveReproduction
    from compartmentc.simulation.stochastic_runs import StochasticRequest


def solve_run(request: RunRequest, sensitivities: Names | None, columns: Names | None) -> Run:
    batch, trajectories = request.solve(sensitivities, columns)
    batch.check()
    announce(batch.diagnostics)
    return Run(request, trajectories, batch.diagnostics)


def solve_ensemble(
    request: RunRequest, sensitivities: Names | None, columns: Names | None
) -> Ensemble:
    batch, trajectories = request.solve(sensitivities, columns)
    return Ensemble(request, trajectories, batch.failures, announce_runs(batch))


def stochastic_result(
    request: "StochasticRequest", paths: Trajectories, is_single: bool
) -> Run | Ensemble:
    announce(diagnostics := request.diagnostics())
    if is_single:
        return Run(request, paths, diagnostics)
    return Ensemble(request, paths, {}, diagnostics)


def take_measures(
    evaluator: "MeasureEvaluator",
    columns: "MeasureColumns",
    params: Params | None,
    draws: Any,
    until: Any,
    accuracy: "Accuracy",
    threads: int | None,
) -> "Measures":
    """The measures of one run, which must succeed, or of a run for each row of `draws`."""
    from compartmentc.measures.result import Measures

    overrides = evaluator.slots.overrides(params)
    slots, values = ([], None) if draws is None else parse_draws(evaluator.slots, draws)
    measured = evaluator.measure(
        overrides, slots, values, until=until, accuracy=accuracy, threads=threads
    )
    if draws is not None:
        diagnostics = announce_runs(measured)
        return Measures(columns, columns.table(measured.values), measured.failures, diagnostics)
    measured.check()
    announce(measured.diagnostics)
    return Measures(columns, columns.table(measured.values), None, measured.diagnostics)


def rt_along_run(request: RunRequest) -> "EffectiveReproduction":
    """Integrals that the rates read become extra states, so that R(t) has their values."""
    from compartmentc.r0.effective import effective_reproduction, with_cumulative_states

    if rates_read_integrals(request.runner.spec):
        spec, overrides = with_cumulative_states(request.runner.spec, request.overrides)
        request = replace(request, runner=Runner(spec), overrides=overrides)
    batch, run = request.solve()
    batch.check()
    announce(batch.diagnostics)
    spec = request.runner.spec
    states = run.values[0, :, : len(spec.state_names)]
    return effective_reproduction(spec, request.overrides, run.times, states, batch.diagnostics)
