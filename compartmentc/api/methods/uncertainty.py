"""Draws of uncertain parameters, and which of them matter."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names
from compartmentc.api.methods.base import ModelBase, Params

if TYPE_CHECKING:
    import pandas

    from compartmentc.api.sensitivity import Sensitivity
    from compartmentc.api.spread import Spread
    from compartmentc.api.studies import Drawing

Vary = Names | Mapping[str, Any] | None


class UncertaintyMethods(ModelBase):
    def draw(
        self,
        runs: int = 1000,
        params: Params | None = None,
        *,
        vary: Vary = None,
        design: str = "lhs",
        seed: int | None = None,
        scenario: str | None = None,
    ) -> "pandas.DataFrame":
        """The parameter sets that `uncertainty` would solve, for `ensemble` or `measure`.

        What `params` or the scenario sets is not drawn, and is not in the table.
        """
        import pandas

        return pandas.DataFrame(self._drawing(scenario, params, vary, design).table(runs, seed))

    def uncertainty(
        self,
        params: Params | None = None,
        *,
        vary: Vary = None,
        runs: int = 1000,
        design: str = "lhs",
        seed: int | None = None,
        quantiles: Any = None,
        measures: Names | None = None,
        columns: Names | None = None,
        scenario: str | None = None,
        paired: bool = False,
        until: Any = None,
        times: Any = None,
        threads: int | None = None,
        scheduler: Any = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> "Spread":
        """Draw parameters, and give bands over time and the distributions of the measures.

        `vary` names what to draw from its prior or bounds, or gives ranges, as in
        {"beta": (0.2, 0.5)}. `design` is "lhs", "sobol" or "random". With `paired`,
        `baseline(...)` gets the drawn values too. `columns=[]` leaves out the bands. `scheduler` is
        a Dask client or an address.
        """
        drawing = self._drawing(scenario, params, vary, design)
        trials = drawing.trials(measures, until, paired, rtol=rtol, atol=atol, max_step=max_step)
        return drawing.spread(
            trials, runs, seed, quantiles, times, columns, threads=threads, scheduler=scheduler
        )

    def sensitivity(
        self,
        params: Params | None = None,
        *,
        vary: Vary = None,
        measures: Names | None = None,
        method: str = "both",
        samples: int = 4096,
        design: str = "sobol",
        seed: int | None = None,
        scenario: str | None = None,
        paired: bool = False,
        until: Any = None,
        threads: int | None = None,
        scheduler: Any = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_step: float | None = None,
    ) -> "Sensitivity":
        """Partial rank correlations and Sobol indices of the measures, with 95% intervals.

        `method` is "prcc", which takes a run for each sample, or "sobol" or "both", which take
        two and one more for each parameter. The other arguments are those of `uncertainty`.
        """
        drawing = self._drawing(scenario, params, vary, design)
        trials = drawing.trials(measures, until, paired, rtol=rtol, atol=atol, max_step=max_step)
        return drawing.sensitivity(
            trials, method, samples, seed, threads=threads, scheduler=scheduler
        )

    def _drawing(
        self, scenario: str | None, params: Params | None, vary: Vary, design: str
    ) -> "Drawing":
        from compartmentc.api.studies import Drawing

        return Drawing(self._spec, self._runner(scenario), scenario, params, vary, design)
