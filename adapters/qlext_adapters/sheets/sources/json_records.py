"""The rows of a JSON document: its records, however deep they lie, with what the objects around them say."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.contract_codes import contract_of
from qlext_adapters.sheets.cells.dates import is_date
from qlext_adapters.sheets.cells.entries import Row
from qlext_adapters.sheets.cells.headings import CALL, QUOTE_TERMS, meaning_of, side_named
from qlext_adapters.sheets.cells.numbers import is_number
from qlext_adapters.sheets.sources.workbooks import rows_of, spell

_MOST_TITLES = 60  # The header must still be among the first rows.

Columns = Mapping[str, str | None]


class _Record(NamedTuple):
    """An object with no records inside it. ``path`` leaves out the keys that are data, such as "calls" or a date."""

    path: tuple[str, ...]
    own: dict[str, Any]
    around: dict[str, Any]


def json_rows(text: str, columns: Columns) -> Iterator[Row] | None:
    """Return the rows of a JSON document, or of JSON Lines; or None if the text is neither."""
    text = text.strip()
    if not text.startswith(("{", "[")):
        return None
    try:
        return rows_of([spell(cell) for cell in row] for row in _table(_parsed(text), columns))
    except json.JSONDecodeError as error:
        if text[1:].lstrip().startswith(('"', "{", "[")):
            raise Error(f"line {error.lineno} is not valid JSON: {error.msg}") from error
        return None  # It is a title in brackets.
    except (RecursionError, ValueError) as error:
        raise Error(f"cannot read this JSON: {error}") from error


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.splitlines() if line.strip()]


def _table(document: Any, columns: Columns) -> list[list[Any]]:
    """Return the titles, the header and the records of the likeliest list."""
    if _is_list_of(document, list):
        return document
    lists: dict[tuple[str, ...], list[_Record]] = defaultdict(list)
    for record in _records(document, (), {}):
        lists[record.path].append(record)

    def term(name: str) -> str | None:
        return meaning.term if (meaning := meaning_of(name, columns)) else None

    def merit(records: list[_Record]) -> tuple[bool, int]:
        terms = {term(name) for name in (*records[0].own, *records[0].around)}
        return bool(terms & set(QUOTE_TERMS) and terms & {"strike", "contract"}), len(records)

    records = max(lists.values(), key=merit, default=[])
    own = dict.fromkeys(name for record in records for name in record.own)
    around = dict.fromkeys(name for record in records for name in record.around if name not in own)
    # A "bid" or a "last" outside the records is the underlying's, as it is in a title.
    shared = [name for name in around if term(name) not in (None, "contract", *QUOTE_TERMS, *map(term, own))]
    shared += [name for name in ("contract",) if name in around]
    titles = [[name, records[0].around.get(name)] for name in around if name not in shared][:_MOST_TITLES]
    rows = [[*map(record.own.get, own), *map(record.around.get, shared)] for record in records]
    return [*titles, [*own, *shared], *rows]


def _records(node: Any, path: tuple[str, ...], around: dict[str, Any]) -> Iterator[_Record]:
    node = _as_records(node)
    if isinstance(node, list):
        for item in node:
            yield from _records(item, path, around)
    elif isinstance(node, dict):
        inner = {key: value for key, value in node.items() if _holds_records(value) or _is_keyed(key, value)}
        own = _flattened({key: value for key, value in node.items() if key not in inner})
        if not inner:
            yield _Record(path, own, around)
        for key, value in inner.items():
            said = _said_by(key)
            yield from _records(value, path if said or is_number(key) else (*path, key), around | own | said)


def _as_records(node: Any) -> Any:
    """Return the records of a table that is stored by columns, or as headings and rows; or else the node."""
    if not isinstance(node, dict):
        return node
    lists = {key: value for key, value in node.items() if _is_list_of(value, str | float | int | None)}
    rest = {key: value for key, value in node.items() if key not in lists}
    for rows in (value for value in rest.values() if _is_list_of(value, list)):
        for headings in (each for each in lists.values() if _is_list_of(each, str) and len(each) == len(rows[0])):
            return rest | {"rows": [dict(zip(headings, row, strict=False)) for row in rows]}
    if len(lists) > 2 and len(set(map(len, lists.values()))) == 1:
        return rest | {"rows": [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]}
    first: Any = next(iter(node.values()), None)
    by_number = isinstance(first, dict) and first and all(map(str.isdecimal, first)) and not _holds_records(first)
    if by_number and all(isinstance(each, dict) and each.keys() == first.keys() for each in node.values()):
        return [{heading: column[number] for heading, column in node.items()} for number in first]
    return node


def _is_list_of(node: Any, kind: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(item, kind) for item in node)


def _is_keyed(key: str, value: Any) -> bool:
    """Tell whether an object is a record under its number, date, strike or code."""
    return isinstance(value, dict) and (is_number(key) or bool(_said_by(key).keys() - {"type"}))


def _holds_records(node: Any) -> bool:
    if isinstance(node, dict) and any(_is_keyed(key, value) or _holds_records(value) for key, value in node.items()):
        return True
    return _is_list_of(node, dict) or (isinstance(node, dict) and _as_records(node) is not node)


def _said_by(key: str) -> dict[str, str]:
    """Return the term that a key states of all below it. A whole number may only be a position."""
    if side := side_named(key):
        return {"type": "call" if side == CALL else "put"}
    if is_number(key) and len(key.partition(".")[0]) < 8:
        return {"strike": key} if not key.isdecimal() else {}
    if is_date(day := key.partition(":")[0] if key.count(":") == 1 else key):
        return {"expiry": day}
    return {"contract": key} if contract_of(key) else {}


def _flattened(node: dict[str, Any]) -> dict[str, Any]:
    """Return the plain values. One in an inner object keeps that object's name if it matters, as "call" does."""
    plain = {key: value for key, value in node.items() if not isinstance(value, dict | list)}
    for outer, value in node.items():
        for name, each in (_flattened(value) if isinstance(value, dict) else {}).items():
            both = f"{outer} {name}"
            matters = name in plain or side_named(outer) or "underlying" in outer.casefold() or meaning_of(both, {})
            plain[both if matters else name] = each
    return plain
