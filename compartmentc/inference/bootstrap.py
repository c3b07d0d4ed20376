"""Fit many made-up data sets at once, on a thread here or on a worker elsewhere."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartmentc.diagnostics import Diagnostic, InputError, fail, listing, refuse, suggest
from compartmentc.engine.batch import Failures
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.engine.solver import Solver
from compartmentc.inference.data import Dataset
from compartmentc.inference.grid_search import SolvedGrid
from compartmentc.inference.likelihood import Objective
from compartmentc.inference.multistart import DEFAULT_MULTISTART, find_optima
from compartmentc.inference.parameters import Grid
from compartmentc.inference.problem import FitProblem
from compartmentc.inference.result import FitResult
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.plan import MeasureColumns
from compartmentc.parallel import chunk_ranges
from compartmentc.standalone.likelihoods import Family, Score
from compartmentc.standalone.switch_search import maximise_piecewise
from compartmentc.uncertainty.summaries import ChunkSummary, FailureCounts

# MERGED
# Data sets that might have been recorded instead of the one in hand.


@dataclass(frozen=True, eq=False)
class Bootstrap:
    """Draws from each `observe` line at the estimates. Each field has an entry for each series."""

    families: list[Family]
    arguments: list[list[np.ndarray]]

    def draw(self, rng: np.random.Generator, runs: int) -> list[np.ndarray]:
        pairs = zip(self.families, self.arguments, strict=True)
        return [family.draw(rng, arguments, runs) for family, arguments in pairs]

    def described(self) -> str:
        return "data drawn from the fitted model (a parametric bootstrap)"

    def facts(self) -> dict[str, Any]:
        return {"method": "bootstrap"}


@dataclass(frozen=True, eq=False)
class Misreporting:
    """Each value times its own even draw from the range of its series, if that has one."""

    observed: dict[str, np.ndarray]
    ranges: dict[str, tuple[float, float]]

    def draw(self, rng: np.random.Generator, runs: int) -> list[np.ndarray]:
        return [
            values * rng.uniform(*self.ranges.get(name, (1, 1)), (runs, len(values)))
            for name, values in self.observed.items()
        ]

    def described(self) -> str:
        names: dict[tuple[float, float], list[str]] = {}
        for name, ends in self.ranges.items():
            names.setdefault(ends, []).append(name)
        parts = (f"{listing(x)} times a draw from {a:g} to {b:g}" for (a, b), x in names.items())
        return f"the data with each value of {', and of '.join(parts)}"

    def facts(self) -> dict[str, Any]:
        return {"method": "factor", "factor": {x: list(ends) for x, ends in self.ranges.items()}}


def bootstrap_of(data: Dataset, arguments: list[np.ndarray], estimated: int) -> Bootstrap:
    """`arguments` are [argument, row]. An omitted sd is corrected as the standard errors are."""
    complete = [list(each) for each in arguments]
    for series, own in zip(data.series, complete, strict=True):
        if series.omits_sd:
            df = len(series.values) * (1 - estimated / data.points)
            if not df > 0:
                message = f"no values are left over to estimate the sd of {series.name}"
                raise refuse("E469", message, hint="Give the sd in the observe line, or add data.")
            own.append(series.family.residual_sd(series.values, own, df))
    return Bootstrap([series.family for series in data.series], complete)


def misreporting_of(data: Dataset, factor: Any) -> Misreporting:
    """`factor` is a range for all series, or a range for each observation or stratum named."""
    observed = {series.name: series.values for series in data.series}
    if not isinstance(factor, Mapping):
        return Misreporting(observed, dict.fromkeys(observed, _range_of(factor)))
    if not factor:
        raise _wrong_factor(factor)

    wholes = {series.name: series.observation.name for series in data.series}
    for name in factor:
        if name not in (known := [*dict.fromkeys([*wholes.values(), *wholes])]):
            hint = suggest(str(name), known, f"The data have {listing(known)}.")
            raise refuse("E468", f"the factor is for '{name}', which is not observed", hint=hint)
    given = {name: _range_of(ends) for name, ends in factor.items()}
    found = {name: given.get(name) or given.get(whole) for name, whole in wholes.items()}
    return Misreporting(observed, {name: ends for name, ends in found.items() if ends})


def _range_of(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given.split(":") if isinstance(given, str) else given)
    except (TypeError, ValueError):
        raise _wrong_factor(given) from None
    if not 0 < low <= high < np.inf:
        raise _wrong_factor(given)
    return low, high


def _wrong_factor(given: Any) -> InputError:
    hint = "Give a low and a high end above 0, as in 1:1.33, or (1, 1.33) in Python."
    return refuse("E468", f"the factor cannot be {given!r:.80}", hint=hint)


# MERGED

# A round of the climb has a fixed cost, which large chunks share out. Small ones use more cores.
_CHUNKS, _FEWEST_IN_CHUNK, _MOST_IN_CHUNK = 8, 64, 2048
_NUMBERS_IN_CHUNK = 1_000_000
# An optimum this far behind in log-likelihood may be the best for other data.
_RIVAL_MARGIN = 10.0
_MOST_STARTS, _MOST_ALONG_A_SWITCH = 4, 12


class Refitted(NamedTuple):
    """By data set. `loglik` is -inf if it is impossible wherever the search began."""

    points: np.ndarray
    loglik: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True, eq=False)
class Refitter:
    """It takes the best node of `grid`, or else climbs from each of `starts`."""

    problem: FitProblem
    errors: Bootstrap | Misreporting
    seed: int
    grid: Grid | None
    starts: np.ndarray
    is_patient: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, tuple(getattr(self, field.name) for field in fields(self))

    def prepare(self) -> None:
        """Compile before threads start: one that is compiling cannot be interrupted."""
        self._objective.prepare()
        _ = self.solved_grid

    def chunks(self, runs: int) -> list[range]:
        """They depend on the problem alone, since each has its own random numbers."""
        numbers = self.problem.dataset.points * (1 + len(self.problem.unknowns.names))
        size = min(runs // _CHUNKS, _MOST_IN_CHUNK, _NUMBERS_IN_CHUNK // numbers)
        return chunk_ranges(runs, max(size, _FEWEST_IN_CHUNK))

    def data_sets(self, chunk: range) -> list[np.ndarray]:
        """For each series [data set, row]."""
        stream = np.random.SeedSequence(self.seed, spawn_key=(chunk.start,))
        return self.errors.draw(np.random.default_rng(stream), len(chunk))

    def __call__(self, chunk: range) -> Refitted:
        observed = self.data_sets(chunk)
        if self.solved_grid is not None:
            points, loglik = self.solved_grid.best(observed)
            return Refitted(points, loglik, np.isfinite(loglik))

        count, unknowns = len(chunk), self.problem.unknowns

        def score(points: np.ndarray, rows: np.ndarray) -> Score:
            return self._objective.against([each[rows % count] for each in observed], points)

        starts = np.repeat(self.starts, count, axis=0)
        optima = maximise_piecewise(score, starts, unknowns.low, unknowns.high, unknowns.is_switch)
        # Among equals, the earliest start that converged.
        loglik, converged = (x.reshape(-1, count) for x in (optima.score.loglik, optima.converged))
        is_top = converged & (loglik >= loglik.max(axis=0) - 1e-3)
        rows = np.where(is_top, np.inf, loglik).argmax(axis=0) * count + np.arange(count)
        return Refitted(optima.points[rows], optima.score.loglik[rows], optima.converged[rows])

    @cached_property
    def solved_grid(self) -> SolvedGrid | None:
        if self.grid is None:
            return None
        return SolvedGrid(self._objective, self.problem.dataset, self.grid)

    @cached_property
    def _objective(self) -> Objective:
        objective = self.problem.objective()
        objective.is_patient, objective.threads = self.is_patient, 1
        return objective


def starts_of(problem: FitProblem, objective: Objective, best: np.ndarray) -> np.ndarray:
    """The estimates, then rival optima. It makes the objective patient if the model needs that."""
    at_best = objective(best[None])
    if np.isinf(at_best.loglik[0]):
        objective.is_patient = True
        return best[None]

    optima, _ = find_optima(problem, objective, DEFAULT_MULTISTART)
    loglik = optima.score.loglik
    starts, information = [best], at_best.information[0]
    for point in optima.points[optima.converged & (loglik > loglik[0] - _RIVAL_MARGIN)]:
        gaps = point - np.array(starts)
        # Within a standard error of a start, it is the same optimum.
        if (np.einsum("sj,jk,sk->s", gaps, information, gaps) > 1).all():
            starts.append(point)
    return np.array(starts[:_MOST_STARTS])


def starts_along_switches(fit: FitResult, times: np.ndarray) -> np.ndarray:
    """No climb takes a switch past a row, so each other stretch of its profile gives a start."""
    unknowns, best = fit._problem.unknowns, fit._optima.points[0]
    is_stepwise = unknowns.stepwise(fit._optima.score.information[0])
    starts = [np.empty((0, len(best)))]
    for k in np.flatnonzero(unknowns.is_time | is_stepwise):
        if (profile := fit.profiles.get(unknowns.names[k])) is None:
            continue
        stretches, own = profile.falls.round(2), 0.0
        if unknowns.is_time[k]:
            stretches, own = np.searchsorted(times, profile.values), np.sum(times < best[k])
        order = np.argsort(profile.falls, kind="stable")
        others = order[np.unique(stretches[order], return_index=True)[1]]
        others = np.sort(others[stretches[others] != own])
        starts.append(profile._points[others[:: len(others) // _MOST_ALONG_A_SWITCH + 1]])
    return np.vstack(starts)


def _prepared(*parts: Any) -> Refitter:
    refitter = Refitter(*parts)
    refitter.prepare()
    return refitter


# MERGED
# What follows from each refit: its measures, and its curves.


class Outcome(NamedTuple):
    portion: ChunkSummary
    # By refit: the measures, then the estimates.
    table: np.ndarray
    # Refits for which some measure or the curves could not be worked out.
    gaps: FailureCounts


@dataclass(frozen=True, eq=False)
class Outcomes:
    """A refit keeps its estimates if its run fails, and its run if it has no R0.

    Otherwise the spread would lose its most extreme members, such as a rate of 0.
    """

    problem: FitProblem
    measures: MeasureColumns | None
    until: Any
    # Those of the bands. None may be wanted.
    times: np.ndarray
    kept: Sequence[int] | None

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared_CLASH_refit_outcomes, tuple(
            getattr(self, field.name) for field in fields(self)
        )

    def prepare(self) -> None:
        _ = self._measurers, self._solver
        compiled_loop.compile()

    def __call__(self, points: np.ndarray) -> Outcome:
        distinct, places = _distinct(points)
        runs = self.problem.given, self.problem.unknowns.slots, distinct
        values: dict[str, np.ndarray] = {}
        failures: list[Failures] = []
        heard: tuple[Diagnostic, ...] = ()
        for measurer in self._measurers:
            accuracy = measurer.accuracy()
            measured = measurer.measure(*runs, until=self.until, accuracy=accuracy, threads=1)
            values |= measured.values
            failures.append(measured.failures)
            heard += measured.diagnostics
        table = points
        if self.measures is not None:
            table = np.hstack([self.measures.table(values)[places], points])

        curves = np.empty((len(points), 0, 0))
        if self._solver is not None:
            batch = self._solver.solve(self.times, *runs, columns=self.kept, threads=1)
            curves = batch.values[places]
            failures.append(batch.failures)
            heard += batch.diagnostics

        reason = next((x for each in failures for x in each.values()), None)
        has_gap = np.isin(places, [run for each in failures for run in each])
        gaps = FailureCounts(len(points), int(has_gap.sum()), reason, heard)
        return Outcome(
            ChunkSummary.of(curves, table, np.zeros(len(points), bool), None), table, gaps
        )

    @cached_property
    def _measurers(self) -> list[MeasureEvaluator]:
        names = self.measures.measures if self.measures else ()
        groups = [x for x in names if x == "R0"], [x for x in names if x != "R0"]
        spec, scenario = self.problem.written, self.problem.scenario
        return [
            MeasureEvaluator(spec, group, scenario, is_paired=True) for group in groups if group
        ]

    @cached_property
    def _solver(self) -> Solver | None:
        return Solver(self.problem.spec) if len(self.times) else None


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point once, and where each has gone.

    R0 studies the model anew whenever a value turns to 0 or 1, as on a bound, so those are grouped.
    """
    keys = np.hstack([np.sign(points), points == 1, points])
    _, firsts, places = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return points[firsts], places.ravel()


def _prepared_CLASH_refit_outcomes(*parts: Any) -> Outcomes:
    outcomes = Outcomes(*parts)
    outcomes.prepare()
    return outcomes


# MERGED
# What a set of refits cannot be trusted for, in plain words.

# From this share on, an end of the middle 95% is the bound itself.
_MANY = 0.025


def failure_remarks(found: Refitted) -> list[Diagnostic]:
    """A warning if some refits failed. If fewer than two are left, that is an error."""
    runs, failed = len(found.converged), int((~found.converged).sum())
    if not failed:
        return []
    impossible = int(np.isinf(found.loglik).sum())
    counts = {
        "had data that the model cannot give": impossible,
        "did not converge": failed - impossible,
    }
    causes = listing(f"{count:,} {cause}" for cause, count in counts.items() if count)
    hint = "Give bounds with 'in' that keep the model valid, or estimate fewer parameters."
    if impossible:
        hint = "A factor may push a binomial count past its n, and a lognormal value cannot be 0."
    if runs - failed < 2:
        raise fail("E470", f"{failed:,} of {runs:,} refits failed: {causes}", hint=hint)
    message = f"{failed:,} of {runs:,} refits failed, and are left out: {causes}"
    return [Diagnostic("W470", message, hint=f"The spread may be too narrow without them. {hint}")]


def bound_shares(
    names: Sequence[str], points: np.ndarray, low: np.ndarray, high: np.ndarray
) -> dict[str, tuple[float, float]]:
    """The share of refits at each estimate's lower end, and at its upper end."""
    at_low, at_high = (((points == end) & (low < high)).mean(axis=0) for end in (low, high))
    return dict(zip(names, zip(at_low.tolist(), at_high.tolist(), strict=True), strict=True))


def bound_warnings(
    shares: Mapping[str, tuple[float, float]], low: np.ndarray, high: np.ndarray, what: str
) -> Iterator[Diagnostic]:
    """`what` names the ends, as in "a bound"."""
    for (name, both), *ends in zip(shares.items(), low, high, strict=True):
        if sum(both) >= _MANY:
            pairs = zip(both, ends, strict=True)
            parts = listing(f"{100 * share:.3g}% at {end:g}" for share, end in pairs if share)
            message = f"{name} sits on {what} in {100 * sum(both):.3g}% of the refits: {parts}"
            hint = "There the spread and the extreme forecasts reflect that limit, not the data."
            yield Diagnostic("W471", message, hint=hint)


def undetermined_warnings(standard_errors: Mapping[str, float]) -> Iterator[Diagnostic]:
    if names := [name for name, error in standard_errors.items() if not np.isfinite(error)]:
        message = f"the data do not determine {listing(names)}, and the refits do not show it"
        hint = "Where all values fit alike, a refit stays near its start. The spread is too narrow."
        yield Diagnostic("W472", message, hint=hint)


def stepwise_warnings(names: Sequence[str]) -> Iterator[Diagnostic]:
    if names:
        message = f"the likelihood changes in steps with {listing(names)}, so refits try few values"
        hint = "That spread is too narrow. The fit's profile interval has the whole range."
        yield Diagnostic("W472", message, hint=hint)
