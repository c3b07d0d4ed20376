"""Look for the best of all optima, so that a poor first guess does not matter."""

import numpy as np

from compartmentc.standalone.optimiser import Optima, Scorer, best_first, maximise

DEFAULT_STARTS = 32
_CANDIDATES_AT_ONCE = 128


def multistart_search(
    scorer: Scorer,
    guess: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    window: tuple[np.ndarray, np.ndarray] | None = None,
    count: int = DEFAULT_STARTS,
    seed: int = 0,
    rough: Scorer | None = None,
) -> Optima:
    """Climb from the guess (NaN for none) and from seeded starts. The best is first.

    Starts are drawn from the `window`, if that is narrower than the bounds. Only the
    search with the seed 0 takes the guess itself. A quicker, `rough` scorer may pick
    the starts.
    """
    if (count, seed) == (1, 0) and not np.isnan(guess).any():
        alone = maximise(scorer, guess[None], low, high)
        if np.isfinite(alone.score.loglik[0]):
            return alone

    random = np.random.default_rng(seed)
    first, last = window or (low, high)
    candidates, logliks = np.empty((0, len(guess))), np.empty(0)
    for attempt in range(16):
        drawn = np.column_stack(
            [_scatter(random, *each) for each in zip(guess, first, last, strict=True)],
        )
        if attempt == seed == 0:
            drawn[0] = np.clip(np.where(np.isnan(guess), drawn[0], guess), low, high)
        candidates = np.vstack([candidates, drawn])
        score = (rough or scorer)(drawn, np.arange(len(drawn)))
        logliks = np.append(logliks, score.loglik)
        if attempt >= 1 and np.isfinite(logliks).sum() >= 2 * count:
            break

    # The likeliest may all lie on one plateau, so the rest are taken as they came.
    likeliest = np.argsort(-logliks, kind="stable")[: count * 3 // 4]
    possible = np.flatnonzero(np.isfinite(logliks))
    chosen = dict.fromkeys([*possible[:1], *likeliest, *possible, 0])
    starts = candidates[list(chosen)[:count]]
    return best_first(maximise(scorer, starts, low, high, competing=True))


def _scatter(
    random: np.random.Generator,
    guess: float,
    low: float,
    high: float,
) -> np.ndarray:
    """Values of one parameter: some evenly spread, some over orders of magnitude."""
    count = _CANDIDATES_AT_ONCE
    factors = 10 ** np.clip(
        random.laplace(0, 1, count) * random.choice([0.5, 2.5], count),
        -9,
        9,
    )
    if np.isinf(low) and np.isinf(high):
        size = abs(guess) if abs(guess) > 0 else 1.0
        return size * factors * random.choice([1, 1, 1, -1], count)

    edge, inwards = (low, 1) if np.isfinite(low) else (high, -1)
    distance = inwards * (guess - edge)
    distance = distance if distance > 0 else min(1.0, high - low)
    around = edge + inwards * factors * distance
    if np.isinf(high - low):
        return around
    shares = (random.permutation(count) + random.random(count)) / count
    even = low + (high - low) * shares
    # A range such as 0 to 1, or 0.1 to 1000, often hides a small value.
    is_wide = 0 <= low < high / 20
    is_even = (around <= low) | (around >= high) | (random.random(count) > 0.7 * is_wide)
    return np.where(is_even, even, around)
