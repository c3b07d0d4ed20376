"""A comparison as one wide table for a file, and as short ones for a person."""

import numpy as np

from compartmentc.analysis.policy.comparing import Compared
from compartmentc.analysis.policy.efficiency import DOMINATED, EFFICIENT, EQUIVALENT, EXTENDEDLY
from compartmentc.report.aligned import aligned
from compartmentc.report.sheet import Column, Sheet

_LINKS = {
    EFFICIENT: ", against ",
    DOMINATED: " by ",
    EXTENDEDLY: " by a mix of ",
    EQUIVALENT: " to ",
}


def comparison_sheet(compared: Compared) -> Sheet:
    names, found, options = compared.columns.names, compared.found, compared.options
    taken = {*names, compared.sweep and compared.sweep.name}

    def own(header: str) -> str:
        """The user's names stay as they are, so it is ours that give way."""
        return own(f"{header}_") if header in taken else header

    parts: list[tuple[str, Column]] = [(own("scenario"), [each.scenario_label for each in options])]
    if compared.sweep:
        parts.append((compared.sweep.name, np.array([x.value for x in options], dtype=float)))
    keys = len(parts)
    parts += zip(names, found.values.T, strict=True)
    parts += zip((f"{name} difference" for name in names), found.differences.T, strict=True)
    if compared.pricing:
        parts += [
            (own("ratio"), compared.ratios),
            (own("icer"), np.array([verdict.icer for verdict in compared.verdicts])),
            (own("status"), [verdict.status for verdict in compared.verdicts]),
            (own("versus"), [" and ".join(each) for each in versus_names(compared)]),
        ]
    headers, columns = zip(*parts, strict=True)
    return Sheet(headers, columns, keys, digits=7)


def versus_names(compared: Compared) -> list[list[str]]:
    return [[compared.options[x].name for x in verdict.versus] for verdict in compared.verdicts]


def comparison_text(compared: Compared) -> str:
    options, found = compared.options, compared.found
    everyone = list(range(len(options)))
    others = [place for place in everyone if options[place].reference != place]
    parts = [
        _side_by_side(compared, found.values, everyone),
        f"Difference from {options[0].scenario_label}\n"
        + _side_by_side(compared, found.differences, others),
    ]
    if compared.pricing:
        parts.append(_prices(compared))
    return "\n\n".join(parts)


def _side_by_side(compared: Compared, table: np.ndarray, places: list[int]) -> str:
    """Whichever are more, options or measures, run down the page."""
    options, names = [compared.options[x].name for x in places], list(compared.columns.names)
    if len(names) > len(compared.options):
        return aligned(Sheet(["", *options], [names, *table[places]], digits=7))
    return aligned(Sheet(["", *names], [options, *table[places].T], digits=7))


def _prices(compared: Compared) -> str:
    assert compared.pricing is not None
    options, verdicts = compared.options, compared.verdicts
    order = np.lexsort((compared.extra_costs, np.array([x.reference for x in options])))
    statuses = [
        verdict.status + (_LINKS[verdict.status] + " and ".join(names) if names else "")
        for verdict, names in zip(verdicts, versus_names(compared), strict=True)
    ]
    icers = np.array([verdict.icer for verdict in verdicts])
    numbers = compared.extra_costs, compared.effects, compared.ratios, icers
    cost = compared.columns.names[compared.pricing.cost]
    sheet = Sheet(
        ["", f"extra {cost}", compared.effect_label, "ratio", "ICER", ""],
        [
            [options[place].name for place in order],
            *(each[order] for each in numbers),
            [statuses[place] for place in order],
        ],
        digits=7,
        blank="-",
    )
    heading = (
        f"{cost} per {compared.effect_label}: the ratio is against {options[0].scenario_label}, "
        "the ICER against the next cheaper efficient option"
    )
    return f"{heading}\n{aligned(sheet)}"
