"""Which terms a table has, once the arguments and the titles are counted; and their numbers."""

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.contract_codes import type_of
from qlext_adapters.sheets.cells.dates import is_date
from qlext_adapters.sheets.cells.entries import Cell, Table
from qlext_adapters.sheets.cells.headings import CALL, PRICE_TERMS, PUT, QUOTE_TERMS, key, meaning_of
from qlext_adapters.sheets.cells.numbers import read_numbers, without_marks
from qlext_adapters.sheets.quotes import carry, expiries
from qlext_adapters.sheets.request import Questions, Request


def settle_columns(table: Table, request: Request, questions: Questions, notes: list[str]) -> None:
    """Drop the columns that are empty or that an argument replaces, and take from the titles what is then missing."""
    replaced = request.given & {"spot", "rate", "dividendYield"}
    if request.expiry and len(texts := table.distinct("expiry")) == 1 and not is_date(texts[0]):
        replaced |= {"expiry"}
    for term in replaced & table.columns.keys():
        column = table.columns.pop(term)
        if term in carry.REPLACED:
            table.columns[carry.REPLACED[term]] = column
    table.columns = {term: each for term, each in table.columns.items() if each.filled.any() or term == "volatility"}
    for term, cells in table.titles.items():
        if term == "expiry" or _is_known(term, table, request):
            continue
        if term in ("forward", "discount") and len(table.distinct("expiry")) > 1:
            table.unread.append(cells[0].heading)
            continue
        if rival := next((cell for cell in cells if cell.text != cells[0].text), None):
            argument = {"forward": "dividendYield", "discount": "rate"}.get(term, term)
            if argument in request.given:
                continue
            cause = rival.error(f"and {cells[0].text!r} in row {cells[0].row} could each be the {term}")
            questions.ask(cause, **{argument: "ql.Date(...)" if term == "referenceDate" else "..."})
        table.fill(term, cells[0])
        notes += [f"the spot from {cells[0].heading!r} in row {cells[0].row}"] * (term == "spot")
    if request.expiry and "expiry" not in table:
        table.fill("expiry", Cell(table.header_row, "expiry", request.expiry.isoformat()))
    if "expiry" not in table and (cell := expiries.in_title(table, request)):
        table.fill("expiry", cell)
        notes.append(f"{cell.text!r} in row {cell.row} taken as the expiry")
    if request.option_type and "type" in table:
        raise Error(f"optionType is for a sheet without types, but this has them in {table.columns['type'].heading!r}")
    # A code's strike is exact, where a moneyness or a delta beside it is rounded.
    strike = table.columns.get("strike")
    is_derived = strike is not None and (found := meaning_of(strike.heading, request.columns)) and found.rank > 1
    if "codedStrike" in table and (strike is None or is_derived):
        table.columns["strike"] = table.columns["codedStrike"]


def has_axes(table: Table, request: Request, questions: Questions) -> bool:
    """Tell whether there are expiries, strikes and quotes. If not, ask for them and for all else that is absent."""

    def lacking(what: str) -> str:
        return f"row {table.header_row}: no {what} column among {table.headings}"

    if "expiry" not in table:
        cause = lacking("expiry") + "; give the one expiry, or map a column to 'expiry' with columns"
        questions.ask(cause, expiry="ql.Date(...)")
        table.fill("expiry", Cell(table.header_row, "expiry", "1Y"))
    absent = ["strike"] * ("strike" not in table) + ["volatility"] * (not table.present(QUOTE_TERMS))
    for term in absent:
        questions.ask_columns(lacking(term if term == "strike" else "volatility or price"), {f"<{term}>": term})
    if absent:
        for term, placeholder in (("referenceDate", "ql.Date(...)"), ("spot", "...")):
            if not _is_known(term, table, request):
                questions.ask(f"there is no {term}, in a column or a title", **{term: placeholder})
        carry.ask_for_rates(table, bool(table.present(PRICE_TERMS)), False, request, questions)
    return not absent


def skip_blanks(table: Table) -> None:
    """Skip the entries that lack a quote, an expiry or a strike. What only they state of the market is kept."""
    expiries.fill_merged_cells(table)
    for term in ("referenceDate", "underlying"):
        if term in table:
            table.columns[term] = table.columns[term].filled_down()
    quoted = np.any([column.filled for column in table.present(QUOTE_TERMS)], axis=0)
    for term in ("spot", "underlyingPrice"):
        if term in table and not table.columns[term].filled[quoted].any():
            table.columns[term] = table.columns[term].filled_down()
    table.skip(~quoted, "no quote")
    table.skip(~table.columns["expiry"].filled, "no expiry")
    table.skip(~table.columns["strike"].filled, "no strike")


def read_figures(table: Table, counted: bool, request: Request, questions: Questions) -> None:
    """Read the types and all numbers, and skip the entries whose quotes are words."""
    if column := table.columns.get("type"):
        flags = {"true": CALL, "false": PUT, "0": PUT} if key(column.heading) == "iscall" else {}
        types = {text: type_of(text) or flags.get(text.casefold(), 0) for text in dict.fromkeys(column.texts)}
        column.values = np.array([types[text] for text in column.texts], float)
    else:
        table["type"] = np.full(len(table), float(request.option_type or 0))

    table.columns |= {term: without_marks(table.columns[term]) for term in PRICE_TERMS if term in table}
    coded = table.columns.pop("codedStrike", None)
    from_codes = coded is not None and np.array_equal(coded.texts, table.columns["strike"].texts)
    optional = [*PRICE_TERMS, "bidVolatility", "askVolatility"] if "volatility" in table else []
    optional += carry.REPLACED.values()
    if request.spot is not None:
        optional.append("underlyingPrice")
    terms = ["spot", "underlyingPrice", *["strike"] * (not from_codes), *QUOTE_TERMS, *carry.CARRY_TERMS]
    needed = [term for term in terms + ["expiry"] * counted if term not in optional]
    read_numbers(table.present(needed), table.present(optional), request.decimal_mark, questions)
    if from_codes:  # A code has a decimal point, whatever the sheet's mark.
        table["strike"] = table.columns["strike"].texts.astype(float)
    table.skip(np.all([np.isnan(column.values) for column in table.present(QUOTE_TERMS)], axis=0), "not a number")


def _is_known(term: str, table: Table, request: Request) -> bool:
    return term in table or term in request.given or (term == "spot" and "underlyingPrice" in table)
