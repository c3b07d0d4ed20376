"""A posterior, as the user gets it."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.api.arguments import Names, name_list
from compartmentc.api.remarks import announce
from compartmentc.api.seeds import seed_of
from compartmentc.api.work_arguments import run_count
from compartmentc.diagnostics import Diagnostic, in_brief, listing, refuse, suggest
from compartmentc.inference.posterior.derived import Derived
from compartmentc.inference.posterior.sampling import Sample, sample_posterior
from compartmentc.inference.problem import Problem
from compartmentc.report.aligned import aligned
from compartmentc.report.notebook import ShownAsTable
from compartmentc.report.sheet import Sheet, finite_or_none

if TYPE_CHECKING:
    import pandas

    from compartmentc.api.prediction import Prediction

_STATISTICS = ("mean", "sd", "q2.5", "q50", "q97.5")
_CHECKS = ("rhat", "ess_bulk", "ess_tail")


class Posterior(ShownAsTable):
    """`posterior[name]` has the draws of a parameter, of R0 or of a measure."""

    seed: int
    converged: bool
    priors: dict[str, str]
    warnings: tuple[Diagnostic, ...]
    notes: tuple[Diagnostic, ...]

    def __init__(self, sample: Sample, derived: Derived, draws: int) -> None:
        self._sample, self._names = sample, sample.problem.unknowns.names
        points = sample.thinned(draws)
        values, remarks = derived.at(points)
        self._values = dict(zip(self._names, points.T, strict=True)) | values
        for column in self._values.values():
            column.flags.writeable = False

        self.seed = sample.seed
        self.converged = all(each.is_good for each in sample.convergence)
        self.priors = dict(zip(self._names, map(str, sample.beliefs), strict=True))
        self.warnings = tuple(x for x in (*sample.remarks, *remarks) if x.severity == "warning")
        self.notes = tuple(x for x in sample.remarks if x.severity == "note")

    def __getitem__(self, name: str) -> np.ndarray:
        if not isinstance(name, str) or name not in self._values:
            hint = suggest(str(name), self._values, f"It has {listing(self._values)}.")
            raise refuse("E489", f"the posterior has no '{name}'", hint=hint)
        return self._values[name]

    def __repr__(self) -> str:
        return (
            f"<Posterior of {listing(self._values)}{'' if self.converged else '; not converged'}>"
        )

    @property
    def draws(self) -> "pandas.DataFrame":
        """A column for each parameter, as `model.ensemble` and `model.measure` take them."""
        return draws_sheet(self).to_frame()[list(self._names)]

    def summary(self, *, warnings: bool = True) -> str:
        """What was sampled, the table of `to_frame`, and the notes and warnings."""
        _, ensembles, walkers, _ = self._sample.chain.shape
        lines = [
            f"{ensembles} ensembles of {walkers} walkers, {self._sample.steps:,} steps after "
            f"warm-up, with seed {self.seed}",
            *(f"  {name} ~ {prior}" for name, prior in self.priors.items()),
            "",
            aligned(summary_sheet(self, is_rounded=True)),
        ]
        remarks = (*self.notes, *self.warnings) if warnings else ()
        return "\n\n".join(["\n".join(lines), *map(str, remarks)])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each quantity: mean, sd, quantiles, and for parameters R-hat and ESS."""
        return summary_sheet(self).to_frame()

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON, without the draws."""
        return {
            "parameters": finite_or_none({x: self._rows[x] for x in self._names}),
            "measures": finite_or_none(
                {x: y for x, y in self._rows.items() if x not in self._names}
            ),
            "priors": dict(self.priors),
            "seed": self.seed,
            "steps": self._sample.steps,
            "converged": self.converged,
            "warnings": in_brief(self.warnings),
        }

    def plot(self, *names: str) -> Any:
        """A histogram of each quantity, with its prior. Returns the Axes, or an array of them."""
        from compartmentc.report.posterior_plot import plot_posterior

        return plot_posterior(self._sample, {name: self[name] for name in names or self._values})

    def predict(
        self, until: Any = None, *, times: Any = None, quantiles: Any = None
    ) -> "Prediction":
        """Bands for the observed series, from these draws."""
        from compartmentc.api.prediction import predict_from

        return predict_from(self._sample, len(self[self._names[0]]), until, times, quantiles)

    @cached_property
    def _rows(self) -> dict[str, dict[str, float]]:
        """Parameters are summarised from the whole chain, which is what was checked."""
        rows = {name: _statistics(values) for name, values in self._values.items()}
        sample = self._sample
        for name, values, checks in zip(
            self._names, sample.points.T, sample.convergence, strict=True
        ):
            rows[name] = _statistics(values) | checks._asdict()
        return rows


def sample_model(
    problem: Problem, measures: Names | None, draws: Any, steps: Any, seed: Any
) -> Posterior:
    derived = Derived(problem, None if measures is None else name_list("measures", measures))
    draws, steps = checked_counts(draws, steps)
    posterior = Posterior(sample_posterior(problem, seed_of(seed), steps), derived, draws)
    announce((*posterior.notes, *posterior.warnings))
    return posterior


def checked_counts(draws: Any, steps: Any) -> tuple[int, int | None]:
    """Unless `steps` is given, the sampler keeps at least 25,600 points to draw from."""
    steps = None if steps is None else run_count(steps, "steps", 40, 10_000_000)
    return run_count(draws, "draws", 100, 25_000), steps


def summary_sheet(posterior: Posterior, is_rounded: bool = False) -> Sheet:
    rows, headers = posterior._rows, (*_STATISTICS, *_CHECKS)
    table = np.array([[row.get(header, np.nan) for header in headers] for row in rows.values()])
    if is_rounded:
        table[:, -3], table[:, -2:] = table[:, -3].round(3), table[:, -2:].round()
    return Sheet(["quantity", *headers], [list(rows), *table.T], digits=5, blank="")


def draws_sheet(posterior: Posterior) -> Sheet:
    return Sheet(list(posterior._values), list(posterior._values.values()), keys=0)


def _statistics(values: np.ndarray) -> dict[str, float]:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return dict.fromkeys(_STATISTICS, np.nan)
    numbers = values.mean(), values.std(ddof=1), *np.quantile(values, [0.025, 0.5, 0.975])
    return dict(zip(_STATISTICS, map(float, numbers), strict=True))
