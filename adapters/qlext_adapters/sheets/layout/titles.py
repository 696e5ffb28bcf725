"""What the rows above and below a table say of the whole sheet."""

import re
from collections import defaultdict
from collections.abc import Iterator

from qlext_adapters.sheets.cells.dates import is_date
from qlext_adapters.sheets.cells.entries import Cell, Row
from qlext_adapters.sheets.cells.headings import key, meaning_of, moves_the_forward
from qlext_adapters.sheets.cells.months import month_of
from qlext_adapters.sheets.cells.numbers import is_number, rough_value
from qlext_adapters.sheets.cells.styles import styles_in

_MAX_LINE = 1_000
_MAX_LABEL_WORDS = 4
_DATE = re.compile(
    r"(?<![a-z\d_.])(?:\d{4}年\d\d?月\d\d?日|\d{1,4}([-/.])\d\d?\1\d{1,4}"
    r"|\d\d?(?:st|nd|rd|th)?[-. ]*[a-z]{3,9}[-., ]*(?:\d{4}|\d\d)"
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
    r"download|generat|print|creat|export|sav|updat|settle|deliver|spot date|divid|\bdiv\b|earning|\brun\b"
    r"|(?:listing|issue) date|listed(?: on)?$|first trad",
    re.IGNORECASE,
)
_AS_OF = re.compile(r"\bas (?:of|on|at)\b", re.IGNORECASE)
# In a title these are the underlying's, though in a header they would be the option's.
_WEAK_NAMES_OF_SPOT = ("last", "lastprice", "close", "price", "level", "index", "underlying", "underlyingindex", "ref")
# A price with decimals after a ticker or a word such as "last", as in "XYZ (100.25)" or "XYZ at 100.25".
_MENTIONED_SPOT = re.compile(
    r"(?P<label>\b[A-Z]{2,6}\)?|(?i:\b(?:last|price|close|at))|@)[ |(]+[$€£¥₹]?"
    r"(?P<number>\d+(?:[.,]\d{3})*[.,]\d+)(?![\w.,:%/-]| %)"
)
_OF_OTHERS = re.compile(r"rate|vol|strike|vix|fut|prev|chang|atm", re.IGNORECASE)
_PLAIN, _WEAK, _MENTIONED = 2, 1, 0  # How plainly a cell is labelled.
_FEWEST_COLUMNS = 3  # Of a table about something else.
_STATED_TERMS = ("spot", "rate", "dividendYield", "forward", "discount")


def read_titles(rows: list[Row]) -> tuple[dict[str, list[Cell]], list[str]]:
    """Return the cells that state each term, and the labels of unread figures that bear on the forward.

    Of a term's cells, only the most plainly labelled are returned.
    """
    found: dict[str, dict[int, list[Cell]]] = defaultdict(lambda: defaultdict(list))
    unread = []
    for number, line, is_paired in _lines(rows):
        styles = [("exercise", _PLAIN, "title", style) for style in styles_in(line)]
        for term, rank, label, text in (*_dates(line, is_paired), *_figures(_DATE.sub(_blank_if_date, line)), *styles):
            if term:
                found[term][rank].append(Cell(number, label, text))
            else:
                unread.append(label)
    return {term: cells[max(cells)] for term, cells in found.items()}, unread


def lone_date(line: str) -> str:
    """Return a line's one date or month, unless its label says that it is no expiry; or else nothing."""
    if is_date(line) or month_of(line):
        return line
    dates = [(term, rank, text) for term, rank, _, text in _dates(line, False)]
    is_lone = len(dates) == 1 and dates[0][:2] == ("referenceDate", _WEAK) and not _AS_OF.search(line)
    return dates[0][2] if is_lone else ""


def _lines(rows: list[Row]) -> Iterator[tuple[int, str, bool]]:
    """Yield each row as one line; or, if it is a row of values below their labels, in pairs and marked so."""
    labels: tuple[str, ...] = ()
    is_first = False
    for row in rows:
        filled, names = [cell for cell in row.cells if cell], [cell for cell in labels if cell]
        figures = [is_number(cell) or is_date(cell) for cell in filled]
        are_values = sum(figures) > len(filled) / 2
        if are_values and is_first and len(names) == len(filled) > 1 and not re.search(r"\d", "".join(names)):
            pairs = list(zip(names, filled, strict=True))
            known = sum(_term_of(name) in (*_STATED_TERMS, "referenceDate", "underlying") for name in names)
            if len(names) > _FEWEST_COLUMNS and known < len(names) / 2:
                pairs = [pair for pair in pairs if not _describes_the_stock(*pair)]
        elif are_values and len(names) >= _FEWEST_COLUMNS and not _term_of(filled[0]):
            # The table is about something else, and at most its first row says where and when the underlying is.
            pairs = [pair for pair in zip(labels, row.cells, strict=False) if is_first and _is_spot_or_date(pair[0])]
        else:
            yield row.number, "|".join(filled)[:_MAX_LINE], False
            labels, is_first = () if any(figures) else row.cells, True
            continue
        yield from ((row.number, f"{label}|{cell}", True) for label, cell in pairs)
        is_first = False


def _term_of(label: str) -> str | None:
    return meaning.term.replace("underlyingPrice", "spot") if (meaning := meaning_of(label, {})) else None


def _is_spot_or_date(label: str) -> bool:
    return _term_of(label) in ("spot", "referenceDate", "expiry") or key(label) in _WEAK_NAMES_OF_SPOT


def _describes_the_stock(label: str, cell: str) -> bool:
    """Tell whether a cell among a stock's statistics is its past yield or dividend, and not a term of the quotes."""
    return key(label) == "yield" or (key(label) in ("div", "dividend") and "%" not in label + cell)


def _blank_if_date(match: re.Match[str]) -> str:
    return "|" if is_date(match[0].replace("|", " ")) else match[0]


def _dates(line: str, is_paired: bool) -> Iterator[tuple[str, int, str, str]]:
    start = 0
    for match in _DATE.finditer(line):
        text = match[0].replace("|", " ")
        if is_date(text):
            label, start = line[start : match.start()].strip("|:= ").rpartition("|")[2], match.end()
            if _OF_EXPIRY.search(label) and not _AS_OF.search(label):
                yield "expiry", _PLAIN, label, text
            elif not _OF_SOMETHING_ELSE.search(label):
                # Any table has some date or other, so there the whole label must be known.
                is_plain = _OF_QUOTES.search(label) and (not is_paired or _term_of(label) == "referenceDate")
                yield "referenceDate", _PLAIN if is_plain else _WEAK, label or "title", text
            elif _AS_OF.search(label):
                yield "referenceDate", _WEAK, label, text


def _figures(line: str) -> Iterator[tuple[str | None, int, str, str]]:
    for match in _MENTIONED_SPOT.finditer(line):
        before = line[: match.end("label")].rpartition("|")[2]
        if _term_of(match["label"]) in (None, "price") and not (moves_the_forward(before) or _OF_OTHERS.search(before)):
            yield "spot", _MENTIONED, match["label"], match["number"]
    for match in _STATEMENT.finditer(line):
        words = match["label"].strip("#, ").rpartition(",")[2].split()
        is_linked, text = bool(match["link"].strip()), match["number"]
        is_zero = rough_value(text) == 0  # As a spot it is a placeholder.
        if not words or (match["name"] and not re.search(r"[.,]", text)):  # Such as "Index: FTSE 100".
            continue
        whole = " ".join(words)
        for label in (" ".join(words[-count:]) for count in range(_MAX_LABEL_WORDS, 0, -1)):
            term = _term_of(label)
            # "Rate" ends "Repo rate" too, so only the spot may follow other words.
            if is_zero and (term == "spot" or key(label) in _WEAK_NAMES_OF_SPOT):
                break
            if term in _STATED_TERMS and (term == "spot" or label == whole) and (is_linked or len(label) > 2):
                yield term, _PLAIN, label, text
                break
            if is_linked and key(label) in _WEAK_NAMES_OF_SPOT and not moves_the_forward(whole):
                yield "spot", _WEAK, label, text
                break
        else:
            if is_linked and moves_the_forward(whole):
                yield None, _WEAK, whole, text
