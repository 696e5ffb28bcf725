"""Sheets with codes, marks, months, other tables and JSON; and the calls that their errors suggest."""

import datetime
import io
import json
import re
import sys

import pandas
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from marketdata.known_sheets import DATE, MORE, MORE_FOLDER, arguments_of, check, iso, rows_of, written

import qlext

CODED, MONTHS, SCALED, YAHOO = "type-zero-one.csv", "month-expiries.csv", "optionmetrics.csv", "yahoo-otm-only.csv"
MARKET = {"referenceDate": DATE, "spot": 100}
RATES = {"rate": 0.04, "dividendYield": 0.01}
JUNE = ["2025-06-20"]


def read(rows, **arguments):
    return qlext.readQuotes(written(rows), **MARKET | arguments)


def side_by_side(month="June-2025"):
    return [row[1:] for row in rows_of(MONTHS) if row[0] == month]


@pytest.mark.parametrize("name", MORE)
def test_each_layout_gives_its_market(name):
    check(qlext.readQuotes(MORE_FOLDER / name, **arguments_of(name)), name)


@settings(max_examples=40)
@given(
    st.sampled_from([name for name in MORE if name.endswith(".csv")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    st.sampled_from(["%Y-%m-%d", "%d-%b-%Y", "%d%b%y", "%B %d, %Y", "%Y%m%d", "%m/%d/%Y"]),
    st.sampled_from([str, str.upper, str.lower]),
)
def test_a_layout_is_the_same_however_it_is_saved(name, encoding, marks, spelling, case):
    def respelled(cell):
        if re.fullmatch(r"\d{4}-\d\d-\d\d", cell):
            return datetime.date.fromisoformat(cell).strftime(spelling)
        is_number = re.fullmatch(r"[-+\d.,]+[s%]?", cell)
        return cell.replace(",", "").replace(".", marks[1]) if is_number else case(cell)

    text = written([list(map(respelled, row)) for row in rows_of(name)], delimiter=marks[0]).getvalue()
    check(qlext.readQuotes(io.BytesIO(text.encode(encoding)), **arguments_of(name)), name)


@pytest.mark.parametrize("name", [name for name in MORE if not name.endswith(".xlsx")])
def test_the_calls_that_the_errors_suggest_lead_to_the_market(name):
    known, arguments = MARKET | {"spot": MORE[name]["spot"]} | arguments_of(name), {}
    for _ in range(3):
        try:
            quotes = qlext.readQuotes(MORE_FOLDER / name, **arguments)
            break
        except qlext.Error as error:
            call = str(error).rpartition("Call readQuotes")[2]
            arguments |= {each: known[each] for each in re.findall(r"(\w+)=", call)}
            for each in {"strikeScale", "monthlyExpiry"} & known.keys():
                assert f"{each}=" not in call or f"{each}={known[each]!r}" in call
    check(quotes, name)


@pytest.mark.parametrize(
    ("heading", "call", "put"),
    [("type", "1", "0"), ("cp", "1", "2"), ("Art", "Kauf", "Verkauf"), ("x", "False", "True")],
)
def test_the_prices_tell_any_two_codes_apart(heading, call, put):
    rows = [[*row[:5], {"0": call, "1": put, "type": heading}[row[5]], row[6]] for row in rows_of(CODED)]
    check(read(rows), CODED)
    check(read(rows, columns={heading: "type"}, duplicates="mean"), CODED)
    with pytest.raises(qlext.Error, match="has them in"):
        read(rows, optionType=ql.Option.Call)


def test_calls_and_puts_are_not_offered_as_duplicates():
    rows = [row[:3] + row[5:] for row in rows_of(CODED)]
    for arguments in ({}, {"duplicates": "mean"}):
        with pytest.raises(qlext.Error, match=r"callCode='0' or '1'\)"):
            read(rows, **RATES, **arguments)
    assert list(read(rows, **RATES, callCode=0).volatilities[[0, 6]]) == [0.2921, 0.2409]
    with pytest.raises(qlext.Error, match="as calls and puts are") as caught:
        read([row[:3] + row[4:] for row in rows], **RATES)
    assert "duplicates=" not in str(caught.value)


@pytest.mark.parametrize("spelling", ["%b-%y", "%b%y", "%B %Y", "%Y-%m", "%m/%Y", "%Y%m", "%Y年%m月", "%Y-%m-01"])
def test_a_month_in_each_spelling(spelling):
    header, *rows = rows_of(MONTHS)
    rows = [[datetime.datetime.strptime(row[0], "%B-%Y").strftime(spelling), *row[1:]] for row in rows]
    check(read([header, *rows], monthlyExpiry="third-friday"), MONTHS)


@pytest.mark.parametrize(("rule", "day"), [("last-thursday", 26), ("Fourth Wednesday", 25), ("last-monday", 30)])
def test_each_rule_for_a_month(rule, day):
    quotes = read([["Expiry", "95", "105"], ["Jun-25", 0.2, 0.21]], **RATES, monthlyExpiry=rule, strikeUnit="price")
    assert set(quotes.expiries) == {ql.Date(day, 6, 2025)}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"monthlyExpiry": "third-friday"}, "is not a month"),
        ({"monthlyExpiry": "fifth-friday"}, "monthlyExpiry must be"),
        ({"strikeScale": 0}, "must be positive"),
        ({"strikeScale": 0.1}, r"strikeScale=0.001\)"),
        ({"exercise": "bermudan"}, "exercise must be"),
        ({"callCode": 1}, "not in a column"),
        ({"dividends": [1.0]}, "ql.FixedDividend"),
    ],
)
def test_a_wrong_argument_is_named(arguments, cause):
    with pytest.raises(qlext.Error, match=cause):
        read(rows_of(SCALED), **{"strikeScale": 0.001} | arguments)


@pytest.mark.parametrize(
    "titles",
    [
        [["XYZ (100.00) options, 20 Jun 2025"]],
        [["XYZ last 100.00"], ["Verfall: 20.06.2025 (100 Tage)"]],
        [["Symbol", "Last", "Bid", "Ask", "Date"], ["XYZ", 100, 99.9, 100.1, "2025-03-12"], ["Expires 2025-06-20"]],
        [
            ["Price", "Div", "Yield", "P/E", "Beta"],
            [100, 0.25, "1%", 21, 1.1],
            ["Listed 2024-12-27; expiry 2025-06-20"],
        ],
    ],
)
def test_the_spot_and_the_expiry_inside_titles_and_other_tables(titles):
    check(read([*titles, ["Strike", "Call", "Put"], *side_by_side()], spot=None), MONTHS, JUNE)


def test_a_date_in_any_words_heads_the_block_below_it():
    first, second = ([[f"Échéance {day} (100)"]] for day in ("20 Jun 2025", "20 Mar 2026"))
    header = [["Strike", "Call", "Put"]]
    check(read([*first, *header, *side_by_side(), *second, *header, *side_by_side("March-2026")]), MONTHS)


def test_a_repeated_heading_can_be_named():
    rows = [["Expiry", "Strike", "Vol", "Vol"], ["1Y", 100, 0.2, 0.3]]
    with pytest.raises(qlext.Error, match=re.escape("columns={'Vol.1': None}")):
        read(rows, **RATES)
    assert [read(rows, **RATES, columns={"Vol.1": term}).volatilities[0] for term in (None, "volatility")] == [0.2, 0.3]


def test_rival_forwards_in_the_titles_give_way_to_the_yield_that_is_asked_for():
    rows = [["Forward: 101"], ["Forward: 102"], ["Expiry", "Strike", "Vol"], ["1Y", 100, 0.2]]
    with pytest.raises(qlext.Error, match="dividendYield="):
        read(rows, rate=0.04)
    assert read(rows, rate=0.04, dividendYield=0.04).forwards == pytest.approx(100)


def test_losing_most_of_the_quotes_is_a_warning():
    rows = [
        [cell + "k" * (index > 4 and i > 1) for i, cell in enumerate(row)] for index, row in enumerate(rows_of(MONTHS))
    ]
    with pytest.warns(qlext.AccuracyWarning, match="most of the quotes are lost.*20 from row 6 on.*not a number"):
        read(rows, monthlyExpiry="third-friday")


@pytest.mark.parametrize("prices", [("bid", "ask"), ("mid",)])
@pytest.mark.parametrize("types", [("call",), ("put",), ("call", "put")])
def test_volatilities_of_another_forward_are_implied_anew(prices, types):
    frame = pandas.read_csv(MORE_FOLDER / YAHOO).eval("mid = (bid + ask) / 2")
    whole = qlext.readQuotes(MORE_FOLDER / YAHOO, **arguments_of(YAHOO))
    frame["right"], chosen = whole.volatilities.round(4), frame["Type"].isin(types)
    sheet = frame.loc[chosen, ["contractSymbol", "impliedVolatility", *prices]]
    assert qlext.readQuotes(sheet, **MARKET, **RATES).volatilities == pytest.approx(whole.volatilities[chosen])
    with pytest.warns(qlext.AccuracyWarning, match="made with another forward"):
        qlext.readQuotes(sheet, **MARKET, **RATES, columns={"impliedVolatility": "volatility"})
    sheet["impliedVolatility"] = frame["right"]
    assert list(qlext.readQuotes(sheet, **MARKET, **RATES).volatilities) == list(frame["right"][chosen])


def documents():
    records = json.loads((MORE_FOLDER / "chain.json").read_text())["contracts"]
    frame, (calls, puts) = pandas.DataFrame(records), (records[::2], records[1::2])

    def only(record, *names):
        return {name: record[name] for name in names}

    def priced(side, *more):
        return [only(each, "bid", "ask", *more) for each in side]

    def by_strike(side):
        return {"2025-06-20:100": {f"{each['strike']:.1f}": [only(each, "bid", "ask")] for each in side}}

    yield from (frame.to_json(orient=orient) for orient in ("records", "columns", "index", "split", "table"))
    yield frame.to_json(orient="records", lines=True)
    nested = {"expirationDate": 1750377600, "calls": priced(calls, "strike"), "puts": priced(puts, "strike")}
    for document in (
        frame.to_dict("list"),
        [list(frame.columns), *frame.to_numpy().tolist()],
        {"result": [{"news": [{"id": n} for n in range(9)], "quote": {"bid": 99, "ask": 101}, "options": [nested]}]},
        {"callExpDateMap": by_strike(calls), "putExpDateMap": by_strike(puts)},
        [{"details": only(r, "strike", "expiration", "option_type"), "quote": only(r, "bid", "ask")} for r in records],
        [
            only(call, "strike", "expiration") | {"CE": only(call, "bid", "ask"), "PE": only(put, "bid", "ask")}
            for call, put in zip(calls, puts, strict=True)
        ],
        {f"XYZ250620{r['option_type'][0]}{r['strike']}": only(r, "bid", "ask") for r in records},
    ):
        yield json.dumps(document)


@pytest.mark.parametrize("text", list(documents()), ids=range(13))
def test_json_in_each_shape(text):
    check(qlext.readQuotes(io.BytesIO(text.encode("utf-16")), **MARKET, rate=0.04), "chain.json")


def test_json_states_the_market_around_its_records_and_its_faults_are_named():
    document = json.loads((MORE_FOLDER / "chain.json").read_text()) | {
        "asOf": "2025-03-12",
        "underlying": {"last": 100},
    }
    check(qlext.readQuotes(io.StringIO(json.dumps(document)), rate=0.04), "chain.json")
    for text, cause in (('{"a": [1,\n2', "line 2 is not valid JSON"), ("[" * 10**5, "JSON"), ("[]", "no header")):
        with pytest.raises(qlext.Error, match=cause):
            qlext.readQuotes(io.StringIO(text))


def test_parquet():
    pytest.importorskip("pyarrow")
    frame = pandas.read_csv(MORE_FOLDER / CODED, parse_dates=["expdate"])
    check(qlext.readQuotes(io.BytesIO(frame.to_parquet()), **MARKET), CODED)
    with pytest.raises(qlext.Error, match="cannot read this Parquet"):
        qlext.readQuotes(io.BytesIO(b"PAR1 PAR1"))


def test_parquet_without_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(qlext.Error, match="pip install pandas pyarrow"):
        qlext.readQuotes(io.BytesIO(b"PAR1 PAR1"))


def test_the_dates_on_which_options_were_listed_are_not_offered_as_the_date_of_the_quotes():
    with pytest.raises(qlext.Error, match=re.escape("referenceDate=ql.Date(...)")):
        qlext.readQuotes(MORE_FOLDER / "deribit-creation.csv", rate=0)
    header, *rows = rows_of("deribit-creation.csv")
    snapshot = [[*row[:4], "1741780000000", *row[5:]] for row in rows]
    assert qlext.readQuotes(written([header, *snapshot]), rate=0).referenceDate == iso("2025-03-12")


def test_a_row_that_heads_a_block_may_state_the_spot_too():
    rows = [["Strike", "Call", "Put"], ["20 Jun 2025, spot 100"], *side_by_side()]
    check(read(rows, spot=None), MONTHS, JUNE)


def test_a_quote_above_a_repeated_header_is_no_part_of_it():
    check(read([row for row in rows_of("thinkorswim.csv") if len(row) != 1]), "thinkorswim.csv")
