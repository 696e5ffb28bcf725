"""A sheet with one entry a quote, whatever its layout was."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.skipped import Skipped

_ERROR = re.compile(r"#n/a.*|#[a-z/0]+[!?]", re.IGNORECASE)
_MISSING = re.compile(rf"[-\u2013\u2014.]+|n\.?/?a\.?|na[nt]|<na>|null|none|{_ERROR.pattern}", re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not empty, with its number in the source."""

    number: int
    cells: tuple[str, ...]

    def at(self, position: int) -> str:
        """Return a cell, which is empty beyond the end of the row."""
        return self.cells[position] if position < len(self.cells) else ""


class Cell(NamedTuple):
    """A cell that is not empty, and where to find it."""

    row: int
    heading: str
    text: str

    def error(self, cause: str) -> Error:
        """Return an error that points at this cell. ``cause`` carries on from the cell's text."""
        return Error(f"row {self.row}, column {self.heading!r}: {self.text[:60]!r} {cause}")


def is_missing(text: str) -> bool:
    """Tell whether a cell is empty, or says that it is."""
    return not text or bool(_MISSING.fullmatch(text))


def is_error(text: str) -> bool:
    """Tell whether a cell holds a spreadsheet's error, such as #REF!."""
    return bool(_ERROR.fullmatch(text))


@dataclass
class Column:
    """One term of every entry. A missing cell has an empty text; ``values`` are NaN until they are read."""

    texts: np.ndarray
    rows: np.ndarray
    headings: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, texts: Sequence[str], rows: Sequence[int] | np.ndarray, headings: str | Sequence[str]) -> "Column":
        """Return a column of ``texts``, under one heading or one each."""
        plain = {text: "" if is_missing(text) else text for text in set(texts)}
        return cls(
            np.array([plain[text] for text in texts], object),
            np.asarray(rows, int),
            np.broadcast_to(np.array(headings, object), len(texts)),
            np.full(len(texts), np.nan),
        )

    def __getitem__(self, entries: np.ndarray) -> "Column":
        return Column(self.texts[entries], self.rows[entries], self.headings[entries], self.values[entries])

    @property
    def filled(self) -> np.ndarray:
        """Which entries have a cell."""
        return self.texts != ""

    @property
    def heading(self) -> str:
        """The heading of the first entry."""
        return str(self.headings[0])

    def cell(self, entry: int | np.integer) -> Cell:
        """Return the cell of one entry."""
        return Cell(int(self.rows[entry]), self.headings[entry], self.texts[entry])

    def first(self, where: np.ndarray) -> Cell:
        """Return the first cell of a mask."""
        return self.cell(np.argmax(where))

    def distinct(self) -> list[str]:
        """Return the texts, each once, in their order."""
        return [text for text in dict.fromkeys(self.texts) if text]

    def filled_down(self, lost: Sequence[int] = ()) -> "Column":
        """Return the column with each gap filled from the cell above, as merged cells are meant.

        A gap in one of the rows ``lost`` heads a block of its own.
        """
        heads = self.filled | np.isin(self.rows, lost)
        return self[np.maximum.accumulate(np.where(heads, np.arange(len(self.texts)), 0))]


@dataclass
class Table:
    """The entries of a sheet, by term.

    Attributes
    ----------
    titles : the cells that state a term for the whole sheet, outside the table.
    unread : the headings and titles that are not read, yet look as if they should be.
    terms_at : by position in the source, the term of each column that is read.
    lost_expiries : the rows whose expiry is missing because a formula failed, and not because cells are merged.
    sides_assumed : whether calls were taken to be left of the strike, for want of a label.
    """

    header_row: int
    headings: list[str]
    rows: np.ndarray
    columns: dict[str, Column]
    skipped: Skipped
    titles: dict[str, list[Cell]] = field(default_factory=dict)
    unread: list[str] = field(default_factory=list)
    terms_at: dict[int, str] = field(default_factory=dict)
    lost_expiries: list[int] = field(default_factory=list)
    sides_assumed: bool = False
    is_matrix: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, term: str) -> bool:
        return term in self.columns

    def __getitem__(self, term: str) -> np.ndarray:
        """Return the values of a term, which are NaN if it has no column."""
        return self.columns[term].values if term in self else np.full(len(self), np.nan)

    def __setitem__(self, term: str, values: np.ndarray) -> None:
        if term not in self:
            self.fill(term, Cell(self.header_row, term, ""))
        self.columns[term].values = values

    def present(self, terms: Iterable[str]) -> list[Column]:
        """Return the columns of those of ``terms`` that have one."""
        return [self.columns[term] for term in terms if term in self]

    def distinct(self, term: str) -> list[str]:
        """Return the different texts of a term, which are none if it has no column."""
        return self.columns[term].distinct() if term in self else []

    def fill(self, term: str, cell: Cell) -> None:
        """Give every entry the same cell."""
        self.columns[term] = Column.of([cell.text], [cell.row], cell.heading)[np.zeros(len(self), int)]

    def skip(self, entries: np.ndarray, reason: str) -> None:
        """Leave out the entries of a mask, and count them. It is an error if none is left."""
        if entries.any():
            self.skipped.add(reason, self.rows[entries])
            self.keep(np.flatnonzero(~entries))
        if not len(self):
            raise self.skipped.nothing_left()

    def keep(self, entries: np.ndarray) -> None:
        """Keep the entries at some positions, in that order."""
        self.rows = self.rows[entries]
        self.columns = {term: column[entries] for term, column in self.columns.items()}


def groups(*keys: np.ndarray) -> np.ndarray:
    """Number the distinct combinations of some numeric keys from zero, in sorted order; return each entry's number."""
    order = np.lexsort(keys[::-1])
    starts = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    numbers = np.zeros(len(order), int)
    numbers[order[1:]] = np.cumsum(starts)
    return numbers


def members(key: np.ndarray) -> dict[float, np.ndarray]:
    """Return the positions of each value of ``key``, from the least value up."""
    order = np.argsort(key, kind="stable")
    values, starts = np.unique(key[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]), strict=False))


def numbered(texts: np.ndarray) -> np.ndarray:
    """Return a number for each text, the same for equal texts."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(text, len(numbers)) for text in texts], int)
