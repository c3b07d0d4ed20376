"""Run a model, once or many times."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names
from compartmentc.api.methods.base import ModelBase, Params
from compartmentc.api.remarks import announce
from compartmentc.api.results import Ensemble, Run, report_on_runs
from compartmentc.api.work_arguments import one_of
from compartmentc.diagnostics import refuse

if TYPE_CHECKING:
    import pandas

    from compartmentc.api.chance import Chance
    from compartmentc.api.takeoff import Takeoff

_METHODS = ("ode", "gillespie", "tau")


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
        columns: Names | None = None,
        method: str = "ode",
        runs: int | None = None,
        seed: int | None = None,
        dt: float | None = None,
        measures: Names | None = None,
        threads: int | None = None,
        scheduler: Any = None,
    ) -> Run | Ensemble:
        """Run the model: over its own times, up to `until`, or at `times`.

        The method "ode" solves the equations, and `sensitivities` names the parameters to
        differentiate by, which adds `run["dI/dbeta"]`. `columns` names what to keep.

        "gillespie" makes an exact stochastic run, and "tau" one by leaps, of the length `dt` if
        that is given. With `runs`, the result is an Ensemble. `measures` names those to take of
        each run, which may be "size" and "duration". `scheduler` is a Dask client or its address.
        """
        runner = self._runner(scenario)
        if one_of("method", method, _METHODS) == "ode":
            _refuse_any(method, runs=runs, seed=seed, dt=dt, measures=measures)
            _refuse_any(method, threads=threads, scheduler=scheduler)
            job = runner.job(params, until, times, rtol, atol, max_step)
            batch, trajectories = job.solve(sensitivities, columns)
            batch.check()
            announce(batch.remarks)
            return Run(job, trajectories, batch.remarks)

        from compartmentc.api.repeats import Recipe, Workers
        from compartmentc.api.stochastic_runs import make_runs

        _refuse_any(method, sensitivities=sensitivities, rtol=rtol, atol=atol, max_step=max_step)
        repeated, paths = make_runs(
            Recipe.of(self._spec, scenario, method, dt),
            runner,
            Workers(threads, scheduler),
            params,
            runs=runs,
            seed=seed,
            until=until,
            times=times,
            columns=columns,
            measures=measures,
        )
        announce(remarks := repeated.repeats.simulation.remarks(repeated.repeats.given))
        if runs is None:
            return Run(repeated, paths, remarks)
        return Ensemble(repeated, paths, {}, remarks)

    def chance(
        self,
        params: Params | None = None,
        *,
        runs: int = 1000,
        method: str = "gillespie",
        dt: float | None = None,
        seed: int | None = None,
        probability: Names | None = None,
        quantiles: Any = None,
        measures: Names | None = None,
        columns: Names | None = None,
        scenario: str | None = None,
        until: Any = None,
        times: Any = None,
        threads: int | None = None,
        scheduler: Any = None,
    ) -> "Chance":
        """Summarise any number of stochastic runs: extinction, size, duration, measures and bands.

        `probability` lists conditions on the measures, such as "size > 10". `until` ends the runs,
        and `times` says where the bands are reported. `columns=[]` leaves the bands out.
        """
        from compartmentc.api.chance_study import summarise_runs
        from compartmentc.api.repeats import Recipe, Workers

        return summarise_runs(
            Recipe.of(self._spec, scenario, one_of("method", method, _METHODS[1:]), dt),
            self._runner(scenario).slots.given(params),
            Workers(threads, scheduler),
            runs=runs,
            seed=seed,
            probability=probability,
            quantiles=quantiles,
            measures=measures,
            columns=columns,
            until=until,
            times=times,
        )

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
        return Ensemble(job, trajectories, batch.failures, report_on_runs(batch))

    def takeoff(self, params: Params | None = None, *, scenario: str | None = None) -> "Takeoff":
        """The probability of a major outbreak from the first cases, by a branching process."""
        from compartmentc.api.takeoff import takeoff_of

        runner = self._runner(scenario)
        result = takeoff_of(runner.spec, runner.slots.given(params))
        announce(result.notes)
        return result


def _refuse_any(method: str, **arguments: Any) -> None:
    for name, value in arguments.items():
        if value is not None:
            others = "gillespie or tau" if method == "ode" else "ode"
            hint = f"Leave it out, or pass --method {others}."
            raise refuse("E675", f"{name} does not go with the method {method}", hint=hint)
