"""The design matrix of a formula and a table, with treatment contrasts for the categories."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from compartmentc.diagnostics import Diagnostic, Place, listing, refuse, suggest
from compartmentc.surveillance.regression.formula import (
    MAX_COLUMNS,
    RegressionFormula,
    Term,
    Variate,
)
from compartmentc.tables import Table
from compartmentc.tables.cells import is_missing, is_number

_FUNCTIONS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "exp": np.exp,
}
# Among numbers these mark a missing value, but in a category they are levels.
_AMBIGUOUS_MISSING = {"x", "-", "none"}
_MAX_VALUE = 1e100
_MAX_CELLS = 10_000_000


@dataclass(frozen=True, eq=False)
class _Category:
    """The first level is the reference."""

    levels: list[str]
    codes: np.ndarray


def _is_categorical(table: Table, variable: Variate) -> bool:
    if variable.function:
        return variable.function == "factor"
    present = [x for x in dict.fromkeys(table.labels(variable.column)) if not is_missing(x)]
    if any(map(is_number, present)):
        return False
    # 12%, <5 and dates must not pass for categories.
    if like_numbers := [label for label in present if re.match(r"\W*\d", label)]:
        message = f"'{variable.column}' holds values such as '{like_numbers[0]}'"
        hint = f"Write plain numbers, or factor({variable.column}) if these are categories."
        raise refuse("E971", message, Place(table.name), hint)
    return bool(present)


def _is_missing(table: Table, column: str, as_category: bool) -> np.ndarray:
    if not as_category:
        return np.isnan(table.numbers(column))
    labels = table.labels(column)
    return np.array([is_missing(x) and x.lower() not in _AMBIGUOUS_MISSING for x in labels])


def _evaluate(table: Table, variable: Variate) -> np.ndarray:
    if variable.inner is None:
        values = inner = table.numbers(variable.column)
    else:
        inner, number = _evaluate(table, variable.inner), float(variable.option or 0)
        with np.errstate(all="ignore"):
            is_power = variable.function == "^"
            values = inner**number if is_power else _FUNCTIONS[variable.function](inner + number)
    is_wrong = ~(abs(values) < _MAX_VALUE)
    if is_wrong.any():
        row, argument = int(np.argmax(is_wrong)), variable.inner or "it"
        message = f"{variable} is undefined or too large where {argument} is {inner[row]:g}"
        raise refuse("E972", message, table.place(row))
    return values


def _category(table: Table, variable: Variate) -> _Category:
    labels, column = table.labels(variable.column), variable.column
    if all(map(is_number, set(labels))):
        # 1 and 1.0 are one level.
        values = table.numbers(column)
        labels = [f"{value:.15g}" for value in values]
        levels = [f"{value:.15g}" for value in np.unique(values)]
    else:
        levels = sorted(set(labels), key=_natural_order)
    if not 2 <= len(levels) <= MAX_COLUMNS:
        message = f"a category needs 2 to {MAX_COLUMNS} levels, but '{column}' has {len(levels)}"
        raise refuse("E971", message, Place(table.name))

    spellings: dict[str, str] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", level).casefold().rstrip(".,;")
        other = spellings.setdefault(" ".join(plain.split()), level)
        # Single letters and genotypes, such as Aa and aa, do differ by case.
        if other != level and len(level) > 2:
            message = f"'{column}' holds both '{other}' and '{level}'"
            place = table.place(labels.index(level))
            raise refuse("E971", message, place, "Spell each level one way.")

    if reference := variable.option:
        if reference not in levels:
            hint = suggest(reference, levels, f"The levels are {listing(levels)}.")
            raise refuse("E971", f"'{column}' has no level '{reference}'", Place(table.name), hint)
        levels.sort(key=lambda level: level != reference)
    positions = {level: index for index, level in enumerate(levels)}
    return _Category(levels, np.array([positions[label] for label in labels]))


def _natural_order(label: str) -> tuple[str, str]:
    """5-14 comes before 15-24."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), label.casefold()), label


@dataclass(frozen=True, eq=False)
class DesignMatrix:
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
        """The line of each row in the file."""
        return np.array([self.table.place(row).line for row in range(len(self.table))])


def build_design(table: Table, formula: RegressionFormula, drop_missing: bool) -> DesignMatrix:
    response = _resolve_columns(table, formula.response)
    offsets = [_resolve_columns(table, variable) for variable in formula.offsets]
    terms = [tuple(_resolve_columns(table, x) for x in term) for term in formula.terms]
    variables = list(dict.fromkeys(variable for term in terms for variable in term))
    if response.column in {variable.column for variable in variables + offsets}:
        raise refuse("E970", f"'{response.column}' is on both sides of the formula")
    if not terms and not formula.has_intercept:
        raise refuse("E970", "the formula leaves nothing to estimate")

    categorical = [variable for variable in variables if _is_categorical(table, variable)]
    used = [response, *variables, *offsets]
    table, dropped, warnings = _complete_rows(table, used, categorical, drop_missing)
    categories = {variable: _category(table, variable) for variable in categorical}
    codings = _codings(terms, categories, formula.has_intercept)
    _check_size(len(table), formula.has_intercept, codings)

    numbers = {x: _evaluate(table, x) for x in variables if x not in categories}
    names = ["(intercept)"] * formula.has_intercept
    columns, sources = [np.ones(len(table)) for _ in names], [frozenset[str]() for _ in names]
    for term, coding in zip(terms, codings, strict=True):
        for codes in product(*coding):
            parts, column = [], np.ones(len(table))
            for variable, code in zip(term, codes, strict=True):
                category = categories.get(variable)
                parts.append(f"{variable}[{category.levels[code]}]" if category else str(variable))
                with np.errstate(all="ignore"):
                    column = column * (category.codes == code if category else numbers[variable])
            if not (abs(column) < 1e150).all():
                raise refuse("E972", f"{':'.join(parts)} is too large")
            names.append(":".join(parts))
            columns.append(column)
            sources.append(frozenset(variable.column for variable in term))

    references = {
        variable.column: categories[variable].levels[0]
        for term, coding in zip(terms, codings, strict=True)
        for variable, codes in zip(term, coding, strict=True)
        if codes.start
    }
    return DesignMatrix(
        table,
        str(response),
        _evaluate(table, response),
        sum((_evaluate(table, variable) for variable in offsets), np.zeros(len(table))),
        names,
        sources,
        np.column_stack(columns),
        formula.has_intercept,
        references,
        dropped,
        warnings,
    )


def _resolve_columns(table: Table, variable: Variate) -> Variate:
    """The variable under the table's own spelling of its column."""
    inner = variable.inner and _resolve_columns(table, variable.inner)
    return replace(variable, column=table.column(variable.column), inner=inner)


def _complete_rows(
    table: Table, used: list[Variate], categorical: list[Variate], drop_missing: bool
) -> tuple[Table, list[int], tuple[Diagnostic, ...]]:
    missing = [(x.column, _is_missing(table, x.column, x in categorical)) for x in used]
    is_incomplete = np.any([rows for _, rows in missing], axis=0)
    if not is_incomplete.any():
        return table, [], ()

    rows = np.flatnonzero(is_incomplete).tolist()
    lines = [table.place(row).line for row in rows]
    columns = listing(dict.fromkeys(f"'{column}'" for column, rows in missing if rows.any()))
    text = f"{len(rows)} of {len(table)} rows (line{'s' * (len(rows) > 1)} {listing(lines)})"
    if not drop_missing or is_incomplete.all():
        hint = "" if drop_missing else "Fill them in, or leave these rows out with --drop-missing."
        raise refuse("E973", f"{text} lack {columns}", table.place(rows[0]), hint)
    warning = Diagnostic("W974", f"left out {text}, which lack {columns}", Place(table.name))
    return table.select(np.flatnonzero(~is_incomplete).tolist()), lines, (warning,)


def _codings(
    terms: list[Term], categories: dict[Variate, _Category], has_intercept: bool
) -> list[list[range]]:
    """For each variable of each term, the levels that get a column.

    As in R, the reference level is dropped if the term without that variable is in the model.
    """

    def key(term: Term) -> frozenset[tuple[str, bool]]:
        return frozenset((str(variable), variable in categories) for variable in term)

    present = {key(())} if has_intercept else set()
    codings = []
    for term in terms:
        coding = [range(1)] * len(term)
        for index, variable in enumerate(term):
            if variable in categories:
                has_margin = key(term) - key((variable,)) in present
                coding[index] = range(has_margin, len(categories[variable].levels))
        codings.append(coding)
        present.add(key(term))
        if len(term) == 1 and term[0] in categories:
            # All the levels of a category add up to an intercept.
            present.add(key(()))
    return codings


def _check_size(rows: int, has_intercept: bool, codings: list[list[range]]) -> None:
    count = has_intercept + sum(math.prod(map(len, coding)) for coding in codings)
    if count > MAX_COLUMNS or count * rows > _MAX_CELLS:
        hint = f"The limits are {MAX_COLUMNS} coefficients, and {_MAX_CELLS:,} rows times those."
        raise refuse("E975", f"{count} coefficients from {rows} rows are too many", hint=hint)
    if rows <= count:
        hint = "There must be more rows than coefficients. Each level of a category takes one."
        raise refuse("E975", f"{rows} rows are too few for {count} coefficients", hint=hint)
