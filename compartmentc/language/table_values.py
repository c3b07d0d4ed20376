"""table(...): numbers from a file, matched to labels and never to positions."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from compartmentc.diagnostics import listing
from compartmentc.language.context import Context
from compartmentc.language.data_files import Request, first_repeat, read_request
from compartmentc.language.scope import Scope
from compartmentc.language.syntax import Node
from compartmentc.model.expressions import Each, Loop, Values


def read_table_values(
    context: Context, scope: Scope, call: Node, constant: Callable[[Context, Node], float]
) -> Values:
    if scope.axes is None:
        hint = "Name it first, as in 'param C[age, age] = table(...)', and use that name here."
        raise context.error("E240", "a table cannot be read in this kind of line", call, hint)

    request = read_request(context, call)
    dimensions = [loop.dimension for loop in scope.axes]
    numbers = _numbers(request, scope.axes, dimensions)

    if "missing" in request.options:
        numbers[np.isnan(numbers)] = constant(context, request.options["missing"])
    elif len(gaps := np.flatnonzero(np.isnan(numbers))):
        which = request.spell(gaps[0], dimensions) or "this name"
        others = f" and {len(gaps) - 1} more" if len(gaps) > 1 else ""
        hint = "Add it to the file, or fill what is missing: table(..., missing=0)."
        raise request.error("E242", f"there is no value for {which}{others}", hint)

    numbers = numbers.reshape(context.shape(dimensions))
    numbers.flags.writeable = False
    if not scope.scenario:
        request.record(scope.owner, numbers)
    return Values(numbers, tuple(Each(loop.variable) for loop in scope.axes), request.file)


def _numbers(request: Request, loops: Sequence[Loop], dimensions: list[str]) -> np.ndarray:
    """One number for each element, and NaN where the file has none."""
    keys = request.key_columns(loops)
    if keys is not None:
        return _long(request, keys, dimensions)
    if len(dimensions) == 1:
        return _one_dimension(request, dimensions[0])
    if len(dimensions) == 2 and request.column is None:
        first, second = dimensions
        # Two dimensions can share labels, so a header that names one says which way round they are.
        if first != second and request.table.find(second) is not None:
            return _matrix(request, second, first).T.flatten()
        return _matrix(request, first, second).ravel()
    example = ", ".join(f'"column{n + 1}"' for n in range(len(dimensions)))
    hint = f"Name them in the order of the subscripts: keys=[{example}]."
    raise request.error("E240", "it is not clear which columns hold the labels", hint)


def _long(request: Request, keys: list[str], dimensions: list[str]) -> np.ndarray:
    table = request.table
    elements = _distinct_elements(request, keys, dimensions)
    others = [header for header in table.columns if header not in keys and header]
    if request.column is None and len(others) > 1:
        others = [header for header in others if not _is_text(request, header)]
    if request.column is None and len(others) != 1:
        hint = f"Name it after the file. The columns are {listing(table.columns)}."
        raise request.error("E240", "it is not clear which column holds the values", hint)

    numbers = np.full(math.prod(request.context.shape(dimensions)), np.nan)
    numbers[elements] = table.numbers(others[0] if request.column is None else request.column)
    return numbers


def _one_dimension(request: Request, dimension: str) -> np.ndarray:
    table = request.table
    if (
        len(table) == 1
        and request.column is None
        and _are_labels(request, table.columns, dimension)
    ):
        return _across(request, table.columns, dimension)[0]

    # An unnamed column comes last, since it often holds row numbers.
    columns = sorted(
        (each for each in table.columns if each != request.column), key=lambda c: not c
    )
    if not columns or (len(columns) == 1 and request.column is None):
        hint = f"Values are matched by label, so add a column with the labels of {dimension}."
        raise request.error("E240", "there is no column of labels", hint)
    matching = (each for each in columns if _are_labels(request, table.labels(each), dimension))
    return _long(request, [next(matching, columns[0])], [dimension])


def _matrix(request: Request, down: str, across: str) -> np.ndarray:
    table, context = request.table, request.context
    others = [each for each in table.columns if request.position(across, each) is None]
    named_first = sorted(others, key=lambda header: not header)
    matching = (each for each in named_first if _are_labels(request, table.labels(each), down))
    key = next(matching, table.columns[0])
    remarks = {each for each in others if _is_text(request, each)}
    headers = [each for each in table.columns if each != key and each not in remarks]
    if set(headers) <= set(others):
        hint = (
            f"A matrix has the labels of {down} in its first column and those of {across} in its "
            'header. For a row per pair, name the columns: keys=["from", "to"].'
        )
        raise request.error("E241", f"the header has no labels of {across}", hint)

    numbers = np.full(context.shape([down, across]), np.nan)
    numbers[_distinct_elements(request, [key], [down])] = _across(request, headers, across)
    return numbers


def _across(request: Request, headers: Sequence[str], dimension: str) -> np.ndarray:
    """The columns that labels head, put in the order of the labels."""
    context = request.context
    numbers = np.full((len(request.table), *context.shape([dimension])), np.nan)
    seen = set()
    for header in headers:
        position = request.position(dimension, header)
        if position is None:
            raise request.unknown_label(header, dimension, None)
        if position in seen:
            raise request.error("E243", f"'{header}' heads two columns", "Keep one of them.")
        seen.add(position)
        numbers[:, position] = request.table.numbers(header)
    return numbers


def _are_labels(request: Request, texts: Sequence[str], dimension: str) -> bool:
    return all(request.position(dimension, text) is not None for text in texts)


def _is_text(request: Request, header: str) -> bool:
    """Such as a column of remarks. A digit anywhere in a cell could be a value, badly written."""
    return not any(letter.isdigit() for cell in request.table.labels(header) for letter in cell)


def _distinct_elements(request: Request, keys: list[str], dimensions: list[str]) -> np.ndarray:
    elements = request.elements(keys, dimensions)
    if (row := first_repeat(elements)) is not None:
        which = request.spell(elements[row], dimensions) or "a name without subscripts"
        hint = "Keep one row for each, adding them up first if that is what they mean."
        place = request.table.place(row)
        raise request.error("E243", f"there is more than one row for {which}", hint, place)
    return elements
