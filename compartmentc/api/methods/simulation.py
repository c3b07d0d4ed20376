"""Run a model, once or many times."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names
from compartmentc.api.methods.base import ModelBase, Params
from compartmentc.api.remarks import announce
from compartmentc.api.results import Ensemble, Run, report_failures

if TYPE_CHECKING:
    import pandas

    from compartmentc.api.takeoff import Takeoff


class SimulationMethods(ModelBase):
    def simulate(
        self,
        params: Params | None = None,
        *,
        scenario: str | None = None,
        until: Any = None,
        times: Any = None,
        sensitivities: Names | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> Run:
        """Solve the equations once: over the model's own times, up to `until`, or at `times`.

        `sensitivities` names the parameters to differentiate by, which adds `run["dI/dbeta"]`.
        """
        job = self._runner(scenario).job(params, until, times, rtol, atol, max_step)
        batch, trajectories = job.solve(sensitivities)
        batch.check()
        return Run(job, trajectories)

    def ensemble(
        self,
        draws: "pandas.DataFrame | Mapping[str, Any]",
        params: Params | None = None,
        *,
        scenario: str | None = None,
        until: Any = None,
        times: Any = None,
        sensitivities: Names | None = None,
        columns: Names | None = None,
        threads: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> Ensemble:
        """Solve once for each row of `draws`, whose columns are named like the keys of `params`.

        `columns` names the states and outputs to keep, and `threads` limits the cores used. A run
        that fails is reported in a warning, and leaves the others whole.
        """
        job = self._runner(scenario).job(params, until, times, rtol, atol, max_step)
        job.repeat(draws, threads)
        batch, trajectories = job.solve(sensitivities, columns)
        report_failures(batch)
        return Ensemble(job, trajectories, batch.failures)

    def takeoff(self, params: Params | None = None, *, scenario: str | None = None) -> "Takeoff":
        """The probability of a major outbreak from the first cases, by a branching process."""
        from compartmentc.api.takeoff import takeoff_of

        runner = self._runner(scenario)
        result = takeoff_of(runner.spec, runner.slots.given(params))
        announce(result.notes)
        return result
