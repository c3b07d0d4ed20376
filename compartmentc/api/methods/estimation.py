"""Fit a model to data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names, PathLike, name_list
from compartmentc.api.methods.base import ModelBase, Params

if TYPE_CHECKING:
    import pandas

    from compartmentc.api.fitting import Fit


class EstimationMethods(ModelBase):
    def fit(
        self,
        data: "PathLike | pandas.DataFrame",
        params: Params | None = None,
        *,
        scenario: str | None = None,
        free: Names | None = None,
        columns: Mapping[str, str] | None = None,
        time_column: str | None = None,
        where: Mapping[str, Any] | None = None,
        **reading: str | None,
    ) -> "Fit":
        """Estimate parameters by maximum likelihood from a file or a DataFrame.

        `free` replaces the model's `fit` line, `columns` maps observed names to the data's headers
        and `where` keeps matching rows. The options of `read_data` say how to read a file.
        """
        from compartmentc.api.fitting import fit_model

        return fit_model(
            self._under(scenario),
            data,
            reading,
            params=params,
            free=None if free is None else name_list("free", free),
            columns=columns,
            time_column=time_column,
            where=where,
        )
