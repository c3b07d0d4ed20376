"""The seed of a random computation: the user's, or a fresh one that the user is told."""

import numbers
import secrets

from compartmentc.api.remarks import announce
from compartmentc.diagnostics import Diagnostic, refuse

_SEEDS = 2**64
# Short enough to type, and to survive a spreadsheet.
_DRAWN_SEEDS = 10**9


def seed_of(seed: object) -> int:
    if seed is None:
        drawn = secrets.randbelow(_DRAWN_SEEDS)
        hint = f"To get the same numbers again, pass --seed {drawn}, or seed={drawn} in Python."
        announce([Diagnostic("N686", f"the seed is {drawn}", hint=hint)])
        return drawn
    if (
        isinstance(seed, numbers.Integral)
        and not isinstance(seed, bool)
        and 0 <= int(seed) < _SEEDS
    ):
        return int(seed)
    hint = "Give a whole number from 0 to 2^64 - 1."
    raise refuse("E686", f"the seed cannot be {seed!r}", hint=hint)
