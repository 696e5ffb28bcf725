"""One date, one underlying and one style of exercise, from a file that may hold several."""

import re
from datetime import date

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.entries import Column, Table, groups, members, numbered
from qlext_adapters.sheets.cells.styles import style_of
from qlext_adapters.sheets.request import Questions, Request
from qlext_adapters.sheets.sources.text_files import some

# Exchanges list weekly, quarterly and afternoon-settled series under the usual root and one of these.
_SERIES_SUFFIXES = ("W", "Q", "P", "PM")
_OF_LISTING = re.compile("creat|list|issue", re.IGNORECASE)
_STEM_OF_FUTURES = 2  # The letters that all of a product's futures share.


def choose_underlying(table: Table, request: Request, questions: Questions) -> None:
    """Keep the entries on one underlying."""
    wanted = request.underlying and request.underlying.upper()
    columns = [term for term in ("underlying", "root") if term in table and table.columns[term].distinct()]
    names = {term: np.array([t.upper() for t in table.columns[term].filled_down().texts], object) for term in columns}
    if wanted:
        for each in names.values():
            if wanted in each:
                table.skip(np.array([not _is_series_of(name, wanted) for name in each]), "other underlying")
                return
        found = [name for each in names.values() for name in dict.fromkeys(each)]
        raise Error(f"underlying={request.underlying!r} is not among the sheet's underlyings: {some(found) or 'none'}")
    for term, each in names.items():
        distinct = [name for name in dict.fromkeys(each) if name]
        if _are_identifiers(table, each):
            continue
        series = {name + suffix for name in distinct for suffix in _SERIES_SUFFIXES}
        families = [name for name in distinct if name not in series]
        if len(families) > 1 and not _are_futures(table, each, distinct):
            cause = f"column {table.columns[term].heading!r} has {len(families)} underlyings: {some(families)}"
            questions.ask(f"{cause}; choose one", underlying=repr(families[0]))
            table.skip(np.array([not _is_series_of(name, families[0]) for name in each]), "other underlying")
            return


def choose_style(table: Table, request: Request, questions: Questions) -> str | None:
    """Keep the entries of one style of exercise, and return it; or None if nothing says."""
    column = table.columns.pop("exercise", None)
    if column is None:
        return request.exercise
    styles = np.array([style_of(text) or "" for text in column.texts])
    if request.exercise is None and (unknown := column.filled & (styles == "")).any():
        questions.ask(
            column.first(unknown).error("is neither American nor European"), exercise="'american' or 'european'"
        )
    found = sorted(set(styles.tolist()) - {""})
    if len(found) < 2:
        return request.exercise or next(iter(found), None)
    if request.exercise is None:
        cause = f"column {column.heading!r} has both American and European options; choose one style"
        questions.ask(cause, exercise="'american' or 'european'")
    style = request.exercise or found[0]
    table.skip(~np.isin(styles, (style, "")), "other style")
    return style


def choose_date(table: Table, request: Request, questions: Questions) -> date | None:
    """Keep the entries of one date, and return it; or None if it is not known."""
    given, column = request.reference_date, table.columns.get("referenceDate")
    if column is None or np.isnan(column.values).all() or _are_listing_dates(table, column):
        if given is None:
            questions.ask("there is no date of the quotes, in a column or a title", referenceDate="ql.Date(...)")
        return given
    ordinals = column.filled_down().values
    dates = [date.fromordinal(int(ordinal)) for ordinal in np.unique(ordinals[~np.isnan(ordinals)])]
    if len(dates) == 1:
        return given or dates[0]

    cause = f"column {column.heading!r} has {len(dates)} quote dates: {some([d.isoformat() for d in dates])}"
    chosen, is_history = given or dates[-1], _is_history(table, ordinals)
    if given is None:
        argument = f"ql.Date({chosen.day}, {chosen.month}, {chosen.year})"
        questions.ask(f"{cause}; choose the referenceDate", referenceDate=argument)
    if not is_history:
        questions.warnings.append(
            f"{cause}, but no option is quoted on two of them, so all are taken as quotes of {chosen}."
            f" If that is right, pass columns={{{column.heading!r}: None}}"
        )
    elif chosen in dates:
        table.skip(ordinals != chosen.toordinal(), "other date")
    else:
        raise Error(f"{cause}; referenceDate={chosen} is not among them")
    return chosen


def _is_series_of(name: str, root: str) -> bool:
    return name == root or (name.startswith(root) and name.removeprefix(root) in _SERIES_SUFFIXES)


def _are_identifiers(table: Table, names: np.ndarray) -> bool:
    """Tell whether a "Symbol" names each option, and not its underlying."""
    return len(set(names)) > max(2, len(set(table.rows)) / 2)


def _are_futures(table: Table, names: np.ndarray, distinct: list[str]) -> bool:
    """Tell whether the names are one product's futures, such as ESH5 and ESM5, with one for each expiry."""
    if "expiry" not in table or len({name[:_STEM_OF_FUTURES] for name in distinct}) > 1:
        return False
    expiries = numbered(table.columns["expiry"].texts)
    dated = all(any(map(str.isdigit, name)) for name in distinct)
    return dated and all(len(set(names[entries])) == 1 for entries in members(expiries).values())


def _is_history(table: Table, ordinals: np.ndarray) -> bool:
    """Tell several days' quotes from one day's with the dates of their last trades."""
    if any(len(column.distinct()) > 1 for column in table.present(["spot", "underlyingPrice"])[:1]):
        return True
    return _has_repeats(table, ordinals)


def _are_listing_dates(table: Table, column: Column) -> bool:
    """Tell whether each option has its own date of creation. One such date for all is that of the snapshot."""
    ordinals = column.filled_down().values
    differ = np.nanmin(ordinals) < np.nanmax(ordinals)
    return bool(differ and _OF_LISTING.search(column.heading)) and not _has_repeats(table, ordinals)


def _has_repeats(table: Table, ordinals: np.ndarray) -> bool:
    """Tell whether any option is quoted on two dates."""
    options = [numbered(column.texts) for column in table.present(["expiry", "strike", "codedStrike", "type"])]
    return not options or groups(*options).max() < groups(np.nan_to_num(ordinals), *options).max()
