"""Tables for notebooks."""

import html
import math
from collections.abc import Iterable, Sequence

_MOST_DIGITS = 7  # Of a figure that has no error to round it by.


def html_table(headings: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """A table whose first column names the rows, with a paragraph for each note under it. All text is escaped."""

    def tagged(tag: str, texts: Iterable[str]) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    body = "".join(f"<tr>{tagged('th', row[:1])}{tagged('td', row[1:])}</tr>" for row in rows)
    return f"<table><thead><tr>{tagged('th', headings)}</tr></thead><tbody>{body}</tbody></table>{tagged('p', notes)}"


def rounded(value: float, error: float) -> tuple[str, str]:
    """An estimate and its error, to two digits of the error."""
    if (last_place := max(error, abs(value) * 10.0 ** (2 - _MOST_DIGITS))) == 0:
        return "0", "0"
    decimals = max(1 - math.floor(math.log10(last_place)), 0)
    if decimals > _MOST_DIGITS + 2:
        return f"{value:.3e}", f"{error:.1e}"
    return f"{value:,.{decimals}f}", f"{error:,.{decimals}f}"
