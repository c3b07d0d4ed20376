"""What `chance` gives back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from compartmentc.analysis.conditions import Probability
from compartmentc.analysis.spread import Gathered
from compartmentc.api.spread import Spread
from compartmentc.diagnostics import listing, refuse
from compartmentc.report import chance_text
from compartmentc.report.notebook import ShownInFull
from compartmentc.report.sheet import Sheet, finite_or_none
from compartmentc.report.spread_layout import Layout

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Chance(ShownInFull, Spread):
    """A Spread of stochastic runs, with the probabilities of extinction and of conditions."""

    def __init__(
        self,
        found: Gathered,
        layout: Layout,
        shares: Mapping[str, Probability],
        extinct: str | None,
        **about: Any,
    ) -> None:
        super().__init__(found, layout, **about)
        self._shares, self._extinct = dict(shares), extinct

    @property
    def extinction(self) -> Probability | None:
        """That no one is infected at the end. None if the flows do not show who is infected."""
        return None if self._extinct is None else self._shares[self._extinct]

    def probability(self, condition: str) -> Probability:
        """Of a condition that was asked for: `value`, `error`, and `low` and `high` at 95%."""
        for text, share in self._shares.items():
            if text.replace(" ", "") == str(condition).replace(" ", ""):
                return share
        here = f" These are here: {listing(self._shares)}." if self._shares else ""
        hint = f"The runs are not kept, so ask for it with probability=[...].{here}"
        raise refuse("E674", f"the runs with {condition!r:.80} were not counted", hint=hint)

    def probabilities(self) -> "pandas.DataFrame":
        """A row for each condition, and one for extinction."""
        return probabilities_sheet(self).to_frame()

    def summary(self, *, warnings: bool = True) -> str:
        """What was run, the distribution of each measure, the probabilities, and the warnings."""
        blocks = [super().summary(warnings=False)]
        if self._shares:
            blocks.append(chance_text.probabilities_text(self._shares))
        return "\n\n".join([*blocks, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON: strata are written out, and None stands for undefined."""
        shares = {text: share._asdict() for text, share in self._shares.items()}
        extinction = shares.pop(self._extinct) if self._extinct else None
        added = {"extinction": extinction, "probabilities": shares}
        return super().to_dict() | finite_or_none(added)

    def plot(self, *names: str, ax: "Axes | None" = None) -> Any:
        """Draw these quantities as bands and these measures as histograms, or else all.

        Returns the Axes, or an array of them if several.
        """
        found = self._found
        if self._extinct in self.columns:
            # Quantiles of what is 0 or 1 say little. Its mean is the probability.
            series, place = found.series, self.columns.index(self._extinct)
            quantiles = series.quantiles.copy()
            quantiles[..., place] = series.mean[..., place]
            found = replace(found, series=replace(series, quantiles=quantiles))
        return Spread(found, self._layout, seed=self.seed).plot(*names, ax=ax)

    def __repr__(self) -> str:
        name = self._layout.columns.spec.name
        return f"<Chance in {self.runs:,} runs of {name}: {listing(self)}>"


def probabilities_sheet(chance: Chance) -> Sheet:
    return chance_text.probabilities_sheet(chance._shares)
