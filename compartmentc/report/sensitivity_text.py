"""Which parameters matter, as a table and for a person to read."""

import math

import numpy as np

from compartmentc.analysis.uncertainty.designs import DESIGNS
from compartmentc.analysis.uncertainty.replicates import LEVEL
from compartmentc.analysis.uncertainty.sensitivity import Influences
from compartmentc.analysis.uncertainty.varied import Varied
from compartmentc.report.aligned import aligned
from compartmentc.report.sheet import Column, Sheet

TITLES = {"prcc": "rank correlation", "first_order": "first order", "total": "total"}
_MEANINGS = {
    "prcc": "Rank correlation: from -1 to 1, with the other parameters allowed for (PRCC).",
    "first_order": "First order: the share of the variance that the parameter explains alone.",
    "total": "Total: its share with all its interactions.",
}


def drawn_lines(varied: Varied) -> list[str]:
    return [f"  {name} ~ {belief}" for name, belief in varied.described().items()]


def named_arrays(found: Influences) -> dict[str, np.ndarray]:
    return {
        name + ending: array
        for name, estimate in found.estimates.items()
        for ending, array in zip(("", "_low", "_high"), estimate, strict=True)
    }


def by_importance(found: Influences, row: int) -> list[int]:
    """By the total index if there is one, and else by the size of the correlation."""
    keys = [-np.abs(np.nan_to_num(each.value[row])) for each in found.estimates.values()]
    return np.lexsort(keys).tolist()


def influences_sheet(found: Influences) -> Sheet:
    measures, names, arrays = found.study.measures, found.study.varied.names, named_arrays(found)
    keys = [measure for measure in measures for _ in names], list(names) * len(measures)
    numbers = (array.ravel() for array in arrays.values())
    return Sheet(["measure", "parameter", *arrays], [*keys, *numbers], keys=2)


def influences_text(found: Influences) -> str:
    study = found.study
    heading = f"{study.samples:,} samples from {DESIGNS[study.design]}"
    heading += f" ({found.losses.runs:,} runs), with seed {study.seed}"
    blocks = ["\n".join([heading, *drawn_lines(study.varied)])]
    for row, measure in enumerate(study.measures):
        order = by_importance(found, row)
        columns: list[Column] = [[f"  {study.varied.names[place]}" for place in order]]
        for estimate in found.estimates.values():
            columns.append([_cell(*(array[row, place] for array in estimate)) for place in order])
        headers = [measure, *(f" {TITLES[name]}" for name in found.estimates)]
        blocks.append(aligned(Sheet(headers, columns)))
    key = [_MEANINGS[name] for name in found.estimates]
    key.append(f"In brackets are {LEVEL:.0%} intervals for the error of sampling.")
    return "\n\n".join([*blocks, "\n".join(key)])


def _cell(value: float, low: float, high: float) -> str:
    if math.isnan(value):
        return " undefined"
    interval = "unknown" if math.isnan(low) else f"{low:z.3f} to {high:z.3f}"
    return f"{value: z.3f} ({interval})"
