"""Sample a posterior, and forecast from data."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from compartmentc.api.arguments import Names, PathLike
from compartmentc.api.methods.base import Params
from compartmentc.api.methods.estimation import EstimationMethods

if TYPE_CHECKING:
    import pandas

    from compartmentc.api.posterior import Posterior
    from compartmentc.api.prediction import Prediction


class SamplingMethods(EstimationMethods):
    def sample(
        self,
        data: "PathLike | pandas.DataFrame",
        params: Params | None = None,
        *,
        measures: Names | None = None,
        draws: int = 4000,
        steps: int | None = None,
        seed: int | None = None,
        scenario: str | None = None,
        free: Names | None = None,
        column: Mapping[str, str] | None = None,
        time_column: str | None = None,
        where: Mapping[str, Any] | None = None,
        **reading: str | None,
    ) -> "Posterior":
        """Sample the posterior under the `~` priors. The data are matched as in `fit`.

        Without `steps`, the sampler runs until it has converged or has reached its limit.
        """
        from compartmentc.api.posterior import sample_model

        problem = self._problem(data, params, scenario, free, column, time_column, where, reading)
        return sample_model(problem, measures, draws, steps, seed)

    def predict(
        self,
        data: "PathLike | pandas.DataFrame",
        params: Params | None = None,
        *,
        until: Any = None,
        times: Any = None,
        holdout: int = 0,
        priors: bool = False,
        quantiles: Any = None,
        draws: int = 4000,
        steps: int | None = None,
        seed: int | None = None,
        scenario: str | None = None,
        free: Names | None = None,
        column: Mapping[str, str] | None = None,
        time_column: str | None = None,
        where: Mapping[str, Any] | None = None,
        **reading: str | None,
    ) -> "Prediction":
        """Forecast the observed series with bands: from a fit, or with `priors` a posterior.

        The last `holdout` times are not fitted, and the forecast is scored on them.
        """
        from compartmentc.api.prediction import predict_model

        problem = self._problem(data, params, scenario, free, column, time_column, where, reading)
        return predict_model(
            problem, until, times, quantiles, draws, steps, seed, holdout=holdout, priors=priors
        )
