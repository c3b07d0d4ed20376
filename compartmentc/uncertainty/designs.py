"""Draw parameter sets from their priors, and solve the model for each chunk of them.

A design (a Latin hypercube, a scrambled Sobol sequence or independent draws) gives points in the
unit cube, a block at a time so that memory stays bounded. The priors' inverse CDFs map them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import qmc

from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.engine.batch import Accuracy
from compartmentc.engine.native.compiled_loop import compiled_loop
from compartmentc.engine.overrides import Slots
from compartmentc.engine.ranges import parse_bounds
from compartmentc.engine.solver import Solver
from compartmentc.measures.evaluate import MeasureEvaluator
from compartmentc.measures.plan import MeasureColumns
from compartmentc.model.dependencies import walk_definitions
from compartmentc.model.elements import covered
from compartmentc.model.expressions import Ref
from compartmentc.model.spec import Spec, find_scenario, with_scenario
from compartmentc.model.statements import Parameter, Prior
from compartmentc.uncertainty.priors import TruncatedPrior, has_distribution, truncated_prior
from compartmentc.uncertainty.summaries import ChunkSummary, FailureCounts

DESIGNS = {"lhs": "a Latin hypercube", "sobol": "a Sobol sequence", "random": "independent draws"}
_BLOCK_SIZE = 16_384
_MAX_VARIED = 200


@dataclass(frozen=True)
class VariedParameters:
    """An entry for each drawn value. Each label of a stratified parameter is one."""

    names: tuple[str, ...]
    slots: tuple[int, ...]
    priors: tuple[TruncatedPrior, ...]

    def values(self, points: np.ndarray) -> np.ndarray:
        """From points of the unit cube to [run, slot]."""
        pairs = zip(self.priors, points.T, strict=True)
        return np.column_stack([prior.quantile(column) for prior, column in pairs])

    def described(self) -> dict[str, str]:
        return dict(zip(self.names, map(str, self.priors), strict=True))

    def lines(self) -> list[str]:
        return [f"  {name} ~ {prior}" for name, prior in self.described().items()]


def choose_varied(
    slots: Slots, vary: Mapping[str, Any] | None, overrides: np.ndarray, scenario: str | None
) -> VariedParameters:
    """`vary` gives each name a range, or None for what the model declares."""
    is_fixed = ~np.isnan(overrides) | _set_by(slots, scenario)
    notes: list[Diagnostic] = []
    if vary is None:
        names, notes = _declared(slots, is_fixed)
        vary = dict.fromkeys(names)

    priors: dict[int, TruncatedPrior] = {}
    # A range for one label wins over one for the whole.
    for name in sorted(vary, key=lambda name: -slots.find(name).size):
        selected = slots.find(name).ravel()
        if is_fixed[selected].all():
            message = f"{name} is to be drawn, but the scenario or --set fixes it"
            hint = "Leave out one of the two, or let the scenario set a factor that multiplies it."
            raise refuse("E693", message, hint=hint)
        prior = _prior_for(slots, name, vary[name])
        priors |= dict.fromkeys(selected[~is_fixed[selected]].tolist(), prior)

    if not priors:
        hint = "Give a parameter a prior or bounds, or name one, as in --vary NAME=0.2:0.5."
        raise refuse("E687", "there is nothing to draw", hint=hint)
    if len(priors) > _MAX_VARIED:
        message = f"{len(priors):,} values are to be drawn; the limit is {_MAX_VARIED}"
        raise refuse("E693", message, hint="Vary single labels, or a factor that strata share.")
    announce(notes)
    chosen, ordered = zip(*sorted(priors.items()), strict=True)
    return VariedParameters(tuple(map(slots.name, chosen)), chosen, ordered)


def _prior_for(slots: Slots, name: str, ends: Any) -> TruncatedPrior:
    if ends is not None:
        bounds = parse_bounds(slots, name, ends)
        return TruncatedPrior(Prior("uniform", bounds), bounds)
    owner = slots.owner(slots.find(name).flat[0])
    if not isinstance(owner, Parameter):
        hint = f"Give it one, as in --vary {name}=1:10."
        raise refuse("E687", f"the initial value of {name} has no range", hint=hint)
    return truncated_prior(owner)


def _declared(slots: Slots, is_fixed: np.ndarray) -> tuple[list[str], list[Diagnostic]]:
    """Bounds often say only what is possible, so they stand in for priors only if none is given."""
    spec = slots.spec
    free = [x for x in spec.parameters if not is_fixed[slots.slices[x.name]].all()]
    bounded = [
        x.name for x in free if not x.prior and has_distribution(x) and not _is_derived(spec, x)
    ]
    if any(x.prior for x in spec.parameters):
        names = [x.name for x in free if x.prior]
        message = f"only parameters with a prior are drawn, and not {listing(bounded)}"
        hint = "To draw others between their bounds, name all that are to be drawn with --vary."
    else:
        names = bounded
        drawn = listing(names)
        message = f"with no priors, these are drawn uniformly between their bounds: {drawn}"
        hint = "If bounds are wider than is plausible, give ranges, as in --vary NAME=0.2:0.5."
    return names, [Diagnostic("N694", message, hint=hint)] if bounded else []


def _is_derived(spec: Spec, parameter: Parameter) -> bool:
    """Drawing a parameter that is defined from others would break that definition."""
    nodes = walk_definitions(spec, [(clause.value, clause.loops) for clause in parameter.clauses])
    read = (spec.quantities.get(node.name) for node, _ in nodes if isinstance(node, Ref))
    return any(isinstance(quantity, Parameter) for quantity in read)


def _set_by(slots: Slots, scenario: str | None) -> np.ndarray:
    is_set = np.zeros(slots.count, dtype=bool)
    for setting in () if scenario is None else find_scenario(slots.spec, scenario).settings:
        dimensions = slots.quantities[setting.name].dimensions
        alone = Parameter(name=setting.name, dimensions=dimensions, clauses=(setting.clause,))
        is_set[slots.slices[setting.name]] |= covered(slots.spec, alone).ravel()
    return is_set


def _unit_points(
    design: str, dimensions: int, count: int, seed: int | np.random.SeedSequence
) -> Iterator[np.ndarray]:
    """Blocks as [point, dimension]. Each block of `lhs` is a Latin hypercube of its own."""
    rng = np.random.default_rng(seed)
    sizes = (min(_BLOCK_SIZE, count - first) for first in range(0, count, _BLOCK_SIZE))
    if design == "random":
        return (rng.random((size, dimensions)) for size in sizes)
    if design == "lhs":
        return map(qmc.LatinHypercube(dimensions, rng=rng).random, sizes)
    sequence = qmc.Sobol(dimensions, bits=52, rng=rng)
    # SciPy asks for powers of two. The points are the same, and a prefix is still well spread.
    return (sequence.random(1 << (size - 1).bit_length())[:size] for size in sizes)


def draw_chunks(
    ranges: list[range],
    varied: VariedParameters,
    design: str,
    seed: int | np.random.SeedSequence,
    copies: int = 1,
) -> Iterator[np.ndarray]:
    """The values of each range as [run, slot], with independent `copies` side by side.

    A run's values do not depend on the ranges.
    """
    count = len(varied.slots)
    points = _unit_points(design, copies * count, ranges[-1].stop, seed)
    blocks = (varied.values(block.reshape(-1, count)).reshape(block.shape) for block in points)
    return _rechunk(blocks, map(len, ranges))


def _rechunk(blocks: Iterator[np.ndarray], sizes: Iterable[int]) -> Iterator[np.ndarray]:
    """The same rows in pieces of these sizes."""
    rest = next(blocks)
    for size in sizes:
        parts = [rest]
        while sum(map(len, parts)) < size:
            parts.append(next(blocks))
        rest = np.concatenate(parts) if len(parts) > 1 else rest
        piece, rest = rest[:size], rest[size:]
        yield piece


@dataclass(frozen=True, eq=False)
class TrialRunner:
    """Solves for drawn values, on a thread or a worker. It is pickled without its compiled code."""

    spec: Spec
    scenario: str | None
    overrides: np.ndarray
    slots: Sequence[int]
    accuracy: Accuracy
    measures: MeasureColumns | None
    until: Any
    is_paired: bool
    # The times and columns of the bands, if any are wanted.
    times: np.ndarray | None = None
    selected: Sequence[int] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, tuple(getattr(self, field.name) for field in fields(self))

    def prepare(self) -> None:
        """Compile before threads start: one that is compiling cannot be interrupted.

        It also keeps small chunks off the NumPy fallback, whose last digits may differ.
        """
        _ = self._evaluator, self._solver
        compiled_loop.compile()

    def measure(self, values: np.ndarray) -> tuple[np.ndarray, FailureCounts]:
        """The measures as [run, column]."""
        table, failed, reason, diagnostics = self._measures(values)
        return table, FailureCounts(len(values), int(failed.sum()), reason, diagnostics)

    def summarise(self, values: np.ndarray) -> ChunkSummary:
        table, failed, reason, diagnostics = self._measures(values)
        if self._solver is None or self.times is None:
            no_series = np.empty((len(values), 0, 0))
            return ChunkSummary.of(no_series, table, failed, reason, diagnostics)
        batch = self._solver.solve(
            self.times,
            self.overrides,
            self.slots,
            values,
            accuracy=self.accuracy,
            columns=self.selected,
            threads=1,
        )
        reason = reason or next(iter(batch.failures.values()), None)
        failed, diagnostics = failed | batch.failed, diagnostics + batch.diagnostics
        return ChunkSummary.of(batch.values, table, failed, reason, diagnostics)

    def _measures(
        self, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Diagnostic | None, tuple[Diagnostic, ...]]:
        if self._evaluator is None or self.measures is None:
            return np.empty((len(values), 0)), np.zeros(len(values), dtype=bool), None, ()
        measured = self._evaluator.measure(
            self.overrides, self.slots, values, until=self.until, accuracy=self.accuracy, threads=1
        )
        reason = next(iter(measured.failures.values()), None)
        return self.measures.table(measured.values), measured.failed, reason, measured.diagnostics

    @cached_property
    def _evaluator(self) -> MeasureEvaluator | None:
        if self.measures is None:
            return None
        return MeasureEvaluator(
            self.spec, self.measures.measures, self.scenario, is_paired=self.is_paired
        )

    @cached_property
    def _solver(self) -> Solver | None:
        return None if self.times is None else Solver(with_scenario(self.spec, self.scenario))


def _prepared(*parts: Any) -> TrialRunner:
    trials = TrialRunner(*parts)
    trials.prepare()
    return trials
