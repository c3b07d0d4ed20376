"""Flows and transfers written out, one channel for each turn, as tables of whom they move."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from compartmentc.diagnostics import Place, refuse
from compartmentc.model.elements import describe_turn, turns_of
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow


@dataclass(frozen=True)
class Channels:
    spec: Spec
    flows: Sequence[Flow]
    # For each channel, its flow's number, its turn, and where in memory its rate or amount is.
    family: np.ndarray
    turn: np.ndarray
    place: np.ndarray
    # By channel and compartment: what one event adds.
    changes: csr_array

    def __len__(self) -> int:
        return len(self.turn)

    def only(self, channels: np.ndarray) -> "Channels":
        parts = self.family, self.turn, self.place, self.changes
        return Channels(self.spec, self.flows, *(part[channels] for part in parts))

    def describe(self, channel: int) -> tuple[str, Place | None]:
        flow = self.flows[self.family[channel]]
        return describe_turn(self.spec, flow, int(self.turn[channel])), flow.place

    def sole_sources(self) -> np.ndarray:
        """The compartment from which a channel takes one person and nobody else, or else -1."""
        taken = -self.changes.minimum(0)
        sources = taken @ np.arange(taken.shape[1])
        return np.where(taken.sum(axis=1) == 1, sources, -1).astype(np.int64)


def channels_of(spec: Spec, flows: Sequence[Flow], starts: Sequence[int]) -> Channels:
    """`starts` says where in memory each family begins."""
    nothing = np.empty(0, dtype=np.int64)
    families, turns, places = [nothing], [nothing], [nothing]
    rows, columns, counts = [nothing], [nothing], [np.empty(0)]
    first = 0
    for family, (flow, start) in enumerate(zip(flows, starts, strict=True)):
        written = turns_of(spec, flow)
        existing = np.flatnonzero(written.exists)
        for sign, side in ((-1, written.sources), (1, written.targets)):
            for count, compartments in side:
                _check_whole(flow, count)
                rows.append(first + np.arange(len(existing)))
                columns.append(compartments[existing])
                counts.append(np.full(len(existing), sign * count, dtype=float))
        families.append(np.full(len(existing), family))
        turns.append(existing)
        places.append(start + existing)
        first += len(existing)

    people = sum(spec.size(compartment.dimensions) for compartment in spec.compartments)
    entries = np.concatenate(counts), (np.concatenate(rows), np.concatenate(columns))
    changes = coo_array(entries, shape=(first, people)).tocsr()
    changes.eliminate_zeros()
    family_of, turn_of, place_of = map(np.concatenate, (families, turns, places))
    return Channels(spec, flows, family_of, turn_of, place_of, changes)


def _check_whole(flow: Flow, count: float) -> None:
    if count % 1:
        message = f"an event of a stochastic run cannot move {count:g} of a person"
        hint = "Split the flow into flows of whole people, each with its share of the rate."
        raise refuse("E651", message, flow.place, hint)
