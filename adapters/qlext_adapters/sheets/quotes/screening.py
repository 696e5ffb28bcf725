"""Which of a sheet's prices and volatilities are the quotes, and which entries are junk."""

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.entries import Table, groups, members, numbered
from qlext_adapters.sheets.cells.headings import CALL, PRICE_TERMS, PUT, QUOTE_TERMS, VOLATILITY_TERMS
from qlext_adapters.sheets.quotes import units
from qlext_adapters.sheets.request import Questions, Request

DUPLICATES = ("first", "last", "mean")

_FEWEST_STEPS = 3  # Fewer steps from strike to strike show no trend.
_LIKELY_VOLATILITY = 1.0  # Bids of no type that are mostly under this are more likely volatilities than prices.


def has_prices(table: Table) -> bool:
    """Tell whether there are prices of options whose type is known."""
    return bool((~np.isnan(mid_prices(table)) & (table["type"] != 0)).any())


def has_volatilities(table: Table) -> bool:
    """Tell whether there are volatilities, or bids and asks of them."""
    return bool((table["volatility"] > 0).any() or (table["bidVolatility"] + table["askVolatility"] > 0).any())


def pairs(table: Table, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the calls and the puts that share an expiry and a strike, and both have a value."""
    options = groups(table["expiry"], table["strike"])
    calls, puts = (np.flatnonzero((table["type"] == side) & (values > 0)) for side in (CALL, PUT))
    _, in_calls, in_puts = np.intersect1d(options[calls], options[puts], return_indices=True)
    return calls[in_calls], puts[in_puts]


def sides_disagree(table: Table) -> bool:
    """Tell whether a call and a put with the same expiry and strike have different volatilities."""
    calls, puts = pairs(table, table["volatility"])
    return bool((table["volatility"][calls] != table["volatility"][puts]).any())


def screen(table: Table, rates_are_stated: bool, request: Request, questions: Questions) -> bool:
    """Skip the junk, and set mid prices and decimal volatilities. Return whether the prices are the quotes.

    Entries that have a price and no volatility are kept, for put-call parity and in case the volatilities turn out to
    be those of another forward; see `skip_without_volatility`.
    """
    if not has_prices(table) and not has_volatilities(table):
        _ask_what_is_quoted(table, questions)
    is_chain = bool((table["type"] != 0).any())
    from_prices = _prices_are_the_quotes(table, rates_are_stated, request)
    if has_prices(table):
        _screen_prices(table, from_prices)
    else:
        table.columns = {term: column for term, column in table.columns.items() if term not in PRICE_TERMS}
    if not from_prices and "bidVolatility" in table and "askVolatility" in table:
        _screen_spreads(table, "bidVolatility", "askVolatility", "volatility" not in table, is_chain)

    quoted = table.present(["volatility"]) or table.present(VOLATILITY_TERMS)
    is_chain |= "volatility" not in table
    unit = request.volatility_unit or units.volatility_unit(quoted, is_chain, None if from_prices else questions)
    for column in table.present(VOLATILITY_TERMS):
        is_quoted = any(column is each for each in quoted)
        own_unit = unit if is_quoted else request.volatility_unit or units.volatility_unit([column], True, None)
        units.scale_volatilities(column, own_unit, is_chain, is_quoted and not from_prices and not questions)
    if "volatility" not in table:
        table["volatility"] = (table["bidVolatility"] + table["askVolatility"]) / 2
    if not from_prices and not has_prices(table):
        skip_without_volatility(table)
    return from_prices


def skip_without_price(table: Table) -> None:
    """Skip the entries that have no price, or no type to go with it."""
    table.skip(table["type"] == 0, "not an option")
    table.skip(np.isnan(table["price"]), "no price")


def skip_without_volatility(table: Table) -> None:
    """Skip the entries whose volatility is missing or a placeholder."""
    written = np.any([column.filled for column in table.present(VOLATILITY_TERMS)], axis=0)
    table.skip(np.isnan(table["volatility"]) & ~written, "no quote")
    table.skip(np.isnan(table["volatility"]), "placeholder volatility")


def merge_duplicates(table: Table, from_prices: bool, request: Request, questions: Questions) -> None:
    """Leave one entry for each expiry, strike and type, in that order. A call is never merged with a put."""
    term = "price" if from_prices else "volatility"
    if request.duplicates is None:
        _choose_roots(table, term)
    options = groups(table["expiry"], table["strike"], table["type"])
    quoted = ~np.isnan(table[term])
    # Of an option's entries, those with a quote come first.
    order = np.lexsort((np.arange(len(table)) * (-1 if request.duplicates == "last" else 1), ~quoted, options))
    kept = order[np.unique(options[order], return_index=True)[1]]
    conflicts = quoted & (table[term] != table[term][kept][options])
    if conflicts.any() and request.duplicates is None:
        column = next(column for column in table.present([term, *QUOTE_TERMS]) if column.first(conflicts).text)
        first = column.cell(kept[options[np.argmax(conflicts)]])
        cause = f"conflicts with {first.text!r} in row {first.row}, for the same expiry and strike"
        if not table.distinct("type") and _mostly_twice(options, conflicts):
            cause += (
                ". Most strikes are quoted twice like that, as calls and puts are, and those must not be merged: map"
                " the column that tells them apart to 'type' with columns. Only if they are of one type, see duplicates"
            )
            questions.ask(column.first(conflicts).error(cause))
        else:
            questions.ask(column.first(conflicts).error(cause), duplicates="'first', 'last' or 'mean'")
    if request.duplicates == "mean":
        for column in table.present(QUOTE_TERMS):
            known = ~np.isnan(column.values)
            with np.errstate(invalid="ignore"):
                means = np.bincount(options, np.where(known, column.values, 0)) / np.bincount(options, known)
            column.values = np.where(np.isin(options, options[conflicts]), means[options], column.values)
    table.skipped.add("duplicate", np.delete(table.rows, kept))
    table.keep(kept)


def _mostly_twice(options: np.ndarray, conflicts: np.ndarray) -> bool:
    counts = np.bincount(options)
    return bool(np.sum(counts[options[conflicts]] == 2) > max(len(counts) / 2, _FEWEST_STEPS - 1))


def mid_prices(table: Table) -> np.ndarray:
    """Return the middle of bid and ask. Where the sheet has those, a last price never stands in: it may be days old."""
    return (table["bid"] + table["ask"]) / 2 if "bid" in table and "ask" in table else table["price"]


def _prices_are_the_quotes(table: Table, rates_are_stated: bool, request: Request) -> bool:
    """Choose between a chain's prices and its volatilities.

    A vendor's volatilities are right only with the vendor's forward. So they are taken if the sheet may have that, or
    if the user asks for them, or if the prices are only last trades; and else they are implied anew. Those that are
    taken are held against the prices once the forwards are known.
    """
    if not (has_prices(table) and has_volatilities(table)):
        return has_prices(table)
    named = set(request.columns.values())
    if named & set(QUOTE_TERMS):
        return not named & set(VOLATILITY_TERMS)
    column = table.present(reversed(VOLATILITY_TERMS))[0]
    if request.volatility_unit is None and units.doubt_about_volatilities(column, True):
        return True
    has_own_forward = "forward" in table or (rates_are_stated and not sides_disagree(table))
    return "bid" in table and "ask" in table and not has_own_forward


def _screen_prices(table: Table, from_prices: bool) -> None:
    if from_prices:
        table.skip(table["type"] == 0, "not an option")
    if "bid" in table and "ask" in table:
        _screen_spreads(table, "bid", "ask", from_prices, True)
    else:
        table.columns = {term: column for term, column in table.columns.items() if term not in ("bid", "ask")}
    prices = mid_prices(table)
    table["price"] = np.where(prices > 0, prices, np.nan)
    if from_prices:
        skip_without_price(table)
    _check_sides(table, from_prices)


def _screen_spreads(table: Table, bid: str, ask: str, are_the_quotes: bool, is_chain: bool) -> None:
    """Skip one-sided and crossed markets. Beside another quote, an empty bid or ask is no fault."""
    if are_the_quotes or is_chain:
        for term, reason in ((bid, "no bid"), (ask, "no ask")):
            table.skip(~(table[term] > 0) if are_the_quotes else table[term] <= 0, reason)
        table.skip(table[bid] > table[ask], "crossed")


def _check_sides(table: Table, from_prices: bool) -> None:
    """Check that calls get cheaper as the strike rises, and puts dearer. Swap them if their sides were a guess."""
    order = np.lexsort((table["strike"], table["expiry"], table["type"]))
    types, expiries, prices = (table[term][order] for term in ("type", "expiry", "price"))
    in_one_smile = (np.diff(types) == 0) & (np.diff(expiries) == 0)
    steps = [side * np.diff(prices)[in_one_smile & (types[1:] == side)] for side in (CALL, PUT)]
    counts = [(int(np.sum(each > 0)), int(np.sum(each < 0))) for each in steps]
    if table.sides_assumed and all(wrong > right for wrong, right in counts):
        table["type"] = -table["type"]
    elif from_prices and any(wrong > max(right, _FEWEST_STEPS) for wrong, right in counts):
        raise Error(
            "the prices of calls rise with the strike, or those of puts fall. Are the types swapped? If the figures"
            " are volatilities, map them to 'volatility', 'bidVolatility' or 'askVolatility' with columns"
        )


def _ask_what_is_quoted(table: Table, questions: Questions) -> None:
    """Ask about prices of no type, and go on as if they were volatilities."""
    terms = ("bid", "ask") if "bid" in table and "ask" in table else ("price",)
    if not all(term in table for term in terms) or np.isnan(mid_prices(table)).all():
        if "volatility" in table or ("bidVolatility" in table and "askVolatility" in table):
            return
        raise Error(
            f"row {table.header_row}: there is no volatility, price, or both bid and ask, among {table.headings}"
        )
    columns = {table.columns[term].heading: f"{term}Volatility" if term != "price" else "volatility" for term in terms}
    cause = f"row {table.header_row}: nothing says whether {' and '.join(map(repr, columns))} are of calls or of puts"
    if np.nanmedian(mid_prices(table)) < _LIKELY_VOLATILITY:
        questions.ask_columns(
            f"{cause}. If they are prices, pass optionType or map a column to 'type'; if volatilities, name them so",
            columns,
        )
        for term, new in zip(terms, columns.values(), strict=True):
            table.columns[new] = table.columns.pop(term)
    else:
        cause += f". Pass optionType or map a column to 'type'; or, if they are volatilities, columns={columns!r}"
        questions.ask(cause, optionType="ql.Option.Call or .Put")
        table["volatility"] = np.ones(len(table))


def _choose_roots(table: Table, term: str) -> None:
    """Where two roots quote an expiry differently, as when they settle at different hours, keep the fuller one."""
    names = table.present(["root", "underlying"])
    if not names or len(names[0].distinct()) < 2:
        return
    roots, options = numbered(names[0].texts), groups(table["strike"], table["type"])
    others = np.zeros(len(table), bool)
    for entries in members(table["expiry"]).values():
        counts = np.bincount(roots[entries])
        quotes = groups(options[entries], np.nan_to_num(table[term][entries]))
        # Names of single options are no roots.
        if quotes.max() > groups(options[entries]).max() and counts.max() > len(entries) / 4:
            others[entries] = roots[entries] != counts.argmax()
    table.skip(others, "other root")
