"""Sheets with one strike a row: lists of quotes, and chains with calls and puts side by side."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from qlext_adapters.sheets.cells.contract_codes import Contract, contract_of, type_of
from qlext_adapters.sheets.cells.dates import is_plain_date
from qlext_adapters.sheets.cells.entries import Column, Row, Table
from qlext_adapters.sheets.cells.headings import CALL, NAMED, PRICE_TERMS, PUT, QUOTE_TERMS, Meaning, key, side_named
from qlext_adapters.sheets.layout import below_header
from qlext_adapters.sheets.layout.grid import Grid
from qlext_adapters.sheets.layout.titles import lone_date, read_titles
from qlext_adapters.sheets.request import Questions, Request
from qlext_adapters.sheets.skipped import Skipped

CODES = "codes"  # It starts the name of each column that may tell calls from puts by codes of its own.

_SIDED_TERMS = (*QUOTE_TERMS, "type", "contract")
_NEEDED_BESIDE_VOLATILITIES = ("referenceDate", "spot", "underlyingPrice", "expiry", "strike", "rate", "dividendYield")
_NAME_OF_SIDE = {CALL: "call", PUT: "put", 0: ""}
_STRIKE_WITH_TYPE = re.compile(r"(.*\d) ?(c|p|ce|pe)", re.IGNORECASE)


def read_list(grid: Grid, request: Request, questions: Questions) -> Table:
    """Return an entry for each row; or two, if calls and puts stand side by side."""
    header = grid.header
    header_row, titles = grid.rows[header.start].number, grid.rows[: header.start]
    rows, remarks = below_header.split_body(grid)
    meanings = below_header.meanings_of(header.headings, rows, request.columns, header_row)
    meanings, assumed = _with_sides(meanings, header.headings, titles[-1:] + grid.rows[header.start : header.end])
    meanings = below_header.without_hidden_twins(_without_unsided_rivals(meanings), grid)

    sides = sorted({meaning.side for meaning in meanings.values()} - {0}, reverse=True) or [0]
    positions: dict[int, dict[str, int]] = {}
    for side in sides:
        own = {position: meaning for position, meaning in meanings.items() if meaning.side in (side, 0)}
        positions[side] = below_header.positions_of(own, rows, header.headings, header_row, questions)
    read = {position for each in positions.values() for position in each.values()}
    # A row may stop short of columns that are of no more than occasional use.
    needed = [position for position in read if meanings[position].term in ("volatility", *_NEEDED_BESIDE_VOLATILITIES)]
    last_position = max(needed if _has(meanings, "volatility") else read, default=0)
    if ragged := {row for row in rows if below_header.is_ragged(row, grid, last_position)}:
        rows, remarks = [row for row in rows if row not in ragged], sorted([*remarks, *ragged])

    columns = {}
    for term in dict.fromkeys(term for each in positions.values() for term in each):
        parts = [
            below_header.column_at(rows, at[term], header.captions[at[term]]) if term in at else _blank(rows, term)
            for at in positions.values()
        ]
        columns[term] = _interleaved(parts)
    numbers = np.repeat(below_header.row_numbers(rows), len(sides))
    table = Table(header_row, header.headings, numbers, columns, Skipped(), sides_assumed=assumed)
    table.terms_at = {position: meanings[position].term for position in read}
    table.skipped.add("remark", below_header.row_numbers(remarks))
    sections = _sections(titles, remarks, rows)
    undated = [_without_date(row) if row.number in sections["expiry"] else row for row in titles + remarks]
    table.titles, table.unread = read_titles(undated)
    table.unread += below_header.unread_headings(header.headings, read, meanings, request.columns)
    if len(table):
        _add_contract_terms(table)
        if sides != [0]:
            _add_types(table, sides)
        for term, texts in sections.items():
            if term not in table and texts and min(texts) < table.rows[-1]:
                above = np.searchsorted(list(texts), table.rows)
                table.columns[term] = Column.of(["", *texts.values()], [0, *texts], term)[above]
        if "type" not in table:
            table.columns |= _coded_columns(rows, header.headings, read, request)
    return table


def _coded_columns(rows: list[Row], headings: list[str], read: set[int], request: Request) -> dict[str, Column]:
    left_out = {name.strip().casefold() for name, term in request.columns.items() if term is None}
    return {
        f"{CODES} {position}": below_header.column_at(rows, position, heading)
        for position, heading in enumerate(headings)
        if position not in read
        and heading.casefold() not in left_out
        and below_header.are_codes({row.at(position) for row in rows})
    }


def _has(meanings: dict[int, Meaning], term: str) -> bool:
    return any(meaning.term == term for meaning in meanings.values())


def _blank(rows: Sequence[Row], heading: str) -> Column:
    return Column.of([""] * len(rows), below_header.row_numbers(rows), heading)


def _interleaved(parts: list[Column]) -> Column:
    fields = ((part.texts, part.rows, part.headings, part.values) for part in parts)
    return Column(*(np.stack(field, axis=1).ravel() for field in zip(*fields, strict=True)))


def _with_sides(
    meanings: dict[int, Meaning], headings: list[str], banners: list[Row]
) -> tuple[dict[int, Meaning], bool]:
    """Return the meanings with the side of each column, and whether calls are on the left by custom alone."""
    meanings = _without_lone_sides(meanings, headings)
    unsided = [position for position, meaning in meanings.items() if not meaning.side]
    counts = Counter(key(headings[position]) for position in unsided)
    twins = [position for position in unsided if counts[key(headings[position])] == 2]
    quotes = [position for position in twins if meanings[position].term in QUOTE_TERMS]
    if not quotes:
        return meanings, False

    labels = _banner(banners)
    strikes = [position for position in unsided if meanings[position].term == "strike" and position not in twins]
    splits = [*strikes, *(position for position, _ in labels[1:])]
    if any(meanings[position].term in PRICE_TERMS for position in quotes):  # Prices will show which half is which.
        splits += [position for position in twins[1:] if key(headings[position]) == key(headings[twins[0]])]
    for split in splits:
        before = [key(headings[position]) for position in quotes if position < split]
        if len(set(before)) == len(before) == len(quotes) / 2:
            left = labels[0][1] if labels else CALL
            return {
                position: meaning._replace(side=left if position < split else -left)
                if position in twins or (meaning.term in _SIDED_TERMS and not meaning.side)
                else meaning
                for position, meaning in meanings.items()
            }, not labels
    return meanings, False


def _without_lone_sides(meanings: dict[int, Meaning], headings: list[str]) -> dict[int, Meaning]:
    """Return the meanings without the sides that mean nothing for want of the other side."""
    sides: dict[str, set[int]] = {}
    for meaning in filter(lambda meaning: meaning.side, meanings.values()):
        sides.setdefault("quote" if meaning.term in QUOTE_TERMS else meaning.term, set()).add(meaning.side)
    is_typed = _has(meanings, "type") or _has(meanings, "contract")

    def holds(position: int, term: str) -> bool:
        if len(sides.get("quote", ())) == 2:
            return term in QUOTE_TERMS or len(sides.get(term, ())) == 2
        # "Call bid" says the type if nothing else does. But with no "CBid" beside it, the P of "PBid" is for "price".
        return term in QUOTE_TERMS and bool(side_named(headings[position])) and not is_typed

    return {p: meaning if holds(p, meaning.term) else meaning._replace(side=0) for p, meaning in meanings.items()}


def _add_types(table: Table, sides: list[int]) -> None:
    """Give each entry the type of its side. Where the sides were a guess, each half's own types or codes decide."""
    if table.sides_assumed and "type" in table:
        types = np.array([type_of(text) for text in table.columns["type"].texts])
        if (types[::2] * types[1::2] < 0).all():
            table.sides_assumed = False
            return
    names = [_NAME_OF_SIDE[side] for side in sides] * (len(table) // len(sides))
    table.columns["type"] = Column.of(names, table.rows, "type")


def _banner(rows: list[Row]) -> list[tuple[int, int]]:
    """Return the position and side of the first "Calls" and the first "Puts" of a row that has both, in order."""
    for row in rows:
        first = {side_named(cell): position for position, cell in reversed(list(enumerate(row.cells)))}
        if CALL in first and PUT in first:
            return sorted((first[side], side) for side in (CALL, PUT))
    return []


def _without_unsided_rivals(meanings: dict[int, Meaning]) -> dict[int, Meaning]:
    """Return the meanings without prices of no side, if others have one. Such a bid and ask may be volatilities."""
    if not any(meaning.side for meaning in meanings.values()):
        return meanings
    unsided = {p: m for p, m in meanings.items() if not m.side and m.term in PRICE_TERMS}
    settled = _has(meanings, "volatility") or any(m.rank == NAMED for m in meanings.values() if m.side)
    if {"bid", "ask"} <= {m.term for m in unsided.values()} and not settled:
        return {p: m for p, m in meanings.items() if not m.side}  # What they are is asked later.
    return {p: m for p, m in meanings.items() if p not in unsided}


def _add_contract_terms(table: Table) -> None:
    """Take from contract codes, and from strikes such as 4500C, the terms that have no column."""
    if codes := table.columns.pop("contract", None):
        nothing = Contract("", "", "", "")
        contracts = {text: contract_of(text) or nothing for text in dict.fromkeys(codes.texts)}
        for index, term in enumerate(Contract._fields):
            name = {"underlying": "root", "strike": "codedStrike"}.get(term, term)
            if name not in table or (term == "expiry" and not any(map(is_plain_date, table.columns[term].distinct()))):
                texts = [contracts[text][index] for text in codes.texts]
                table.columns[name] = Column.of(texts, codes.rows, codes.heading)
    if (strikes := table.columns.get("strike")) and "type" not in table:
        found = {text: _STRIKE_WITH_TYPE.fullmatch(text) for text in strikes.distinct()}
        if found and all(found.values()) and key(strikes.heading) not in ("delta", "pillar"):
            for group, term in enumerate(("strike", "type"), 1):
                texts = [match[group] if (match := found.get(text)) else "" for text in strikes.texts]
                table.columns[term] = Column.of(texts, strikes.rows, strikes.heading)


def _sections(titles: list[Row], remarks: list[Row], rows: list[Row]) -> dict[str, dict[int, str]]:
    """Return by row the expiries and the types that head the quotes below them."""
    bare_dates = [row for row in remarks if rows and row.number < rows[-1].number and lone_date(_line(row))]
    # A lone date in a title is that of the quotes, unless more such follow and the first quotes would have none.
    if bare_dates and bare_dates[0].number > rows[0].number:
        bare_dates += [row for row in titles[-1:] if lone_date(_line(row))]
    expiries = {row.number: lone_date(_line(row)) for row in bare_dates}
    types = {}
    for row in titles + remarks:
        if stated := read_titles([row])[0].get("expiry"):
            expiries[row.number] = stated[0].text
        if side := side_named(_line(row)):
            types[row.number] = _NAME_OF_SIDE[side]
    return {"expiry": dict(sorted(expiries.items())), "type": types}


def _without_date(row: Row) -> Row:
    """Return a row that heads a block without its lone date, which is not the date of the quotes."""
    found = lone_date(_line(row))
    return Row(row.number, (_line(row).replace(found, "|"),)) if found else row


def _line(row: Row) -> str:
    return " ".join(filter(None, row.cells))
