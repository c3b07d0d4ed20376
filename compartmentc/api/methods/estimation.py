"""Fit a model to data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names, PathLike, name_list
from compartmentc.api.methods.base import ModelBase, Params

if TYPE_CHECKING:
    import pandas

    from compartmentc.api.fitting import Fit
    from compartmentc.inference.problem import Problem


class EstimationMethods(ModelBase):
    def fit(
        self,
        data: "PathLike | pandas.DataFrame",
        params: Params | None = None,
        *,
        scenario: str | None = None,
        free: Names | None = None,
        column: Mapping[str, str] | None = None,
        time_column: str | None = None,
        where: Mapping[str, Any] | None = None,
        grid: Mapping[str, Any] | None = None,
        profile: bool | Names = False,
        starts: int = 32,
        scheduler: Any = None,
        **reading: str | None,
    ) -> "Fit":
        """Estimate parameters by maximum likelihood from a file or a DataFrame.

        `free` replaces the model's `fit` line, `column` maps observed names to the data's headers
        and `where` keeps matching rows. The options of `read_data` say how to read a file.
        With `grid`, as in {"beta": "0.1:1:0.01"}, the best combination of its values is taken.
        `profile` asks for profile intervals, of everything or of some names. The search climbs from
        `starts` points, on the cluster of `scheduler` (a Dask client or an address), if any.
        """
        from compartmentc.api.fitting import fit_model
        from compartmentc.api.work_arguments import run_count
        from compartmentc.inference.grid_problem import names_in, on_grid
        from compartmentc.inference.starts import MOST_STARTS, Starts

        search = Starts(run_count(starts, "starts", most=MOST_STARTS), scheduler)
        free = names_in(grid) if free is None and grid is not None else free
        problem = self._problem(data, params, scenario, free, column, time_column, where, reading)
        return fit_model(problem if grid is None else on_grid(problem, grid), search, profile)

    def _problem(
        self,
        data: "PathLike | pandas.DataFrame",
        params: Params | None,
        scenario: str | None,
        free: Names | None,
        column: Mapping[str, str] | None,
        time_column: str | None,
        where: Mapping[str, Any] | None,
        reading: Mapping[str, Any],
    ) -> "Problem":
        from compartmentc.api.data import locate_data, read_options
        from compartmentc.inference.problem import pose

        self._under(scenario)
        return pose(
            self._spec,
            locate_data(data),
            scenario=scenario,
            params=params,
            free=None if free is None else name_list("free", free),
            column=column,
            time_column=time_column,
            where=where,
            read=read_options(reading),
        )
