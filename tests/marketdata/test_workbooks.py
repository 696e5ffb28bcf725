"""What a workbook or a frame holds beside its cells' text: formats, epochs, hidden parts, formulas and an index."""

import datetime
import io
import re
import warnings
import zipfile
from typing import NamedTuple

import openpyxl
import pandas
import pytest
import QuantLib as ql
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import qlext

DAY, EXPIRY = datetime.date(2025, 1, 15), datetime.date(2026, 1, 15)
MARKET = {"referenceDate": DAY, "spot": 100.0, "rate": 0.03, "dividendYield": 0.01}
HEADINGS = ["date", "spot", "expiry", "strike", "volatility", "rate", "dividend yield"]


class Shown(NamedTuple):
    value: float
    format: str


class Page(NamedTuple):
    rows: list
    hidden: bool = False
    hidden_rows: tuple = ()
    hidden_columns: str = ""


def xlsx(*pages, from_1904=False):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    if from_1904:
        book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    for index, page in enumerate(pages):
        sheet = book.create_sheet(f"page{index}")
        sheet.sheet_state = "hidden" if page.hidden else "visible"
        for i, row in enumerate(page.rows, 1):
            sheet.row_dimensions[i].hidden = i in page.hidden_rows
            for j, value in enumerate(row, 1):
                if isinstance(value, Shown):
                    sheet.cell(i, j, value.value).number_format = value.format
                else:
                    sheet.cell(i, j, value)
        for letter in page.hidden_columns:
            sheet.column_dimensions[letter].hidden = True
    book.active = [page.hidden for page in pages].index(False)
    book.save(file)
    return io.BytesIO(file.getvalue())


def xls(*pages, from_1904=False):
    book, file = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = from_1904
    for index, page in enumerate(pages):
        sheet = book.add_sheet(f"page{index}")
        sheet.visibility = int(page.hidden)
        for i, row in enumerate(page.rows):
            sheet.row(i).hidden = i + 1 in page.hidden_rows
            for j, value in enumerate(row):
                value = Shown(value, "DD/MM/YY") if isinstance(value, datetime.date) else value
                if isinstance(value, Shown):
                    sheet.write(i, j, value.value, xlwt.easyxf(num_format_str=value.format))
                elif str(value).startswith("#"):
                    sheet.row(i).set_cell_error(j, value.replace("#N/A", "#N/A!"))
                else:
                    sheet.write(i, j, xlwt.Formula(value[1:]) if str(value).startswith("=") else value)
        for letter in page.hidden_columns:
            sheet.col(ord(letter) - ord("A")).hidden = True
    book.save(file)
    return io.BytesIO(file.getvalue())


both = pytest.mark.parametrize("save", [xlsx, xls])


def quotes(volatility=0.2, rate=0.03, dividend=0.01, days=(DAY, EXPIRY), **more):
    body = ([days[0], 100, days[1], strike, volatility, rate, dividend, *more.values()] for strike in (90, 100, 110))
    return [[*HEADINGS, *more], *body]


def rate_of(market):
    return market.riskFreeRate.zeroRate(1.0, ql.Continuous).rate()


def warns(cause):
    return pytest.warns(qlext.AccuracyWarning, match=cause)


@both
@pytest.mark.parametrize(
    ("value", "number_format", "rate"),
    [
        (0.07, "0.00%", 0.07),
        (0.07, '0.00"%"', 0.0007),
        (0.07, r"0.00\%", 0.0007),
        (4.5, '0.0" % p.a."', 0.045),
        (0.07, "0.00_%", 0.07),
        (-0.07, '0.00%;-0.00"%"', -0.0007),
        (0.07, '0.00%;-0.00"%"', 0.07),
        (0.07, '[<1]0.0%;0.0"%"', 0.07),
        (7, '[<1]0.0%;0.0"%"', 0.07),
    ],
)
def test_a_percentage_is_what_the_cell_shows(save, value, number_format, rate):
    market = qlext.readQuotes(save(Page(quotes(Shown(25, '0"%"'), Shown(value, number_format), 0))))
    assert (rate_of(market), market.volatilities[0]) == pytest.approx((rate, 0.25))


@both
@pytest.mark.parametrize("from_1904", [False, True])
def test_serial_numbers_and_dates_count_from_the_workbooks_epoch(save, from_1904):
    day, expiry, later = (
        (each - (datetime.date(1904, 1, 1) if from_1904 else datetime.date(1899, 12, 30))).days
        for each in (DAY, EXPIRY, datetime.date(2026, 6, 15))
    )
    sheets = [quotes(days=days) for days in ((day, expiry), (DAY, expiry), (Shown(day, "d-mmm-yy"), EXPIRY))]
    found = [qlext.readQuotes(save(Page(rows), from_1904=from_1904)) for rows in sheets]
    matrix = [["expiry", 90, 110], [expiry, 0.2, 0.2], [later, 0.2, 0.2]]
    found.append(qlext.readQuotes(save(Page(matrix), from_1904=from_1904), **MARKET))
    assert {(each.referenceDate.to_date(), each.expiries[0].to_date()) for each in found} == {(DAY, EXPIRY)}


@both
def test_a_hidden_worksheet_is_counted_and_passed_over(save):
    pages = Page(quotes(0.5), hidden=True), Page(quotes(0.2))
    found = [qlext.readQuotes(save(*pages), sheet=sheet).volatilities[0] for sheet in (None, 0, 1, "page0")]
    assert found == [0.2, 0.5, 0.2, 0.5]


@both
def test_a_hidden_worksheet_never_replaces_a_visible_one_in_silence(save):
    old, new = Page(quotes(0.5), hidden=True), [["expiry", "strike", "mine"], [EXPIRY, 90, 0.2], [EXPIRY, 110, 0.2]]
    with pytest.raises(qlext.Error, match=r"no volatility or price column among .*'mine'"):
        qlext.readQuotes(save(old, Page(new)), **MARKET)
    assert qlext.readQuotes(save(old, Page(new)), columns={"mine": "volatility"}, **MARKET).volatilities[0] == 0.2
    with warns("hidden worksheet 'page0'"):
        assert qlext.readQuotes(save(old, Page([["a cover"]]))).volatilities[0] == 0.5


@both
def test_hidden_rows_are_named_if_they_are_used(save):
    rows = [*quotes(), [DAY, 100, datetime.date(2025, 7, 15), 100, 0.3, 0.03, 0.01]]
    with warns(r"hidden rows .*\(5\)"):
        assert len(qlext.readQuotes(save(Page(rows, hidden_rows=(5,)))).strikes) == 4
    assert len(qlext.readQuotes(save(Page(rows, hidden_rows=(5,))), expiry=EXPIRY).strikes) == 3
    titled = [["Spot", 100], *(row[:1] + row[2:] for row in rows)]
    with warns(r"hidden rows .*\(1\)"):
        qlext.readQuotes(save(Page(titled, hidden_rows=(1,))))


@both
def test_hidden_columns_give_way_or_are_named(save):
    twins = [[*row, 0.2 if k else "volatility"] for k, row in enumerate(quotes(0.5))]
    assert qlext.readQuotes(save(Page(twins, hidden_columns="E"))).volatilities[0] == 0.2
    with warns(r"hidden columns .*\(F\)"):
        assert rate_of(qlext.readQuotes(save(Page(quotes(), hidden_columns="F")))) == pytest.approx(0.03)
    for arguments in ({"rate": 0.03}, {"columns": {"rate": "rate"}}):
        qlext.readQuotes(save(Page(quotes(), hidden_columns="F")), **arguments)
    for matrix in ([["", 90, 110], ["1Y", 0.2, 0.2]], [["", "1Y", "2Y"], [90, 0.2, 0.2]]):
        with warns(r"hidden columns .*\(C\)"):
            qlext.readQuotes(save(Page(matrix, hidden_columns="C")), **MARKET)


@both
def test_formulas_with_no_stored_value_are_named(save):
    with warns(r"no stored value .*\(H2, H3, H4\)"):
        qlext.readQuotes(save(Page(quotes(forward="=B2*1.07"))))
    with warns(r"no stored value .*\(B1\)"):
        qlext.readQuotes(save(Page([["Forward", "=100*1.07"], *quotes()])))
    with warns(r"no stored value .*\(D5\)"):
        qlext.readQuotes(save(Page([*quotes(), [None, None, "Forward", "=100*1.07"]])))
    mids, bids = (Page([["", 90, 110], ["1Y", cell, cell]]) for cell in ("=1/5", 0.19))
    with warns("'page0' is passed over"):
        qlext.readQuotes(save(mids, bids), **MARKET)
    qlext.readQuotes(save(mids, bids), sheet=1, **MARKET)
    for rows in (quotes("=1/5"), quotes(rate="=3/100"), [["", 90, 110], ["1Y", "=1/5", "=1/5"]]):
        with pytest.raises(qlext.Error, match="formulas are calculated"):
            qlext.readQuotes(save(Page(rows)))


@both
def test_formulas_that_are_not_read_do_not_matter(save):
    rows = [*quotes(rate="=3/100", comment="=1+1"), ["Average", None, None, None, "=AVERAGE(E2:E4)"]]
    assert len(qlext.readQuotes(save(Page(rows)), rate=0.03).strikes) == 3


def edited(file, *replacements):
    result = io.BytesIO()
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(result, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in replacements:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return io.BytesIO(result.getvalue())


def test_a_stored_value_is_read_unless_it_is_a_writers_placeholder():
    def stored(value, *more):
        return edited(xlsx(Page(quotes(rate="=G2*3"))), (r"<v ?/>|<v></v>", f"<v>{value}</v>"), *more)

    assert rate_of(qlext.readQuotes(stored(0.03))) == pytest.approx(0.03)
    assert rate_of(qlext.readQuotes(stored(0, ('fullCalcOnLoad="1"', "")))) == 0
    with pytest.raises(qlext.Error, match=r"no stored value .*F2"):
        qlext.readQuotes(stored(0))


@both
def test_an_error_is_skipped_as_a_quote_and_named_as_a_term(save):
    rows = quotes()
    rows[1][4:6] = "#N/A", "#N/A"
    assert qlext.readQuotes(save(Page(rows))).skipped == {"no quote": 1}
    matrix = [["", "1Y", "2Y"], [90, 0.2, "#N/A"], [110, 0.2, 0.2]]
    assert qlext.readQuotes(save(Page(matrix)), **MARKET).skipped == {"no quote": 1}
    with warns(r"'#REF!' .*\(H2, H3, H4\)"):
        qlext.readQuotes(save(Page(quotes(forward="#REF!"))))
    for row, cells in ((["Forward", "#REF!", "#REF!"], "B4, C4"), (["#REF!", 0.2, 0.2], "A4")):
        with warns(rf"'#REF!' .*\({cells}\)"):
            qlext.readQuotes(save(Page([*matrix, row])), **MARKET)
    with warns(r"'#NAME\?' .*\(D1\)"):
        qlext.readQuotes(save(Page([["", 90, 100, "#NAME?"], ["1Y", 0.2, 0.2, 0.2]])), **MARKET)


@both
def test_an_error_does_not_take_the_expiry_above_as_a_merged_cell_does(save):
    rows = [HEADINGS[2:5], [EXPIRY, 90, 0.2], [None, 100, 0.2], ["#REF!", 95, 0.3], [None, 105, 0.3]]
    market = qlext.readQuotes(save(Page(rows)), **MARKET)
    assert (list(market.strikes), market.skipped) == ([90, 100], {"no expiry": 2})


def contents(market):
    return [date.ISO() for date in market.expiries], list(market.strikes), list(market.volatilities)


@pytest.mark.parametrize(
    ("index", "columns", "unit"),
    [
        (range(1, 4), [80, 90, 100], "years"),
        (range(0, 90, 30), ["90%", "100%", "110%"], "days"),
        (range(9, 0, -3), range(90, 120, 10), "months"),
        (range(90, 120, 10), ["1M", "6M", "1Y"], None),
    ],
)
def test_an_evenly_spaced_index_is_an_axis(index, columns, unit):
    frame = pandas.DataFrame([[0.25, 0.24, 0.23], [0.24, 0.23, 0.22], [0.23, 0.22, 0.21]], index, columns)
    of_frame, of_text = (qlext.readQuotes(x, expiryUnit=unit, **MARKET) for x in (frame, io.StringIO(frame.to_csv())))
    assert contents(of_frame) == contents(of_text)


@pytest.mark.parametrize("corner", ["expiry", "Unnamed: 0", "75", "2025-01-15"])
@pytest.mark.parametrize("axis", [["1Y", "2Y", "3Y", "4Y"], [100, 200, 300, 400]])
@pytest.mark.parametrize("kept", [slice(1, None), slice(None, None, 2)])
def test_the_row_numbers_of_a_slice_are_no_axis(corner, axis, kept):
    frame = pandas.DataFrame({corner: axis, "90": 0.25, "100": 0.2, "110": 0.18}).iloc[kept]
    in_days = {"expiryUnit": "days", "columns": {corner.replace("Unnamed: 0", ""): "expiry"}}
    arguments = MARKET | ({} if isinstance(axis[0], str) else in_days)
    text = io.StringIO(frame.to_csv(index=False))
    assert contents(qlext.readQuotes(frame, **arguments)) == contents(qlext.readQuotes(text, **arguments))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.sampled_from("\x1b\x07\x08\x7f\x9b\r\u202e"), st.sets(st.integers(0, 17), min_size=1, max_size=3))
def test_no_control_character_reaches_a_terminal(character, places):
    cells = ["underlying", "expiry", "strike", "volatility", "repo rate", "underlying price"]
    cells += ["A", "2025-07-15", "100", "0.2", "0.01", "100", "A", "2026-01-15", "90", "0.2", "0.01", "102"]
    cells = [f"{cell}{character}[2J" if k in places else cell for k, cell in enumerate(cells)]
    text = io.StringIO("\n".join(",".join(f'"{cell}"' for cell in cells[k : k + 6]) for k in (0, 6, 12)))
    text.name = f"quotes{character}.csv"
    for source in (text, pandas.DataFrame([cells[6:12], cells[12:]], columns=cells[:6])):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                market = qlext.readQuotes(source, **MARKET)
                shown = [repr(market), str(market), market._repr_html_()]
            except qlext.Error as error:
                shown = [str(error)]
        lines = "\n".join([*shown, *(str(each.message) for each in caught)]).split("\n")
        assert all(line.isprintable() and not line.startswith("[2J") for line in lines)
