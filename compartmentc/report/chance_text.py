"""The probabilities that stochastic runs give, and what to beware of in them."""

import math
from collections.abc import Mapping

import numpy as np

from compartmentc.analysis.conditions import Probability
from compartmentc.analysis.extinction import Watched
from compartmentc.diagnostics import Diagnostic
from compartmentc.report.aligned import aligned
from compartmentc.report.sheet import Sheet


def probabilities_sheet(shares: Mapping[str, Probability]) -> Sheet:
    numbers = np.array(list(shares.values()), dtype=float).reshape(-1, len(Probability._fields))
    counts = numbers[:, 4:].astype(int)
    headers = ["condition", "probability", *Probability._fields[1:]]
    return Sheet(headers, [list(shares), *numbers[:, :4].T, *counts.T])


def probabilities_text(shares: Mapping[str, Probability]) -> str:
    rows = []
    for text, share in shares.items():
        # Two digits of the error are all that mean anything.
        places = 1 - math.floor(math.log10((share.high - share.low) / 4))
        value, error, low, high = (f"{x:.{places}f}" for x in share[:4])
        rows.append((text, value, error, f"{low} to {high}"))
    columns = [list(column) for column in zip(*rows, strict=True)]
    return aligned(Sheet(["condition", "probability", "error", "95% interval"], [*columns]))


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
