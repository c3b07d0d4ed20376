"""Read a table from JSON: a list of records, a record a line, or a list for each column."""

import json
import re
from collections.abc import Iterator
from typing import Any

from compartmentc.diagnostics import InputError, Place, refuse
from compartmentc.tables.cells import to_cell
from compartmentc.tables.grid import TableBody, TableSource, check_cell_count

_COMMENTS = re.compile(r"(?m)^(//|```).*")
_OPENING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{\]"]|[-\d.,\s]+\]?\s*$))')
_HINT = 'Give a list of records, as in [{"date": "2020-03-02", "cases": 4}], or save it as CSV.'


def is_json(text: str) -> bool:
    return bool(_OPENING.match(_COMMENTS.sub("", text[:5000])))


def read_json(text: str, name: str) -> TableBody:
    """Records are counted from 1, in place of lines."""
    try:
        records = [dict(_fields(record)) for record in _records(_documents(text))]
    except json.JSONDecodeError as error:
        message = f"this is not valid JSON: {error.msg.lower()}"
        raise refuse("E404", message, Place(name, error.lineno), _HINT) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        records = []

    headers = tuple(dict.fromkeys(key for record in records for key in record))
    if not headers:
        raise refuse("E404", f"'{name}' is JSON, but not one table", Place(name), _HINT)
    check_cell_count(len(headers) * len(records), name)
    cells = [[to_cell(record.get(key)) for record in records] for key in headers]
    lines = range(1, len(records) + 1)
    return TableBody(TableSource(name), tuple(map(str.strip, headers)), 0, cells, lines)


def _documents(text: str) -> Any:
    decoder, documents = json.JSONDecoder(object_pairs_hook=_unique_fields), []
    text, non_space, end = _COMMENTS.sub("", text), re.compile(r"\S"), 0
    while start := non_space.search(text, end):
        document, end = decoder.raw_decode(text, start.start())
        documents.append(document)
    return documents[0] if len(documents) == 1 else documents


def _unique_fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(fields := dict(pairs)) < len(pairs):
        raise refuse("E404", "a record of this JSON has the same field twice", hint=_HINT)
    return fields


def _records(content: Any) -> list[dict[str, Any]]:
    """There are none unless the content is one table."""
    if isinstance(content, list):
        return content if all(isinstance(record, dict) for record in content) else []
    if inner := [x for x in content.values() if isinstance(x, list) and _records(x)]:
        return inner[0] if len(inner) == 1 else []
    columns = list(content.values())
    if all(isinstance(x, list) and not any(isinstance(y, list) for y in x) for x in columns):
        return [dict(zip(content, row, strict=True)) for row in zip(*columns, strict=True)]
    return []


def _fields(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
