"""Sheets as vendors lay them out, against the markets that their figures were made from."""

import csv
import datetime
import io
import math
import re
import statistics
import zipfile

import openpyxl
import pandas
import pytest
import QuantLib as ql
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st
from marketdata.known_sheets import DATE, EXPECTED, FOLDER, arguments_of, check, iso, rows_of, written

import qlext

TEXTS = [name for name in EXPECTED if name.endswith(".csv")]
YAHOO, MATRIX, FX = "yahoo-chain.csv", "moneyness-matrix.csv", "fx-delta.csv"
NUMBER, ISO_DATE = re.compile(r"-?\d+(\.\d+)?(e-\d+)?"), re.compile(r"\d{4}-\d\d-\d\d")


def native(cell):
    if NUMBER.fullmatch(cell):
        return float(cell)
    return datetime.datetime.fromisoformat(cell) if ISO_DATE.fullmatch(cell) else cell or None


def xlsx(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append([native(cell) for cell in row])
        for cell in (cell for row in sheet for cell in row if re.fullmatch(r"[\d.]+%", str(cell.value))):
            cell.value, cell.number_format = float(cell.value[:-1]) / 100, "0.0%"
    book.save(file)
    return io.BytesIO(file.getvalue())


def xls(rows):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet, dated = book.add_sheet("quotes"), xlwt.easyxf(num_format_str="DD/MM/YY")
    for i, row in enumerate(rows):
        for j, value in enumerate(map(native, row)):
            sheet.write(i, j, value, *[dated] * isinstance(value, datetime.date))
    book.save(file)
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("name", EXPECTED)
def test_each_layout_gives_its_market(name):
    check(qlext.readQuotes(FOLDER / name, **arguments_of(name)), name)


@settings(max_examples=80)
@given(
    st.sampled_from(TEXTS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    st.sampled_from(["%Y-%m-%d", "%d-%b-%Y", "%d%b%y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d", "%a %b %d %Y", "%m/%d/%Y"]),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_layout_is_the_same_however_it_is_saved(name, encoding, marks, spelling, case, quoting):
    def respelled(cell):
        if NUMBER.fullmatch(cell.removesuffix("%")):
            return cell.replace(".", marks[1])
        return datetime.date.fromisoformat(cell).strftime(spelling) if ISO_DATE.fullmatch(cell) else case(cell)

    rows = [["Exporté"], *([respelled(cell) for cell in row] for row in rows_of(name)), ["Source: a vendor"]]
    text = written(rows, delimiter=marks[0], quoting=quoting).getvalue()
    quotes = qlext.readQuotes(io.BytesIO(text.encode(encoding)), **arguments_of(name))
    check(quotes, name)
    assert quotes.skipped["remark"] == 1


@pytest.mark.parametrize("name", TEXTS)
def test_the_order_of_the_columns_does_not_matter(name):
    rows = [row if len(row) < 6 else row[::-1] for row in rows_of(name)]
    check(qlext.readQuotes(written(rows), **arguments_of(name)), name)


@pytest.mark.parametrize("name", TEXTS)
def test_workbooks_and_data_frames_are_read_as_text_is(name):
    frame = pandas.read_csv(FOLDER / name, skiprows=3 * name.startswith("cboe"))
    titles = {"referenceDate": DATE, "spot": 5000} if name.startswith("cboe") else {}
    for source in (xlsx([["Notes"]], rows_of(name)), xls(rows_of(name)), frame, frame.set_index(frame.columns[0])):
        check(qlext.readQuotes(source, **arguments_of(name), **titles), name)


def test_a_worksheet_is_chosen_by_name_or_position():
    name = "moneyness-matrix.xlsx"
    mid, bid, ask = (qlext.readQuotes(FOLDER / name, sheet=s, **arguments_of(name)) for s in (None, "bid", 2))
    assert mid.volatilities - bid.volatilities == pytest.approx(0.002)
    assert ask.volatilities - mid.volatilities == pytest.approx(0.002)
    with pytest.raises(qlext.Error, match=r"sheet='Last' is not among.*'Mid', 'Bid', 'Ask'"):
        qlext.readQuotes(FOLDER / name, sheet="Last")


def test_a_workbook_that_unpacks_past_the_limit_is_refused_unread(monkeypatch):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", bytes(2_000_000))
    monkeypatch.setattr("qlext_adapters.sheets.layout.grid.MAX_BYTES", 1_000_000)
    with pytest.raises(qlext.Error, match="unpacks to 2,000,000 bytes, more than the limit"):
        qlext.readQuotes(io.BytesIO(file.getvalue()))
    with pytest.raises(qlext.Error, match="larger than the limit"):
        qlext.readQuotes(io.BytesIO(bytes(2_000_000)))


def options():
    """By expiry and strike, the bid, ask and volatility of the call and of the put."""
    found = {}
    for row in rows_of(YAHOO)[1:57]:
        found.setdefault((datetime.date.fromisoformat(row[15]), int(float(row[3]))), {})[row[16]] = (
            row[5],
            row[6],
            row[11],
        )
    return found


def chain(header, line, first_only=False):
    """A sheet with a line for each strike, or for each option if the template has a {side}."""
    lines = []
    for (expiry, k), sides in options().items():
        fields = {"e": expiry, "k": k, "days": (expiry - DATE.to_date()).days, "milli": 1000 * k}
        fields |= {"unix": int(datetime.datetime.combine(expiry, datetime.time(20), datetime.UTC).timestamp())}
        for side, (bid, ask, volatility) in sides.items():
            quote = {"b": float(bid), "a": float(ask), "m": (float(bid) + float(ask)) / 2, "v": 100 * float(volatility)}
            fields |= {side[0] + key: value for key, value in quote.items()}
            if "{side" in line:
                lines.append((expiry, line.format(**fields, **quote, side=side.title())))
        if "{side" not in line:
            lines.append((expiry, line.format(**fields)))
    return "\n".join([header, *(text for expiry, text in lines if not first_only or expiry == lines[0][0])]) + "\n"


MARKET, FIRST = {"referenceDate": DATE, "spot": 5000}, {"expiry": iso("2025-04-17")}
CHAINS = {
    "prefixed in brackets": (
        "[QUOTE_UNIXTIME], [QUOTE_READTIME], [QUOTE_DATE], [QUOTE_TIME_HOURS], [UNDERLYING_LAST], [EXPIRE_DATE],"
        " [EXPIRE_UNIX], [DTE], [C_DELTA], [C_IV], [C_LAST], [C_SIZE], [C_BID], [C_ASK], [STRIKE], [P_BID], [P_ASK],"
        " [P_SIZE], [P_LAST], [P_DELTA], [P_IV], [STRIKE_DISTANCE], [STRIKE_DISTANCE_PCT]",
        "1741809600, 2025-03-12 16:00, 2025-03-12, 16.000000, 5000.00, {e}, {unix}, {days}.04, 0.5, 0.3, 0, 1 x 2,"
        " {cb}, {ca}, {k}, {pb}, {pa}, 1 x 2, 0, -0.5, , 5, 0.01",
        {},
    ),
    "mirrored, with a misplaced banner": (
        "CALLS,,PUTS\n,OI,CHNG IN OI,VOLUME,IV,LTP,CHNG,BID QTY,BID,ASK,ASK QTY,STRIKE,"
        "BID QTY,BID,ASK,ASK QTY,CHNG,LTP,IV,VOLUME,CHNG IN OI,OI,",
        ',"1,23,456",-,-,{cv:.2f},-,-,75,{cb},{ca},75,"{k:,.2f}",75,{pb},{pa},75,-,1,{pv:.2f},-,-,-,',
        MARKET | FIRST,
    ),
    "mirrored, with puts first and no banner": ("Exp,Bid,Ask,Strike,Ask,Bid", "{e},{pb},{pa},{k},{ca},{cb}", MARKET),
    "under a two-row header": (
        "Expiry,Strike,Puts,,Calls,\n,,Bid,Ask,Bid,Ask",
        "{e},{k},{pb},{pa},{cb},{ca}",
        MARKET,
    ),
    "with a type on each side": (
        "Type,Last,Bid,Ask,Strike,Type,Last,Bid,Ask",
        "Call,1,{cb},{ca},{k},Put,1,{pb},{pa}",
        MARKET | FIRST,
    ),
    "with a moneyness beside the strike": (
        'Symbol,Price~,Strike,Moneyness,Bid,Mid,Ask,Last,%Chg,"Open Int",IV,Delta,Type,"Exp Date",DTE,Time',
        '$XYZ,5000,"{k:,.2f}",+1.00%,{b},{m:.2f},{a},N/A,unch,"1,200",{v:.2f}%,0.5,{side},{e:%m/%d/%y},{days},03/11/25',
        MARKET,
    ),
    "with every heading prefixed": (
        "call_symbol,call_expiry,call_strike,call_bid,call_ask,put_expiry,put_strike,put_bid,put_ask,put_spot",
        "XYZ,{e},{k},{cb},{ca},{e},{k},{pb},{pa},5000",
        {"referenceDate": DATE},
    ),
    "in two halves, with exchanges' letters": (
        "Strike,Bid,BX,Ask,Strike,Bid,BX,Ask",
        "{k},{pb},C,{pa},{k},{cb},C,{ca}",
        MARKET | FIRST,
    ),
    "with a date that only one order leaves before the expiry": (
        "As of 03-12-2025\nStrike,Type,Bid,Ask,Forward",
        "{k},{side},{b},{a},",
        {"spot": 5000} | FIRST,
    ),
    "by code alone": ("Ticker,Bid,Offer", "O:XYZ{e:%y%m%d}{side[0]}{milli:08},{b},{a}", MARKET),
    "by a terminal's code": ("Security,PX_BID,PX_ASK", "XYZ US {e:%m/%d/%y} {side[0]}{k} Index,{b},{a}", MARKET),
    "with the type on the strike": ("expiry,Strike,Settlement", "{unix}000,{k}.00{side[0]},{m:.2f}", MARKET),
    "in days, between spaces": ("# days K call put", "  {days}   {k}  {cm:.2f}  {pm:.2f}", MARKET),
    "with the type under any heading": ("T,K,Art,mid", "{days},{k},{side},{m:.2f}", MARKET),
    "with a delta beside the code": (
        "Instrument,Delta,IV Bid,Bid,Mark,Ask,IV Ask",
        "XYZ-{e:%d%b%y}-{k}-{side[0]},0.5,-,{b},{m:.2f},{a},-",
        MARKET,
    ),
    "with lettered codes": (
        "XYZ (XYZ 500 INDEX),5000.00,+7.24,\nMar 12 2025 @ 14:03 ET,\n"
        "Calls,Last Sale,Net,Bid,Ask,Vol,Open Int,Puts,Last Sale,Net,Bid,Ask,Vol,Open Int,",
        "25 Apr {k}.00 (XYZ2517D{k}-E),0.0,0.0,{cb},{ca},3,10,25 Apr {k}.00 (XYZ2517P{k}-E),0.0,0.0,{pb},{pa},0,5,",
        {},
    ),
    "with the market in its titles": (
        "Underlying Index: XYZ 5000.00 As on 12-Mar-2025 15:30:00 IST\nExpiry:,17-Apr-2025\n"
        "Strike Price,CE Bid,CE Ask,PE Bid,PE Ask",
        "{k},{cb},{ca},{pb},{pa}",
        {},
    ),
    "with titles above their values": (
        "Valuation date,Spot\n2025-03-12,5000\n\nmaturity,strike,callBid,callAsk,putBid,putAsk",
        "{e},{k},{cb},{ca},{pb},{pa}",
        {},
    ),
}


@pytest.mark.parametrize("layout", CHAINS)
def test_one_chain_in_other_layouts(layout):
    header, line, arguments = CHAINS[layout]
    is_dated = any(field in line for field in ("{e", "{days", "{unix"))
    quotes = qlext.readQuotes(io.StringIO(chain(header, line, not is_dated)), **arguments)
    check(quotes, YAHOO, None if is_dated else ["2025-04-17"])
    assert quotes.skipped == {"in the money": len(quotes)}


def test_expiries_may_head_sections_and_the_date_may_stand_in_the_footer():
    lines = chain("Call Bid,Call Ask,Strike,Put Bid,Put Ask", "{e:%B %d %Y}\n{cb},{ca},{k},{pb},{pa}").splitlines()
    text = "\n".join([*dict.fromkeys(lines), "Downloaded from a vendor as of 03-12-2025 03:15pm CDT"])
    check(qlext.readQuotes(io.StringIO(text), spot=5000, dateOrder="mdy"), YAHOO)


def test_prices_of_one_side_need_its_type_and_the_rates():
    text = chain("expiry,strike,price", "{e},{k},{cm:.2f}", first_only=True)
    with pytest.raises(qlext.Error, match=r"(?s)calls or of puts.*optionType=.*rate=.*dividendYield="):
        qlext.readQuotes(io.StringIO(text), **MARKET)
    quotes = qlext.readQuotes(
        io.StringIO(text), **MARKET, optionType=ql.Option.Call, rate=0.04261, dividendYield=0.0123
    )
    check(quotes, YAHOO, ["2025-04-17"])


def test_prices_in_coins_give_the_vendors_volatilities_and_forwards():
    name = "deribit.csv"
    arguments = {"referenceDate": DATE, "rate": 0.0, "columns": dict.fromkeys(["mark_iv", "bid_iv", "ask_iv"])}
    check(qlext.readQuotes(FOLDER / name, **arguments), name, tolerance=2e-3)  # Four decimals of a coin are coarse.
    arguments["columns"]["underlying_price"] = None
    forwards = sorted(set(qlext.readQuotes(FOLDER / name, **arguments).forwards))
    assert forwards == pytest.approx([each["forward"] for each in EXPECTED[name]["expiries"].values()], rel=1e-4)


def matrix(labels, corner="Expiry", stub=3):
    rows = rows_of(MATRIX)[1:]
    return [[corner, "Rate (%)", "Forward", *labels], *([row[stub], row[4], *row[6:]] for row in rows)]


PERCENTS = [80, 90, 95, 97.5, 100, 102.5, 105, 110]


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("stub", [2, 3], ids=["tenors", "dates"])
@pytest.mark.parametrize(
    "labels",
    [
        [f"{p}%" for p in PERCENTS],
        [f"{p}" for p in PERCENTS],
        [f"{p / 100:.4f}" for p in PERCENTS],
        [f"K={50 * p:g}" for p in PERCENTS],
        [f"{50 * p:,.2f}" for p in PERCENTS],
        [f"{p - 100:+g}%" if p != 100 else "ATM" for p in PERCENTS],
    ],
    ids=lambda labels: labels[0],
)
def test_a_matrix_either_way_round(labels, stub, turned):
    rows = matrix(labels, "", stub)
    rows = [["As of 12 March 2025"], ["Spot", "5000"], *(zip(*rows, strict=True) if turned else rows)]
    for source in (written(rows), xlsx(rows)):
        check(qlext.readQuotes(source, volatilityUnit="percent"), MATRIX)


def test_a_matrix_with_strikes_under_its_labels_or_the_market_beside_it():
    header, *rows = matrix([f"{p}%" for p in PERCENTS])
    below = ["", "", "", *(50 * p for p in PERCENTS)]
    check(qlext.readQuotes(written([header, below, *rows]), **MARKET, volatilityUnit="percent"), MATRIX)
    text = "Date,Spot,r,q,Vol (%),1M,1Y\n2025-03-12,50,0.03,0,45,21,23\n,,,,55,19,22\n"
    quotes = qlext.readQuotes(io.StringIO(text))
    assert (list(quotes.strikes), quotes.forwards[-1]) == ([45, 55, 45, 55], pytest.approx(50 * math.exp(0.03)))


@pytest.mark.parametrize(
    "text", [",45,55\n1M,0.2,0.2\n,40,60\n1Y,0.2,0.2", "T,strike,vol\n0.5,50,0.2\nvol,strike,T\n0.2,50,0.7"]
)
def test_a_second_table_is_not_read_by_the_header_of_the_first(text):
    with pytest.raises(qlext.Error, match=r"row 3.*another table"):
        qlext.readQuotes(io.StringIO(text), referenceDate=DATE, spot=50, rate=0, dividendYield=0)


def test_a_moneyness_is_of_the_forward_if_the_sheet_or_the_user_says_so():
    labels = [f"{p}%" for p in PERCENTS]
    for corner, arguments in (("Expiry \\ Forward moneyness", {}), ("Expiry", {"strikeUnit": "forward"})):
        quotes = qlext.readQuotes(written(matrix(labels, corner)), **MARKET, volatilityUnit="percent", **arguments)
        assert quotes.strikes / quotes.forwards == pytest.approx([p / 100 for p in PERCENTS] * 6)
    with pytest.raises(qlext.Error, match=r"could be strikes, or a moneyness.*strikeUnit="):
        qlext.readQuotes(written(matrix(PERCENTS)), referenceDate=DATE, spot=103, volatilityUnit="percent")


def test_a_matrix_of_plain_numbers_must_say_what_its_rows_are():
    arguments = {"referenceDate": DATE, "spot": 50, "rate": 0, "dividendYield": 0}
    text = "{},0.2,1\n45,0.21,0.23\n55,0.19,0.22\n"
    with pytest.raises(qlext.Error, match=r"columns={'x': 'strike'}"):
        qlext.readQuotes(io.StringIO(text.format("x")), **arguments | {"spot": 60})
    for corner, columns in (("", None), ("x", {"x": "strike"}), ("K/T", None), ("Strike \\ Maturity", None)):
        quotes = qlext.readQuotes(io.StringIO(text.format(corner)), **arguments, columns=columns)
        assert [date - DATE for date in quotes.expiries] == [73, 73, 365, 365]
        assert (list(quotes.strikes), list(quotes.volatilities)) == ([45, 55, 45, 55], [0.21, 0.19, 0.23, 0.22])


def test_an_fx_sheet_in_other_layouts():
    body = [[row[0], *map(float, row[1:])] for row in rows_of(FX)[2:]]
    wings = [
        [t, a + f10 - r10 / 2, a + f - r / 2, a, a + f + r / 2, a + f10 + r10 / 2] for t, a, r, f, r10, f10 in body
    ]
    names = ["10D Put", "25DP", "ATM", "25C", "10 Delta Call"]
    two_sided = [[row[0], *(round(x + side, 4) for x in row[1:] for side in (-0.1, 0.1))] for row in body]
    layouts = [
        [["Tenor", "ATM Vol", "RR25", "Fly25", "RR10", "Fly10"], *body],
        list(zip(["", "ATM", "25RR", "25BF", "10RR", "10BF"], *body, strict=True)),
        [["Tenor", *names], *wings],
        [["Tenor", "Delta", "Vol"], *([row[0], *pair] for row in wings for pair in zip(names, row[1:], strict=True))],
        [
            ["", "ATM", "", "25D RR", "", "25D BF", "", "10D RR", "", "10D BF", ""],
            ["", *["Bid", "Ask"] * 5],
            *two_sided,
        ],
    ]
    for rows in layouts:
        check(qlext.readQuotes(written(rows), **arguments_of(FX)), FX)


@pytest.mark.parametrize("convention", ["Spot", "Fwd", "PaSpot", "PaFwd"])
def test_each_strike_has_its_delta_by_the_textbook_formula(convention):
    arguments = arguments_of(FX) | {
        "deltaType": getattr(ql.DeltaVolQuote, convention),
        "atmType": ql.DeltaVolQuote.AtmFwd,
    }
    quotes = qlext.readQuotes(FOLDER / FX, **arguments).select(expiries=[DATE + 365])
    assert quotes.strikes[2] == pytest.approx(quotes.forwards[0])
    for i, delta in ((0, -0.1), (1, -0.25), (3, 0.25), (4, 0.1)):
        ratio, deviation, sign = quotes.strikes[i] / quotes.forwards[i], quotes.volatilities[i], 1 if delta > 0 else -1
        adjusted = convention.startswith("Pa")
        d = -math.log(ratio) / deviation + (-deviation if adjusted else deviation) / 2
        found = sign * statistics.NormalDist().cdf(sign * d) * (ratio if adjusted else 1)
        assert found * (math.exp(-0.024) if convention.endswith("Spot") else 1) == pytest.approx(delta, abs=1e-6)
