"""Sensitivities: each varied value gets a run of its own, which carries the tangent for it."""

from collections.abc import Sequence

import numpy as np

from compartmentc.engine.jobs import Request
from compartmentc.engine.kernels import Kernels
from compartmentc.engine.machine import Machine
from compartmentc.engine.overrides import Slots
from compartmentc.model.statements import Parameter


class Directions:
    """A direction is as long as its value, so that tangents are of the size of their states."""

    def __init__(self, slots: Slots, varied: Sequence[int] | np.ndarray) -> None:
        self.slots = tuple(np.asarray(varied, dtype=int).ravel().tolist())
        self._pattern = np.equal.outer(self.slots, self.slots)
        owners = [slots.owner(slot) for slot in self.slots]
        self.names = frozenset(owner.name for owner in owners) or None
        self._places = [
            (owner, slot - slots.slices[owner.name].start)
            for owner, slot in zip(owners, self.slots, strict=True)
        ]
        self._remembered: tuple[bytes, np.ndarray] | None = None
        self._last_lines: tuple[object, tuple[np.ndarray, np.ndarray]] | None = None

    def base_scales(self, kernels: Kernels, request: Request) -> np.ndarray:
        """The varied values as they are when no run sets them."""
        if not self._places:
            return np.empty(0)
        key, remembered = request.given.tobytes(), self._remembered
        if remembered is None or remembered[0] != key:
            machine = Machine(kernels, request.given)
            values = [
                machine.array(owner.name).flat[position]
                / (owner.scale if isinstance(owner, Parameter) else 1)
                for owner, position in self._places
            ]
            remembered = self._remembered = key, np.array(values)
        return remembered[1]

    def lines(
        self, values: np.ndarray, slots: tuple[int, ...], base: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The solver's inputs for these runs, and the length of each run's directions."""
        if values.size:
            return self._lay_out(values, slots, base)
        key, remembered = (len(values), base.tobytes()), self._last_lines
        if remembered is None or remembered[0] != key:
            remembered = self._last_lines = key, self._lay_out(values, slots, base)
        return remembered[1]

    def _lay_out(
        self, values: np.ndarray, slots: tuple[int, ...], base: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        runs, ways = len(values), len(self.slots)
        sizes = np.empty((runs, ways))
        sizes[:] = base
        for way, slot in enumerate(self.slots):
            if slot in slots:
                sizes[:, way] = values[:, slots.index(slot)]
        # Scaling by a power of two loses nothing.
        scales = np.ldexp(1.0, np.maximum(np.frexp(sizes)[1], -100))

        inputs = np.empty((runs, ways, len(slots) + ways))
        inputs[:, :, : len(slots)] = values[:, None]
        inputs[:, :, len(slots) :] = scales[:, :, None] * self._pattern
        return inputs.reshape(runs * ways, -1), scales
