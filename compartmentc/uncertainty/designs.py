"""Points that fill the unit cube evenly, made a block at a time so that memory stays bounded."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import qmc

from compartmentc.diagnostics import Diagnostic, listing, refuse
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
from compartmentc.parallel import runs_per_chunk
from compartmentc.uncertainty.priors import TruncatedPrior, has_distribution, truncated_prior
from compartmentc.uncertainty.summaries import ChunkSummary, FailureCounts

# MERGED
# Which values are drawn, and from what.

MOST_VARIED = 200


@dataclass(frozen=True)
class Varied:
    """An entry for each drawn value. Each label of a stratified parameter is one."""

    names: tuple[str, ...]
    slots: tuple[int, ...]
    beliefs: tuple[TruncatedPrior, ...]
    remarks: tuple[Diagnostic, ...]

    def values(self, shares: np.ndarray) -> np.ndarray:
        """From points of the unit cube to [run, slot]."""
        pairs = zip(self.beliefs, shares.T, strict=True)
        return np.column_stack([belief.quantile(column) for belief, column in pairs])

    def medians(self) -> np.ndarray:
        return self.values(np.full((1, len(self.slots)), 0.5))[0]

    def described(self) -> dict[str, str]:
        return dict(zip(self.names, map(str, self.beliefs), strict=True))


def choose_varied(
    slots: Slots, vary: Mapping[str, Any] | None, given: np.ndarray, scenario: str | None
) -> Varied:
    """`vary` gives each name a range, or None for what the model declares."""
    is_fixed = ~np.isnan(given) | _set_by(slots, scenario)
    remarks: list[Diagnostic] = []
    if vary is None:
        names, remarks = _declared(slots, is_fixed)
        vary = dict.fromkeys(names)

    beliefs: dict[int, TruncatedPrior] = {}
    # A range for one label wins over one for the whole.
    for name in sorted(vary, key=lambda name: -slots.find(name).size):
        places = slots.find(name).ravel()
        if is_fixed[places].all():
            message = f"{name} is to be drawn, but the scenario or --set fixes it"
            hint = "Leave out one of the two, or let the scenario set a factor that multiplies it."
            raise refuse("E693", message, hint=hint)
        belief = _belief(slots, name, vary[name])
        beliefs |= dict.fromkeys(places[~is_fixed[places]].tolist(), belief)

    if not beliefs:
        hint = "Give a parameter a prior or bounds, or name one, as in --vary NAME=0.2:0.5."
        raise refuse("E687", "there is nothing to draw", hint=hint)
    if len(beliefs) > MOST_VARIED:
        message = f"{len(beliefs):,} values are to be drawn; the limit is {MOST_VARIED}"
        raise refuse("E693", message, hint="Vary single labels, or a factor that strata share.")
    chosen = tuple(sorted(beliefs))
    ordered = tuple(beliefs[slot] for slot in chosen)
    return Varied(tuple(map(slots.name, chosen)), chosen, ordered, tuple(remarks))


def _belief(slots: Slots, name: str, ends: Any) -> TruncatedPrior:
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
        x.name for x in free if not x.prior and has_distribution(x) and not _follows(spec, x)
    ]
    if any(each.prior for each in spec.parameters):
        names = [each.name for each in free if each.prior]
        message = f"only parameters with a prior are drawn, and not {listing(bounded)}"
        hint = "To draw others between their bounds, name all that are to be drawn with --vary."
    else:
        names = bounded
        message = f"with no priors, these are drawn evenly between their bounds: {listing(names)}"
        hint = "If bounds are wider than is plausible, give ranges, as in --vary NAME=0.2:0.5."
    return names, [Diagnostic("N694", message, hint=hint)] if bounded else []


def _follows(spec: Spec, parameter: Parameter) -> bool:
    """Drawing a parameter that is defined from others would cut it loose from them."""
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


# MERGED

DESIGNS = {"lhs": "a Latin hypercube", "sobol": "a Sobol sequence", "random": "independent draws"}
_BLOCK = 16_384


def unit_points(
    design: str, dimensions: int, count: int, seed: int | np.random.SeedSequence
) -> Iterator[np.ndarray]:
    """Blocks as [point, dimension]. Each block of `lhs` is a Latin hypercube of its own."""
    random = np.random.default_rng(seed)
    sizes = (min(_BLOCK, count - first) for first in range(0, count, _BLOCK))
    if design == "random":
        return (random.random((size, dimensions)) for size in sizes)
    if design == "lhs":
        return map(qmc.LatinHypercube(dimensions, rng=random).random, sizes)
    sequence = qmc.Sobol(dimensions, bits=52, rng=random)
    # SciPy asks for powers of two. The points are the same, and the first of them are still even.
    return (sequence.random(1 << (size - 1).bit_length())[:size] for size in sizes)


def draws_in(
    spans: list[range],
    varied: Varied,
    design: str,
    seed: int | np.random.SeedSequence,
    copies: int = 1,
) -> Iterator[np.ndarray]:
    """The values of each span as [run, slot], with independent `copies` side by side.

    A run's values do not depend on the spans.
    """
    count = len(varied.slots)
    points = unit_points(design, copies * count, spans[-1].stop, seed)
    blocks = (varied.values(each.reshape(-1, count)).reshape(each.shape) for each in points)
    return _recut(blocks, map(len, spans))


def _recut(blocks: Iterator[np.ndarray], sizes: Iterable[int]) -> Iterator[np.ndarray]:
    """The same rows in pieces of these sizes."""
    rest = next(blocks)
    for size in sizes:
        parts = [rest]
        while sum(map(len, parts)) < size:
            parts.append(next(blocks))
        rest = np.concatenate(parts) if len(parts) > 1 else rest
        piece, rest = rest[:size], rest[size:]
        yield piece


# MERGED
# Solve a model for a chunk of drawn values, on a thread here or on a worker elsewhere.

# Enough chunks to share out and to move a bar, whatever the machine.
_CHUNKS, _FEWEST_IN_CHUNK = 64, 32


@dataclass(frozen=True, eq=False)
class Trials:
    """All that a run needs but its drawn values. It is pickled without its compiled code."""

    spec: Spec
    scenario: str | None
    given: np.ndarray
    slots: Sequence[int]
    accuracy: Accuracy
    measures: MeasureColumns | None
    until: Any
    is_paired: bool
    # The times and columns of the bands, if any are wanted.
    times: np.ndarray | None = None
    kept: Sequence[int] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _prepared, tuple(getattr(self, field.name) for field in fields(self))

    def prepare(self) -> None:
        """Compile before threads start: one that is compiling cannot be interrupted.

        It also keeps small chunks from NumPy, whose last digits may be others.
        """
        _ = self._measurer, self._solver
        compiled_loop.compile()

    def measured(self, values: np.ndarray) -> tuple[np.ndarray, FailureCounts]:
        """The measures as [run, column]."""
        table, failed, reason, heard = self._measures(values)
        return table, FailureCounts(len(values), int(failed.sum()), reason, heard)

    def summarised(self, values: np.ndarray) -> ChunkSummary:
        table, failed, reason, heard = self._measures(values)
        if self._solver is None or self.times is None:
            return ChunkSummary.of(np.empty((len(values), 0, 0)), table, failed, reason, heard)
        batch = self._solver.solve(
            self.times,
            self.given,
            self.slots,
            values,
            accuracy=self.accuracy,
            columns=self.kept,
            threads=1,
        )
        reason = reason or next(iter(batch.failures.values()), None)
        return ChunkSummary.of(
            batch.values, table, failed | batch.failed, reason, heard + batch.diagnostics
        )

    def _measures(
        self, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Diagnostic | None, tuple[Diagnostic, ...]]:
        if self._measurer is None or self.measures is None:
            return np.empty((len(values), 0)), np.zeros(len(values), dtype=bool), None, ()
        found = self._measurer.measure(
            self.given, self.slots, values, until=self.until, accuracy=self.accuracy, threads=1
        )
        reason = next(iter(found.failures.values()), None)
        return self.measures.table(found.values), found.failed, reason, found.diagnostics

    @cached_property
    def _measurer(self) -> MeasureEvaluator | None:
        if self.measures is None:
            return None
        return MeasureEvaluator(
            self.spec, self.measures.measures, self.scenario, is_paired=self.is_paired
        )

    @cached_property
    def _solver(self) -> Solver | None:
        return None if self.times is None else Solver(with_scenario(self.spec, self.scenario))


def chunk_size(runs: int, cells: int) -> int:
    return min(runs_per_chunk(cells), max(runs // _CHUNKS, _FEWEST_IN_CHUNK))


def _prepared(*parts: Any) -> Trials:
    trials = Trials(*parts)
    trials.prepare()
    return trials
