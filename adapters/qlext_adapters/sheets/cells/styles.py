"""The style of exercise, as a cell or a title states it."""

import re

STYLES = ("american", "european")

_WORDS = {word: style for style in STYLES for word in (style, style[0], style[:4], f"{style} style", f"{style}-style")}
# The word alone would not do, as in "American Airlines".
_STATED = re.compile(
    r"\b(american|european)[- ](?:style|exercise)\b|\b(?:style|exercise(?: type)?)\W+(american|european)\b"
    r"|(?:^|[|(,:] ?)(american|european) options\b",
    re.IGNORECASE,
)


def style_of(text: str) -> str | None:
    """Return the one of `STYLES` that a cell names, if any."""
    return _WORDS.get(text.casefold())


def styles_in(line: str) -> list[str]:
    """Return the styles that a line of text states."""
    return ["".join(groups).casefold() for groups in _STATED.findall(line)]
