"""The next-generation matrix and the elasticities, for a person to read."""

import math
from collections.abc import Mapping

import numpy as np

from compartmentc.r0.linearisation import LabelledMatrix

_MOST_COLUMNS = 12
_MOST_ELEMENTS = 12


def matrix_lines(matrix: LabelledMatrix) -> list[str]:
    labels, entries = matrix.labels, matrix.entries
    shown = labels[:_MOST_COLUMNS]
    rows = [["", *shown]]
    rows += [[name, *map(_number, entries[at, : len(shown)])] for at, name in enumerate(shown)]
    lines = ["Next-generation matrix: new cases in each row, from one new case in each column"]
    if not np.isnan(entries).all():
        lines += _aligned(rows)
    for row, formulas in zip(labels, matrix.formulas or (), strict=False):
        pairs = zip(labels, formulas, strict=True)
        lines += [f"  in {row} from {column}: {text}" for column, text in pairs if text != "0"]
    if len(shown) < len(labels):
        lines.append(f"This is a corner of {len(labels)} rows. For all of it, add -o FILE.csv.")
    return lines


def elasticity_lines(elasticities: Mapping[str, float]) -> list[str]:
    """The largest first, each stratified parameter followed by its largest elements."""
    rows, idle, is_cut = [], [], False
    for name, elements in by_size(elasticities).items():
        if elasticities[name] == 0 and not elements:
            idle.append(name)
            continue
        rows.append([name, _number(elasticities[name])])
        rows += [[f"  {each}", _number(elasticities[each])] for each in elements[:_MOST_ELEMENTS]]
        is_cut |= len(elements) > _MOST_ELEMENTS

    lines = ["Elasticities: the % change in R0 for a 1% rise in each parameter", *_aligned(rows)]
    if idle:
        lines.append(f"The elasticity is 0 for {', '.join(idle)}.")
    if is_cut:
        lines.append("Only the largest elements are shown. For all of them, add -o FILE.csv.")
    return lines


def by_size(elasticities: Mapping[str, float]) -> dict[str, list[str]]:
    """Each parameter with its elements that are not 0. Ties keep the order of the file."""
    names = sorted(elasticities, key=lambda x: -round(abs(np.nan_to_num(elasticities[x])), 6))
    found: dict[str, list[str]] = {name: [] for name in names if "[" not in name}
    for name in names:
        if "[" in name and elasticities[name] != 0:
            found[name.partition("[")[0]].append(name)
    return found


def _number(value: float) -> str:
    return "undefined" if math.isnan(value) else f"{value:.6g}"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in rows
    ]
