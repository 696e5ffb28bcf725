"""What the rows above and below a table say of the whole sheet."""

import re
from collections import defaultdict
from collections.abc import Iterator

from qlext_adapters.sheets.cells.dates import is_date
from qlext_adapters.sheets.cells.entries import Cell, Row
from qlext_adapters.sheets.cells.headings import key, meaning_of, moves_the_forward
from qlext_adapters.sheets.cells.numbers import is_number

_MAX_LINE = 1_000
_MAX_LABEL_WORDS = 4
_DATE = re.compile(
    r"(?<![\w.])(?:\d{1,4}([-/.])\d\d?\1\d{1,4}|\d\d?(?:st|nd|rd|th)?[-. ]*[a-z]{3,9}[-., ]*(?:\d{4}|\d\d)"
    r"|[a-z]{3,9}[-. ]+\d\d?(?:st|nd|rd|th)?[-,| ]+(?:\d{4}|\d\d(?!:))|(?:19|20)\d{6})(?!\d)",
    re.IGNORECASE,
)
_STATEMENT = re.compile(
    r"(?P<label>[^\d|:=;]+?0?\)?)\s*(?P<link>[|:=]+ ?\|?|\s)\s*(?P<name>[A-Z]+ )?[$€£¥₹]?"
    r"(?P<number>[-+]?\d+(?:(?:[.,'\u2019]| (?=\d{3}\b))\d+)*(?: ?%)?)(?![\w:*/-])"
)
_OF_EXPIRY = re.compile(r"expir|maturit|\bexp\b", re.IGNORECASE)
_OF_QUOTES = re.compile(r"\bas (?:of|on|at)\b|date|valuation|\bcob\b|\bclose\b", re.IGNORECASE)
_OF_SOMETHING_ELSE = re.compile(
    r"download|generat|print|creat|export|sav|updat|settle|deliver|spot date|divid|earning|\brun\b", re.IGNORECASE
)
_AS_OF = re.compile(r"\bas (?:of|on|at)\b", re.IGNORECASE)
# In a title these are the underlying's, though in a header they would be the option's.
_WEAK_NAMES_OF_SPOT = ("last", "lastprice", "close", "price", "level", "index", "underlying", "underlyingindex", "ref")
_STATED_TERMS = ("spot", "rate", "dividendYield", "forward", "discount")


def read_titles(rows: list[Row]) -> tuple[dict[str, list[Cell]], list[str]]:
    """Return the cells that state each term, and the labels of unread figures that bear on the forward.

    Of a term's cells, only the most plainly labelled are returned.
    """
    found: dict[str, dict[bool, list[Cell]]] = defaultdict(lambda: defaultdict(list))
    unread = []
    for number, line in _lines(rows):
        for term, is_plain, label, text in (*_dates(line), *_figures(_DATE.sub(_blank_if_date, line))):
            if term:
                found[term][is_plain].append(Cell(number, label, text))
            else:
                unread.append(label)
    return {term: cells[max(cells)] for term, cells in found.items()}, unread


def _lines(rows: list[Row]) -> Iterator[tuple[int, str]]:
    """Yield each row as one line. A row of labels with their values below is yielded in pairs."""
    labels: tuple[str, ...] = ()
    for row in rows:
        filled = [cell for cell in row.cells if cell]
        if (
            len(labels) == len(filled) > 1
            and sum(is_number(cell) or is_date(cell) for cell in filled) > len(filled) / 2
        ):
            yield from ((row.number, f"{label}|{cell}") for label, cell in zip(labels, filled, strict=True))
        else:
            yield row.number, "|".join(filled)[:_MAX_LINE]
        labels = () if re.search(r"\d", "".join(filled)) else tuple(filled)


def _blank_if_date(match: re.Match[str]) -> str:
    return "|" if is_date(match[0].replace("|", " ")) else match[0]


def _dates(line: str) -> Iterator[tuple[str, bool, str, str]]:
    start = 0
    for match in _DATE.finditer(line):
        text = match[0].replace("|", " ")
        if is_date(text):
            label, start = line[start : match.start()].strip("|:= ").rpartition("|")[2], match.end()
            if _OF_EXPIRY.search(label) and not _AS_OF.search(label):
                yield "expiry", True, label, text
            elif not _OF_SOMETHING_ELSE.search(label):
                yield "referenceDate", bool(_OF_QUOTES.search(label)), label or "title", text
            elif _AS_OF.search(label):
                yield "referenceDate", False, label, text


def _figures(line: str) -> Iterator[tuple[str | None, bool, str, str]]:
    for match in _STATEMENT.finditer(line):
        words = match["label"].strip("#, ").rpartition(",")[2].split()
        is_linked, text = bool(match["link"].strip()), match["number"]
        if not words or (match["name"] and not re.search(r"[.,]", text)):  # Such as "Index: FTSE 100".
            continue
        whole = " ".join(words)
        for label in (" ".join(words[-count:]) for count in range(_MAX_LABEL_WORDS, 0, -1)):
            meaning = meaning_of(label, {})
            term = meaning.term.replace("underlyingPrice", "spot") if meaning else None
            # "Rate" ends "Repo rate" too, so only the spot may follow other words.
            if term in _STATED_TERMS and (term == "spot" or label == whole) and (is_linked or len(label) > 2):
                yield term, True, label, text
                break
            if is_linked and key(label) in _WEAK_NAMES_OF_SPOT and not moves_the_forward(whole):
                yield "spot", False, label, text
                break
        else:
            if is_linked and moves_the_forward(whole):
                yield None, False, whole, text
