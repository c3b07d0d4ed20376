"""The response and the matrix of regressors that a formula makes of a table."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, listing, refuse
from compartmentc.surveillance.regression.formula import MOST_COLUMNS, Formula, Term, Variable
from compartmentc.surveillance.regression.variables import (
    Category,
    category_of,
    gaps,
    is_category,
    numbers_of,
)
from compartmentc.tables import Table

INTERCEPT = "(intercept)"
_MOST_CELLS = 10_000_000


@dataclass(frozen=True, eq=False)
class Design:
    """`sources` holds, for each column of the matrix, the data columns that it is made of."""

    table: Table
    response_name: str
    response: np.ndarray
    offset: np.ndarray
    names: list[str]
    sources: list[frozenset[str]]
    matrix: np.ndarray
    has_intercept: bool
    references: dict[str, str]
    dropped: list[int]
    warnings: tuple[Diagnostic, ...]

    def lines(self) -> np.ndarray:
        return np.array([self.table.place(row).line for row in range(len(self.table))])


def build_design(table: Table, formula: Formula, drop_missing: bool) -> Design:
    response = _as_in(table, formula.response)
    offsets = [_as_in(table, each) for each in formula.offsets]
    terms = [tuple(_as_in(table, each) for each in term) for term in formula.terms]
    variables = list(dict.fromkeys(each for term in terms for each in term))
    if response.column in {each.column for each in variables + offsets}:
        raise refuse("E970", f"'{response.column}' is on both sides of the formula")
    if not terms and not formula.has_intercept:
        raise refuse("E970", "the formula leaves nothing to estimate")

    categorical = [each for each in variables if is_category(table, each)]
    used = [response, *variables, *offsets]
    table, dropped, found = _complete_rows(table, used, categorical, drop_missing)
    categories = {each: category_of(table, each) for each in categorical}
    codings = _codings(terms, categories, formula.has_intercept)
    _check_size(len(table), formula.has_intercept, codings)

    numbers = {each: numbers_of(table, each) for each in variables if each not in categories}
    names = [INTERCEPT] * formula.has_intercept
    columns, sources = [np.ones(len(table)) for _ in names], [frozenset[str]() for _ in names]
    for term, coding in zip(terms, codings, strict=True):
        for codes in product(*coding):
            parts, column = [], np.ones(len(table))
            for each, code in zip(term, codes, strict=True):
                category = categories.get(each)
                parts.append(f"{each}[{category.levels[code]}]" if category else str(each))
                with np.errstate(all="ignore"):
                    column = column * (category.codes == code if category else numbers[each])
            if not (abs(column) < 1e150).all():
                raise refuse("E972", f"{':'.join(parts)} is too large")
            names.append(":".join(parts))
            columns.append(column)
            sources.append(frozenset(each.column for each in term))

    references = {
        each.column: categories[each].levels[0]
        for term, coding in zip(terms, codings, strict=True)
        for each, codes in zip(term, coding, strict=True)
        if codes.start
    }
    return Design(
        table,
        str(response),
        numbers_of(table, response),
        sum((numbers_of(table, each) for each in offsets), np.zeros(len(table))),
        names,
        sources,
        np.column_stack(columns),
        formula.has_intercept,
        references,
        dropped,
        found,
    )


def _as_in(table: Table, variable: Variable) -> Variable:
    """The variable under the table's own spelling of its column."""
    inner = variable.inner and _as_in(table, variable.inner)
    return replace(variable, column=table.column(variable.column), inner=inner)


def _complete_rows(
    table: Table, used: list[Variable], categorical: list[Variable], drop_missing: bool
) -> tuple[Table, list[int], tuple[Diagnostic, ...]]:
    missing = [(each.column, gaps(table, each.column, each in categorical)) for each in used]
    is_lacking = np.any([rows for _, rows in missing], axis=0)
    if not is_lacking.any():
        return table, [], ()

    rows = np.flatnonzero(is_lacking).tolist()
    lines = [table.place(row).line for row in rows]
    columns = listing(dict.fromkeys(f"'{column}'" for column, rows in missing if rows.any()))
    said = f"{len(rows)} of {len(table)} rows (line{'s' * (len(rows) > 1)} {listing(lines)})"
    if not drop_missing or is_lacking.all():
        hint = "" if drop_missing else "Fill them in, or leave these rows out with --drop-missing."
        raise refuse("E973", f"{said} lack {columns}", table.place(rows[0]), hint)
    warning = Diagnostic("W974", f"left out {said}, which lack {columns}", Place(table.name))
    return table.select(np.flatnonzero(~is_lacking).tolist()), lines, (warning,)


def _codings(
    terms: list[Term], categories: dict[Variable, Category], has_intercept: bool
) -> list[list[range]]:
    """The levels that get a column. The reference has none if a lower term stands for it."""

    def key(term: Term) -> frozenset[tuple[str, bool]]:
        return frozenset((str(each), each in categories) for each in term)

    present = {key(())} if has_intercept else set()
    codings = []
    for term in terms:
        codings.append(
            [
                range(key(term) - key((each,)) in present, len(categories[each].levels))
                if each in categories
                else range(1)
                for each in term
            ]
        )
        present.add(key(term))
        if len(term) == 1 and term[0] in categories:
            # All the levels of a category add up to an intercept.
            present.add(key(()))
    return codings


def _check_size(rows: int, has_intercept: bool, codings: list[list[range]]) -> None:
    count = has_intercept + sum(math.prod(map(len, coding)) for coding in codings)
    if count > MOST_COLUMNS or count * rows > _MOST_CELLS:
        hint = f"The limits are {MOST_COLUMNS} coefficients, and {_MOST_CELLS:,} rows times those."
        raise refuse("E975", f"{count} coefficients from {rows} rows are too many", hint=hint)
    if rows <= count:
        hint = "There must be more rows than coefficients. Each level of a category takes one."
        raise refuse("E975", f"{rows} rows are too few for {count} coefficients", hint=hint)
