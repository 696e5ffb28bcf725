"""Finding the header among title rows, and telling a list from a matrix."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from qlext_adapters.sheets.cells.axis_labels import label_of
from qlext_adapters.sheets.cells.entries import Row, is_missing
from qlext_adapters.sheets.cells.headings import QUOTE_TERMS, is_named, meaning_of, side_named
from qlext_adapters.sheets.cells.numbers import is_number, rough_value

_MAX_HEADING = 200
_PANDAS_BLANK = re.compile(r"Unnamed: \d+(?:_level_\d+)?")
_PANDAS_REPEAT = re.compile(r"(.*\D)\.\d")


class Header(NamedTuple):
    """The header, which is ``rows[start:end]``.

    ``headings`` say what the columns are, and ``captions`` add the units from a row below. Of two candidates, that
    with the greater ``merit`` is taken: whether it has all that a quote needs, and how many headings are understood.
    """

    start: int
    end: int
    headings: list[str]
    captions: list[str]
    is_matrix: bool
    merit: tuple[bool, int]

    @property
    def is_complete(self) -> bool:
        """Whether there are both strikes and quotes."""
        return self.merit[0]


def find_header(rows: list[Row], columns: Mapping[str, str | None]) -> Header | None:
    """Return the first header of a list that names the most terms; or, if that is no full list, a matrix's."""
    candidates = [header for start in range(len(rows)) for header in _list_headers(rows, start, columns)]
    # A table about the underlying may name more terms than the chain does, but it has no strikes.
    if chains := [each for each in candidates if each.is_complete and "strike" in _terms(each.headings, columns)]:
        return _with_repeats_named(max(chains, key=lambda header: header.merit), columns)
    best = max(candidates, key=lambda header: header.merit, default=None)
    best = best and _with_repeats_named(best, columns)
    is_list = best is not None and best.is_complete
    # Without a strike it is a list of contract codes, unless its own rows are the header of a matrix.
    starts = range(best.end if best and is_list else len(rows) - 1)
    return next(filter(None, (_matrix_header(rows, start, columns) for start in starts)), best)


def tidy(cells: tuple[str, ...]) -> list[str]:
    """Return headings on one line each, without what pandas makes up for blank and repeated ones."""
    headings = ["" if _PANDAS_BLANK.fullmatch(cell) else cell[:_MAX_HEADING].replace("\n", " ") for cell in cells]
    repeats = map(_PANDAS_REPEAT.fullmatch, headings)
    return [r[1] if r and r[1] in headings else heading for r, heading in zip(repeats, headings, strict=True)]


def _with_repeats_named(header: Header, columns: Mapping[str, str | None]) -> Header:
    """Give a repeated heading the name that ``columns`` has for it: as in pandas, "Bid.1" is the second "Bid"."""
    headings, named = [], {name.strip().casefold() for name in columns}
    seen: Counter[str] = Counter()
    for heading in header.headings:
        numbered = f"{heading}.{seen[heading.casefold()]}"
        headings.append(numbered if numbered.casefold() in named else heading)
        seen[heading.casefold()] += 1
    return header._replace(headings=headings)


def _terms(headings: list[str], columns: Mapping[str, str | None]) -> set[str]:
    return {meaning.term for heading in headings if (meaning := meaning_of(heading, columns))}


def _second_line(rows: list[Row], start: int) -> list[str] | None:
    """Return the row after ``start``, if it has no figures and so belongs to the header."""
    below = tidy(rows[start + 1].cells) if start + 1 < len(rows) else None
    if below is None or re.search(r"\d", "".join(below)) or (side_named("".join(below)) and sum(map(bool, below)) == 1):
        return None
    return below


def _stacked(upper: list[str], lower: list[str]) -> Iterator[tuple[str, str, str]]:
    """Yield each column's upper heading, its lower one, and both, with a merged upper cell carried to the right."""
    spanning = ""
    for above, below in itertools.zip_longest(upper, lower, fillvalue=""):
        spanning = above or spanning
        yield above, below, f"{spanning} {below}".strip() if below else above


def _list_headers(rows: list[Row], start: int, columns: Mapping[str, str | None]) -> Iterator[Header]:
    """Yield the header that this row would be, alone and together with the next."""

    def merit(headings: list[str]) -> tuple[bool, int]:
        terms = _terms(headings, columns)
        coded = bool(terms & {"contract", "underlying"}) or any(side_named(heading) for heading in headings)
        return bool(terms & set(QUOTE_TERMS)) and ("strike" in terms or (coded and len(terms) > 2)), len(terms)

    upper, lower = tidy(rows[start].cells), _second_line(rows, start)
    if not merit(upper)[1]:
        return
    if lower is None or sum(map(is_number, upper)) > 2:  # A row of quotes may stand just above a repeated header.
        yield Header(start, start + 1, upper, upper, False, merit(upper))
        return
    captions = [f"{above} {below}".strip() for above, below, _ in _stacked(upper, lower)]
    yield Header(start, start + 2, upper, captions, False, merit(upper))
    # Banners for calls and puts are often not above their columns, so they are left to `lists`.
    names = ["" if side_named(heading) else heading for heading in upper]
    joined = [next((h for h in each[::-1] if meaning_of(h, columns)), each[1]) for each in _stacked(names, lower)]
    if merit(joined) > max(merit(upper), merit(lower)):
        yield Header(start, start + 2, joined, captions, False, merit(joined))


def _matrix_header(rows: list[Row], start: int, columns: Mapping[str, str | None]) -> Header | None:
    """Return the header of a matrix, if this row has labels of one kind with figures below them."""
    headings, end = tidy(rows[start].cells), start + 1
    captions = headings
    if lower := _second_line(rows, start):
        stacked = list(_stacked(headings, lower))
        headings = [both if label_of(both) else above or below for above, below, both in stacked]
        captions, end = [both for _, _, both in stacked], start + 2
    labels = {i: label for i, h in enumerate(headings) if i and not is_named(h, columns) and (label := label_of(h))}
    kinds = {label.kind for label in labels.values() if not label.text.casefold().startswith("atm")}
    figures = [row.at(i) for row in rows[end : end + 3] for i in labels if not is_missing(row.at(i))]
    only_atm = bool(labels) and not kinds
    is_one_smile = kinds == {"expiry"} and "strike" in _terms(headings, columns)
    if not (only_atm or is_one_smile) and (len(kinds) != 1 or len({label.text for label in labels.values()}) < 2):
        return None
    if sum(map(is_number, figures)) <= len(figures) / 2:
        return None
    if kinds == {"number"}:
        texts = dict.fromkeys(label.text for label in labels.values() if label.kind == "number")
        values = [rough_value(text) for text in texts]
        if values not in (sorted(values), sorted(values, reverse=True)) or _is_data(rows, start, list(labels)):
            return None
    return Header(start, end, headings, captions, True, (True, len(labels)))


def _is_data(rows: list[Row], start: int, positions: list[int]) -> bool:
    """Tell whether a row of numbers has headings above it, and so is no header itself."""
    for row in rows[:start]:
        above = [row.at(position) for position in positions]
        if all(above) and len(set(above)) == len(above) and not any(map(is_number, above)):
            return True
    return False
