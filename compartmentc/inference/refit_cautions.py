"""What a set of refits cannot be trusted for, in plain words."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from compartmentc.diagnostics import Diagnostic, fail, listing
from compartmentc.inference.refitting import Refitted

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
