"""Matrices of volatilities: expiry against strike, moneyness or delta, either way round."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.axis_labels import Label, label_of
from qlext_adapters.sheets.cells.dates import is_date
from qlext_adapters.sheets.cells.entries import Column, Row, Table, is_missing
from qlext_adapters.sheets.cells.headings import QUOTE_TERMS, is_named, meaning_of
from qlext_adapters.sheets.cells.numbers import is_number, rough_value
from qlext_adapters.sheets.layout import below_header
from qlext_adapters.sheets.layout.grid import Grid
from qlext_adapters.sheets.layout.titles import read_titles
from qlext_adapters.sheets.request import Questions, Request
from qlext_adapters.sheets.skipped import Skipped

_TERMS_OF_CELLS = (*QUOTE_TERMS, "strike", "type", "contract")
_IN_PERCENT = re.compile(
    r"\b(?:vols?|volatility|volatilities|iv)\W*(?:in )?(?:%|percent)(?! ?of| ?money)", re.IGNORECASE
)
_MOST_DAYS = 1_000  # Plain numbers that all lie above this are strikes.
_ROUNDING_OF_STRIKES = 1e-3
# What a corner or a title says of the strikes, and the heading that says the same.
_STRIKE_AXES = {
    r"log.?moneyness.*(?:forward|fwd)|(?:ln|log) ?\(k ?/ ?f\)": "log moneyness forward",
    r"log.?moneyness|(?:ln|log) ?\(k": "log moneyness",
    r"(?:forward|fwd).?moneyness|moneyness.{0,12}(?:forward|fwd)|(?:%|percent) ?(?:of )?(?:the )?(?:forward|fwd|atmf)"
    r"|\b(?:k|strike) ?/ ?(?:f|forward|fwd)\b": "forward moneyness",
    r"moneyness|(?:%|percent) ?(?:of )?(?:the )?spot|\b(?:k|strike) ?/ ?(?:s0?|spot)\b"
    r"|strikes? ?\(?(?:in )?%": "moneyness",
    r"\bstrikes?\b|^k\b|\bk$": "strike",
    r"\bdeltas?\b": "delta",
}


class _Upright(NamedTuple):
    """A matrix with an expiry in each row. ``lines`` has each cell's row in the source."""

    headings: list[str]
    captions: list[str]
    labels: dict[int, Label]
    rows: list[Row]
    lines: np.ndarray
    strike_axis: str


def read_matrix(grid: Grid, request: Request, questions: Questions) -> Table:
    """Return an entry for each cell of the matrix."""
    header = grid.header
    header_row, titles = grid.rows[header.start].number, grid.rows[: header.start]
    labels = _labels(header.headings, request)
    rows, remarks = below_header.split_body(grid, max(labels))
    if 0 in labels and not any(row.at(i) for row in rows for i in range(len(header.headings)) if i not in labels):
        del labels[0]  # It is the corner, and the rest of the row is padding.
    if not rows:
        raise Error(f"there are no quotes below the header in row {header_row}")
    stub = _stub(header.headings, labels, rows, request)
    corner = header.headings[stub]
    lines = np.broadcast_to(below_header.row_numbers(rows)[:, None], (len(rows), len(header.headings)))
    matrix = _Upright(header.headings, header.captions, labels, rows, lines, _strike_axis(corner, titles))
    columns = dict(request.columns)
    if is_turned := _has_expiries_across(corner, labels, rows, stub, request):
        titles = titles + _beside_the_matrix(matrix, stub)
        matrix = _turned(matrix, stub, header_row, request)
        present = {heading.casefold() for heading in matrix.headings}
        columns = {name: term for name, term in columns.items() if name.strip().casefold() in present}
    else:
        matrix = _with_expiries_named(matrix, stub, request)

    meanings = below_header.meanings_of(matrix.headings, matrix.rows, columns, header_row)
    others = {i: m for i, m in meanings.items() if i not in matrix.labels and m.term not in _TERMS_OF_CELLS}
    positions = below_header.positions_of(others, matrix.rows, matrix.headings, header_row, questions)
    in_percent = any(map(_IN_PERCENT.search, [corner, *(cell for row in titles for cell in row.cells)]))
    table = _entries(matrix, positions, " (%)" * in_percent, header_row)
    table.terms_at = {position: label.term for position, label in labels.items()}
    table.terms_at |= {stub: "strike"} if is_turned else {position: term for term, position in positions.items()}
    table.skipped.add("remark", below_header.row_numbers(remarks))
    table.titles, table.unread = read_titles(titles + remarks)
    read = {*matrix.labels, *positions.values()}
    table.unread += below_header.unread_headings(matrix.headings, read, meanings, columns)
    table.unread += [  # A heading with a figure in it may be a strike or a delta that is not understood.
        heading
        for position, heading in enumerate(matrix.headings)
        if position not in read and re.search(r"\d", heading) and not is_named(heading, columns)
    ]
    return table


def _turned(matrix: _Upright, stub: int, header_row: int, request: Request) -> _Upright:
    """Turn over a matrix with its expiries across. Rows such as "Forward" become columns."""
    terms = {label.term for label in matrix.labels.values()}
    if len(terms) > 1:
        raise Error(f"row {header_row}: a matrix with bids and asks must have its expiries down the side")
    first = min(matrix.labels)
    names = [row.at(stub) or ("expiry date" if is_date(row.at(first)) else "") for row in matrix.rows]
    if not all(names):
        raise Error(f"row {matrix.rows[names.index('')].number} of the matrix has no strike, moneyness or delta")
    headings, term = ["expiry", *names], terms.pop()
    rows = [Row(header_row, (label.text, *(row.at(i) for row in matrix.rows))) for i, label in matrix.labels.items()]
    labels = {
        i: label if term == "volatility" else label._replace(term=term)
        for i, label in _labels(headings, request).items()
    }
    lines = np.broadcast_to([header_row, *below_header.row_numbers(matrix.rows)], (len(rows), len(headings)))
    captions = [_axis_names(matrix.headings[stub])[1] or "expiry", *names]
    return _Upright(headings, captions, labels, rows, lines, matrix.strike_axis)


def _beside_the_matrix(matrix: _Upright, stub: int) -> list[Row]:
    """Return as titles what other columns, such as "Spot", state beside a matrix with its expiries across."""
    others = [i for i, heading in enumerate(matrix.headings) if heading and i != stub and i not in matrix.labels]
    pairs = {(matrix.headings[i], row.at(i)): row.number for i in others for row in matrix.rows if row.at(i)}
    return [Row(number, pair) for pair, number in pairs.items()]


def _with_expiries_named(matrix: _Upright, stub: int, request: Request) -> _Upright:
    """Give the column of expiries a heading that says so, and take the strikes from a second header row."""
    headings, captions = list(matrix.headings), list(matrix.captions)
    if not any((meaning := meaning_of(each, request.columns)) and meaning.term == "expiry" for each in headings):
        headings[stub], captions[stub] = "expiry", _axis_names(headings[stub])[0] or "expiry"
    matrix = matrix._replace(headings=headings, captions=captions)
    if is_missing(matrix.rows[0].at(stub)) and (strikes := _strikes_below(matrix.labels, matrix.rows[0])):
        matrix = matrix._replace(labels=strikes, rows=matrix.rows[1:], lines=matrix.lines[1:], strike_axis="strike")
    for row in matrix.rows:
        if not any(cell for i, cell in enumerate(row.cells) if i not in matrix.labels):
            raise Error(f"row {row.number} of the matrix has no expiry; if it heads another table, read that by itself")
    return matrix


def _labels(headings: list[str], request: Request) -> dict[int, Label]:
    found = {i: label_of(heading) for i, heading in enumerate(headings) if not is_named(heading, request.columns)}
    labels = {position: label for position, label in found.items() if label}
    if 0 in labels and (len(labels) == len(headings) or labels[0].kind != labels[max(labels)].kind):
        del labels[0]  # It is the corner, which may hold the date or the spot.
    return labels


def _stub(headings: list[str], labels: dict[int, Label], rows: list[Row], request: Request) -> int:
    """Return the position of the column that labels the rows."""
    others = [i for i in range(len(headings)) if i not in labels]
    meanings = {i: meaning for i in others if (meaning := meaning_of(headings[i], request.columns))}
    if axes := [i for i, meaning in meanings.items() if meaning.term in ("expiry", "strike")]:
        return min(axes, key=lambda i: meanings[i].rank)
    labelled = [i for i in others if any(label_of(row.at(i)) for row in rows)]
    return min(labelled or others, key=lambda i: (i in meanings, i > min(labels), abs(i - min(labels))))


def _axis_names(corner: str) -> tuple[str, str]:
    """Return what a corner such as "Tenor / Moneyness" calls the rows and the columns."""
    down, across, *_ = [*re.split(r"\s*(?:\\|/(?!\s*[SF]0?\b)| vs\.? )\s*", corner), ""]
    return down, across


def _strike_axis(corner: str, titles: list[Row]) -> str:
    """Return a heading for the strikes, from the corner or the titles."""
    texts = [corner, *(cell for row in titles for cell in row.cells)]
    matches = (name for pattern, name in _STRIKE_AXES.items() if any(re.search(pattern, t.casefold()) for t in texts))
    return next(matches, "")


def _has_expiries_across(corner: str, labels: dict[int, Label], rows: list[Row], stub: int, request: Request) -> bool:
    across = list(labels.values())
    side = [label for row in rows if (label := label_of(row.at(stub)))]
    if not side:
        return False
    for axis, answer in ((across, True), (side, False)):
        if any(label.kind == "expiry" for label in axis):
            return answer
    for axis, answer in ((across, False), (side, True)):
        if any(label.kind == "pillar" or "%" in label.text for label in axis):
            return answer
    meaning = meaning_of(corner, request.columns) or meaning_of(_axis_names(corner)[0], {})
    if meaning and meaning.term in ("expiry", "strike"):
        return meaning.term == "strike"
    values = [[rough_value(label.text) for label in axis] for axis in (side, across)]
    are_strikes = [_can_only_be_strikes(axis, other, request.spot) for axis, other in (values, values[::-1])]
    if sum(are_strikes) != 1:
        raise Error(
            f"row {rows[0].number}: both axes of the matrix are plain numbers; say what its rows are with"
            f" columns={{{corner!r}: 'expiry'}} or columns={{{corner!r}: 'strike'}}"
        )
    return are_strikes[0]


def _can_only_be_strikes(axis: list[float], other: list[float], spot: float | None) -> bool:
    """Tell whether an axis is too large for days, or lies about the spot while the other is no moneyness."""
    is_moneyness = any(centre / 3 < min(other) <= centre <= max(other) < 2 * centre for centre in (1, 100))
    return min(axis) > _MOST_DAYS or (spot is not None and min(axis) <= spot <= max(axis) and not is_moneyness)


def _strikes_below(labels: dict[int, Label], row: Row) -> dict[int, Label] | None:
    """Return the labels of a second header row, if it gives the strike for each moneyness."""
    if not all(is_number(row.at(i)) and rough_value(label.text) > 0 for i, label in labels.items()):
        return None
    ratios = np.array([rough_value(row.at(i)) / rough_value(label.text) for i, label in labels.items()])
    if np.ptp(ratios) > _ROUNDING_OF_STRIKES * ratios.mean():
        return None
    return {i: label._replace(text=row.at(i)) for i, label in labels.items()}


def _entries(matrix: _Upright, positions: dict[str, int], unit: str, header_row: int) -> Table:
    """Return the table with an entry for each row and strike. ``unit`` is added to the volatilities' headings."""
    _, captions, labels, rows, lines, axis = matrix
    strikes: dict[str, dict[str, int]] = defaultdict(dict)
    for position, label in labels.items():
        if strikes[label.text].setdefault(label.term, position) != position:
            raise Error(f"row {header_row}: the matrix has {captions[position]!r} twice")
    if not strikes:
        raise Error(f"row {header_row}: the matrix has no strikes, moneyness or deltas")

    def column(at: list[int | None], headings: list[str]) -> Column:
        texts = ["" if position is None else row.at(position) for row in rows for position in at]
        return Column.of(texts, lines[:, [position or 0 for position in at]].ravel(), headings * len(rows))

    count = len(strikes)
    columns = {term: column([i] * count, [captions[i]] * count) for term, i in positions.items()}
    for term in {label.term for label in labels.values()}:
        at = [each.get(term) for each in strikes.values()]
        # The percent sign of "90%" is the moneyness's, and says nothing of the volatilities below it.
        names = [re.sub(r"(?<=\d)%", "", captions[position or 0]) + unit for position in at]
        columns[term] = column(at, names)
    numbers = lines[:, [min(each.values()) for each in strikes.values()]].ravel()
    columns["strike"] = Column.of(list(strikes) * len(rows), numbers, axis)
    return Table(header_row, captions, numbers, columns, Skipped(), is_matrix=True)
