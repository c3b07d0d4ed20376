"""What `chance` gives back."""

import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from compartmentc.arguments import Names, name_list, quantile_levels, resolve_seed, run_count
from compartmentc.diagnostics import (
    Diagnostic,
    InputError,
    listing,
    only_warnings,
    refuse,
    suggest,
    unique_by_code,
)
from compartmentc.diagnostics.emit import announce
from compartmentc.engine.overrides import as_number
from compartmentc.engine.times import end_of_run, reporting_times
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model.spec import Spec
from compartmentc.results.base import ShownInFull
from compartmentc.results.table import OutputTable, finite_or_none, text_table
from compartmentc.simulation.extinction import Watched, watch_outbreak
from compartmentc.simulation.runner import Runner
from compartmentc.simulation.stochastic_runs import (
    Replicates,
    StochasticConfig,
    Workers,
    has_no_end,
)
from compartmentc.uncertainty.result import Spread
from compartmentc.uncertainty.summaries import (
    ChunkSummary,
    RunSummary,
    check_summary_size,
    merge_chunks,
)
from compartmentc.uncertainty.text import SummaryLayout

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


# MERGED
# Conditions such as `size > 10` on the measures of a run, and the share of runs that meet them.

_TESTS = {
    "<=": np.less_equal,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
    "≤": np.less_equal,
    "≥": np.greater_equal,
    "=": np.equal,
    "≠": np.not_equal,
    "<": np.less,
    ">": np.greater,
}
# A sign inside brackets, as in deaths[>=65], is part of a label.
_SIGN = re.compile(rf"({'|'.join(_TESTS)})(?![^\[]*\])")
_LONGEST = 1000
_TAIL = 0.025


class Probability(NamedTuple):
    """The share of `runs` that met a condition, its standard error, and an exact 95% interval.

    The `undecided` runs, in which a measure had no value, count as not meeting it.
    """

    value: float
    error: float
    low: float
    high: float
    runs: int
    undecided: int = 0


@dataclass(frozen=True)
class Condition:
    """A chain of comparisons. An operand that is an int is a column, and a float is itself."""

    text: str
    operands: tuple[int | float, ...]
    signs: tuple[str, ...]

    def count(self, measures: np.ndarray, floors: Mapping[int, float]) -> tuple[int, int]:
        """In how many rows of [run, column] it holds, and in how many it is settled either way.

        `floors` has, by column, what a measure is known to exceed where it has no value.
        """
        sides = [_range_of(operand, measures, floors) for operand in self.operands]
        holds, fails = np.ones(len(measures), dtype=bool), np.zeros(len(measures), dtype=bool)
        for left, sign, right in zip(sides, self.signs, sides[1:], strict=False):
            least, most = _order(left[0], right[1]), _order(left[1], right[0])
            results = [_TESTS[sign](x, 0) for x in (least, np.clip(0, least, most), most)]
            is_known = ~(np.isnan(least) | np.isnan(most))
            holds &= is_known & np.all(results, axis=0)
            fails |= is_known & ~np.any(results, axis=0)
        return int(holds.sum()), int((holds | fails).sum())


def conditions_of(spec: Spec, texts: Iterable[str], names: Sequence[str]) -> tuple[Condition, ...]:
    """`names` are those of the columns that the conditions will be tried on."""
    columns = {_spelling(name): place for place, name in enumerate(names)}
    found = []
    for text in dict.fromkeys(map(str.strip, texts)):
        pieces = _SIGN.split(text) if len(text) <= _LONGEST else []
        sides = [piece.strip() for piece in pieces[::2]]
        if len(sides) < 2 or not all(sides):
            raise _not_a_condition(text, names)
        operands = tuple(_operand(spec, side, columns, names) for side in sides)
        if not any(isinstance(operand, int) for operand in operands):
            raise _not_a_condition(text, names)
        found.append(Condition(text, operands, tuple(pieces[1::2])))
    return tuple(found)


def probability_of(held: int, runs: int, undecided: int = 0) -> Probability:
    """The interval is Clopper and Pearson's, which still says something when no run held."""
    share = held / runs
    low = float(betaincinv(held, runs - held + 1, _TAIL)) if held else 0.0
    high = float(betaincinv(held + 1, runs - held, 1 - _TAIL)) if held < runs else 1.0
    return Probability(share, math.sqrt(share * (1 - share) / runs), low, high, runs, undecided)


def _range_of(operand: int | float, measures: np.ndarray, floors: Mapping[int, float]) -> Any:
    """The least and the most that it can be."""
    if not isinstance(operand, int):
        return operand, operand
    values = measures[:, operand]
    if operand not in floors:
        return values, values
    ends = np.nextafter(floors[operand], np.inf), np.inf
    return [np.where(np.isnan(values), end, values) for end in ends]


def _order(left: Any, right: Any) -> np.ndarray:
    """The sign of their difference, which is 0 for equal infinities too."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(left == right, 0.0, np.sign(left - right))


def _operand(spec: Spec, side: str, columns: dict[str, int], names: Sequence[str]) -> int | float:
    if _spelling(side) in columns:
        return columns[_spelling(side)]
    if re.fullmatch(r"\d{4}-\d\d-\d\d", side):
        return as_number(spec, side, side)
    try:
        number = as_number(spec, side, side)
    except InputError:
        number = math.nan
    if math.isnan(number):
        known = f"The measures are {listing(names)}. " if names else ""
        hint = suggest(side, names, f"{known}For anything else, add a measure to the model.")
        raise refuse("E674", f"'{side}' is no number, and no measure of these runs", hint=hint)
    return number


def _spelling(name: str) -> str:
    return re.sub(r'[\s"]', "", unicodedata.normalize("NFC", name))


def _not_a_condition(text: str, names: Sequence[str]) -> InputError:
    name = names[0] if names else "size"
    hint = f"Compare a measure with a number, in quotes: '{name} > 10' or '4 <= {name} <= 10'."
    return refuse("E674", f"'{text:.80}' is not a condition on a measure", hint=hint)


# MERGED
# The probabilities that stochastic runs give, and what to beware of in them.


def probabilities_sheet_CLASH_chance_text(shares: Mapping[str, Probability]) -> OutputTable:
    numbers = np.array(list(shares.values()), dtype=float).reshape(-1, len(Probability._fields))
    counts = numbers[:, 4:].astype(int)
    headers = ["condition", "probability", *Probability._fields[1:]]
    return OutputTable(headers, [list(shares), *numbers[:, :4].T, *counts.T])


def probabilities_text(shares: Mapping[str, Probability]) -> str:
    rows = []
    for text, share in shares.items():
        # Two digits of the error are all that mean anything.
        places = 1 - math.floor(math.log10((share.high - share.low) / 4))
        value, error, low, high = (f"{x:.{places}f}" for x in share[:4])
        rows.append((text, value, error, f"{low} to {high}"))
    columns = [list(column) for column in zip(*rows, strict=True)]
    return text_table(
        OutputTable(["condition", "probability", "error", "95% interval"], [*columns])
    )


def remarks(
    watched: Watched, end: float, runs: int, unended: int, shares: Mapping[str, Probability]
) -> list[Diagnostic]:
    found = []
    if unended:
        when = "never ends" if end == math.inf else f"outlasts {watched.spec.clock.describe(end)}"
        message = f"the outbreak {when} in {unended:,} of {runs:,} runs"
        if unended < runs:
            message += f", so {watched.duration} describes the shorter ones alone"
        hint = (
            "Other measures stop there too. If the infection is sure to die out, pass --until inf."
        )
        found.append(Diagnostic("W676", message, hint="" if end == math.inf else hint))
    for text, share in shares.items():
        if share.undecided:
            message = (
                f"'{text}' is undecided in {share.undecided:,} of {runs:,} runs, where a measure "
                "has no value. They count as not meeting it; if all did, the share would be "
                f"{share.value + share.undecided / runs:.4g}"
            )
            found.append(Diagnostic("W676", message))
    return found


# MERGED


class Chance(ShownInFull, Spread):
    """A Spread of stochastic runs, with the probabilities of extinction and of conditions."""

    def __init__(
        self,
        found: RunSummary,
        layout: SummaryLayout,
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
            blocks.append(probabilities_text(self._shares))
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
        found = self._summary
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


def probabilities_sheet(chance: Chance) -> OutputTable:
    return probabilities_sheet_CLASH_chance_text(chance._shares)


# MERGED
# From the arguments of `chance` to a summary of stochastic runs, none of which is kept.

# With `to inf`, the bands go on until this many runs have ended, and skip steps to have few times.
_TRIAL_RUNS, _MOST_STEPS = 1000, 200


@dataclass(frozen=True, eq=False)
class Summariser:
    """The first `width` columns get bands. One more, if there is one, tells of extinction."""

    repeats: Replicates
    width: int
    conditions: tuple[Condition, ...]
    # By column: what a measure is known to exceed where it has no value.
    floors: dict[int, float]

    def __call__(self, runs: range) -> tuple[ChunkSummary, np.ndarray]:
        """With the portion come the runs that met and that settled each condition."""
        outcomes = self.repeats.outcomes(runs)
        values, table = outcomes.values, self.repeats.table(outcomes)
        counts = [condition.count(table, self.floors) for condition in self.conditions]
        counts += [(int(is_over.sum()), len(runs)) for is_over in values[:, -1, self.width :].T]
        series = values[:, : len(self.repeats.times) if self.width else 0, : self.width]
        portion = ChunkSummary.of(series, table, np.zeros(len(runs), dtype=bool), None)
        return portion, np.array(counts, dtype=int).reshape(-1, 2)


def summarise_runs(
    recipe: StochasticConfig,
    given: np.ndarray,
    workers: Workers,
    *,
    runs: Any,
    seed: Any,
    probability: Names | None,
    quantiles: Any,
    measures: Names | None,
    columns: Names | None,
    until: Any,
    times: Any,
) -> Chance:
    runs, levels = run_count(runs, low=2), quantile_levels(quantiles)
    times, end = _times_and_end(recipe.spec, until, times)
    watched = watch_outbreak(recipe.spec, recipe.scenario, given)
    announce(each for each in watched.notes if each.severity == "note")
    recipe, runner = replace(recipe, spec=watched.spec), Runner(watched.spec, recipe.scenario)
    wanted = _measures(watched.spec, measures)
    names = list(wanted.names) if wanted else []
    texts = () if probability is None else name_list("probability", probability)
    conditions = conditions_of(watched.spec, (x for x in texts if x != watched.extinct), names)

    extinct = [watched.extinct] if watched.extinct else []
    kept, last = _places(runner, columns), _places(runner, extinct)
    if not (kept or names or last):
        hint = "Add a measure to the model, or ask for --bands."
        raise refuse("E504", "there are no columns and no measures to summarise", hint=hint)
    check_summary_size(len(kept) * len(times) + len(names), runs)
    simulation = recipe.simulation(wanted)
    repeats = Replicates(simulation, given, resolve_seed(seed), times, end, kept + last, wanted)
    # Leaps stop at the reporting times, so their runs need them even where no band does.
    if not (kept or recipe.method == "tau"):
        repeats = replace(repeats, times=np.empty(0))
    elif not len(times):
        repeats = workers.until_over(repeats, min(runs, _TRIAL_RUNS), _MOST_STEPS)
    check_summary_size(len(kept) * len(repeats.times) + len(names), runs)

    floors = {at: end - watched.start for at, x in enumerate(names) if x == watched.duration}
    work = Summariser(repeats, len(kept), conditions, floors)
    counts = np.zeros((len(conditions) + len(last), 2), dtype=int)
    # An outbreak that has not ended has a warning of its own.
    checked = ["" if name == watched.duration else name for name in names]
    cells = len(kept + last) * len(repeats.times) + len(names)
    with workers.share(work, repeats, runs, cells) as chunks:
        found = merge_chunks(_counted(chunks, counts), levels, checked)

    asked = [*(each.text for each in conditions), *extinct]
    shares = {
        text: probability_of(held, runs, runs - settled)
        for text, (held, settled) in zip(asked, counts.tolist(), strict=True)
    }
    unended = sum(runs - int(found.measures.count[at]) for at in floors)
    on_runs = remarks(watched, end, runs, unended, shares)
    on_r0 = unique_by_code(only_warnings(watched.notes), simulation.diagnostics(given))
    found = replace(found, remarks=(*found.remarks, *on_runs, *on_r0))
    announce(found.remarks)

    return Chance(
        found,
        SummaryLayout(runner.columns, kept, repeats.times.copy() if kept else np.empty(0), wanted),
        shares,
        watched.extinct,
        seed=repeats.seed,
        description=_description(recipe, watched, repeats, runs, names),
        facts={"method": recipe.method, "dt": recipe.dt, "until": end},
    )


def _counted(
    chunks: Iterable[tuple[ChunkSummary, np.ndarray]], total: np.ndarray
) -> Iterator[ChunkSummary]:
    for portion, counts in chunks:
        total += counts
        yield portion


def _times_and_end(spec: Spec, until: Any, times: Any) -> tuple[np.ndarray, float]:
    """There are no times yet if they depend on how long the runs last."""
    is_endless = has_no_end(spec, until)
    if times is None:
        if is_endless:
            return np.empty(0), math.inf
        return reporting_times(spec, until), end_of_run(spec, until)

    times = reporting_times(spec, times=times)
    if until is None and spec.clock.end is None:
        return times, float(times[-1])
    end = math.inf if is_endless else end_of_run(spec, until)
    if times[-1] > end:
        message = f"{spec.clock.describe(times[-1])} is after the end, {spec.clock.describe(end)}"
        raise refuse("E611", message, hint="Move the end with --until.")
    return times, end


def _measures(spec: Spec, measures: Names | None) -> MeasureColumns | None:
    names = [x.name for x in spec.measures] if measures is None else name_list("measures", measures)
    return MeasureColumns(spec, names) if names else None


def _places(runner: Runner, columns: Names | None) -> list[int]:
    if columns is None:
        return list(range(len(runner.columns.names)))
    names = name_list("columns", columns)
    return (runner.column_indices(names) or []) if names else []


def _description(
    recipe: StochasticConfig, watched: Watched, repeats: Replicates, runs: int, names: list[str]
) -> list[str]:
    kind = "exact runs" if recipe.method == "gillespie" else "runs by tau-leaping"
    if recipe.dt:
        kind += f" with dt = {recipe.dt:g}"
    end = f"to {recipe.spec.clock.describe(repeats.end)}"
    if repeats.end == math.inf:
        end = "until no event can happen"
    shown = (each for each in watched.meanings if each[0] in (*names, watched.extinct))
    heading = f"{runs:,} {kind}, {end}, with seed {repeats.seed}"
    return [heading, *(f"  {name}: {meaning}" for name, meaning in shown)]
