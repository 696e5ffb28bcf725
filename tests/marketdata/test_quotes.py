import csv
import datetime
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, TODAY, npv, vanilla

import qlext

SHEET = Path(__file__).parents[2] / "samples" / "data" / "synthetic-quotes.csv"
HEADER, *ROWS = list(csv.reader(SHEET.read_text().splitlines()[1:]))


# The first release read none of these columns, so none may change the market of a sheet that is whole without it.
ONCE_IGNORED = [
    (["bid", "ask", "last", "close"], ["0", "15", "3.5", "n/a"]),
    (["type", "bid", "ask", "ticker"], ["call", "1.0", "1.2", "XYZ"]),
    (["tenor", "days", "delta", "moneyness"], ["1M", "7", "0.5", "100%"]),
    (["timestamp", "bid vol", "ask vol", "future"], ["2025-01-16 09:00", "", "0.9", "XYZH5"]),
]


def market(quotes):
    curves = [(quotes.riskFreeRate.discount(d), quotes.dividendYield.discount(d)) for d in quotes.expiries]
    return (
        quotes.referenceDate,
        quotes.spot.value(),
        quotes.expiries,
        list(quotes.strikes),
        list(quotes.volatilities),
        curves,
    )


@pytest.fixture
def read(tmp_path):
    def read(rows=ROWS, header=HEADER, separator=",", encoding="utf-8", title="", end="\n", **options):
        text = title + "".join(separator.join(row) + end for row in [header, *rows])
        (tmp_path / "sheet.csv").write_bytes(text.encode(encoding))
        return qlext.readQuotes(tmp_path / "sheet.csv", **options)

    return read


def changed(columns, change, rows=ROWS):
    return [[change(cell) if i in columns else cell for i, cell in enumerate(row)] for row in rows]


def dated(spelling):
    return changed((0, 2), lambda cell: datetime.date.fromisoformat(cell).strftime(spelling))


def percent(sign):
    return changed((4,), lambda cell: f"{100 * float(cell):.2f}{sign}")


def test_the_market_is_the_sheets():
    quotes = qlext.readQuotes(SHEET)
    assert (len(quotes), quotes.referenceDate, quotes.spot.value()) == (54, TODAY, 100)
    surface, helpers = quotes.blackVarianceSurface(), quotes.hestonHelpers()
    for row, expiry, helper in zip(ROWS, quotes.expiries, helpers, strict=True):
        strike, volatility, rate, dividend = map(float, row[3:])
        time = (expiry - TODAY) / 365
        assert expiry.ISO() == row[2]
        assert surface.blackVol(expiry, strike) == pytest.approx(volatility)
        assert quotes.riskFreeRate.discount(expiry) == pytest.approx(np.exp(-rate * time))
        forward = 100 * np.exp((rate - dividend) * time)
        black = ql.blackFormula(
            1 if strike >= forward else -1, strike, forward, volatility * time**0.5, np.exp(-rate * time)
        )
        assert helper.marketValue() == pytest.approx(black)
    ql.Settings.instance().evaluationDate = TODAY + 1
    with pytest.raises(qlext.Error, match="evaluation date"):
        quotes.hestonHelpers()


@pytest.mark.parametrize(
    "saved",
    [
        *({"encoding": name, "title": "Volatilités, €\n\n"} for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        {"separator": "\t", "end": "\r\n"},
        {"separator": ";", "rows": changed(range(7), lambda cell: cell.replace(".", ","))},
        {"separator": " , ", "end": "\n,,,\n"},
        {"header": ["As Of", "UNDERLYING PRICE", "Maturity", " K", "Implied Vol", "Zero rate", "div. yield"]},
        {"header": ["desk", *HEADER[::-1]], "rows": [["London", *row[::-1]] for row in ROWS[::-1]]},
        {"rows": percent("%")},
        {"rows": percent(""), "header": [*HEADER[:4], "IV (%)", *HEADER[5:]]},
        {"rows": percent(""), "volatilityUnit": "percent"},
        *(
            {"rows": dated(s)}
            for s in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", '"%B %d, %Y"', "%Y%m%d", "%Y-%m-%d 00:00:00")
        ),
        {"rows": [*ROWS, ROWS[0], *([*ROWS[0][:3], "77", gap, *ROWS[0][5:]] for gap in ("", "N/A", "#N/A", "-"))]},
        {
            "header": HEADER[2:6],
            "rows": [row[2:6] for row in ROWS],
            "referenceDate": TODAY,
            "spot": 100,
            "dividendYield": 0.015,
        },
        *({"header": [*HEADER, *extra], "rows": [[*r, *cells] for r in ROWS]} for extra, cells in ONCE_IGNORED),
        {"title": "Put and call vols, printed 2025-01-20\nSpot,99\nRate: 9%\n80%,90%,100%\n1,2,3\n"},
        {"header": [*HEADER[:3], "Basispreis", *HEADER[4:]], "columns": {"Basispreis": "strike"}},
    ],
)
def test_a_sheet_as_people_save_it_gives_the_same_market(read, saved):
    assert market(read(**saved)) == market(qlext.readQuotes(SHEET))


AMBIGUOUS_DATES = [["02/01/2025", "100", "03/04/2025", "100", "0.2", "0.01", "0"]]
CONFLICT = [*ROWS, [*ROWS[0][:4], "0.3", *ROWS[0][5:]]]


@pytest.mark.parametrize(
    ("saved", "cause"),
    [
        ({"rows": AMBIGUOUS_DATES}, "row 2.*dateOrder"),
        ({"rows": percent("")}, r"row \d+.*volatilityUnit"),
        ({"rows": changed((5,), lambda cell: "2.5")}, "row 2.*rateUnit"),
        ({"rows": CONFLICT}, "row 56.*row 2.*duplicates"),
        ({"rows": [*ROWS, [ROWS[0][0], "101", *ROWS[0][2:]]]}, "row 56.*only one spot"),
        ({"rows": changed((3,), lambda cell: str(float(cell) / 100))}, "moneyness"),
        ({"rows": changed((4,), lambda cell: "abc")}, "row 2.*not a number"),
        ({"rows": changed((4,), lambda cell: "-0.2")}, "row 2.*positive"),
        ({"rows": changed((2,), lambda cell: "2024-01-01")}, "row 2.*not after"),
        ({"rows": [ROWS[0][:-2]]}, "row 2 has 5 cells"),
        ({"rows": [*ROWS, [*ROWS[0][:4], '"0,25"', *ROWS[0][5:]]]}, "row 56.*another decimal mark"),
        ({"rows": []}, "no quotes"),
        ({"header": HEADER[:-1], "rows": [row[:-1] for row in ROWS]}, "dividendYield="),
        ({"title": "PK\x03\x04"}, "workbook"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, saved, cause):
    with pytest.raises(qlext.Error, match=cause):
        read(**saved)


def test_a_forward_that_is_the_rates_own_but_rounded_leaves_the_market_as_it_was(read):
    plain = qlext.readQuotes(SHEET)
    rows = [[*row, f"{forward:.2f}"] for row, forward in zip(ROWS, plain.forwards, strict=True)]
    assert market(read(rows, [*HEADER, "forward"])) == market(plain)


def test_arguments_settle_what_is_ambiguous(read):
    assert [read(AMBIGUOUS_DATES, dateOrder=o).expiries[0].ISO() for o in ("dmy", "mdy")] == [
        "2025-04-03",
        "2025-03-04",
    ]
    assert read(CONFLICT, duplicates="last").volatilities[0] == 0.3
    with pytest.warns(qlext.AccuracyWarning, match="'repo' is not read"):
        read([[*row, "0.01"] for row in ROWS], [*HEADER, "repo"])
    with pytest.raises(qlext.Error, match="cannot read"):
        qlext.readQuotes("no-such-file.csv")


@pytest.mark.parametrize("noise", [0.0, 0.003])
def test_quantlibs_pde_confirms_the_fitted_local_volatility_and_its_error(read, noise):
    rng = np.random.default_rng(1)
    quotes = read(changed((4,), lambda cell: f"{float(cell) + noise * rng.normal():.4f}"))
    surface = qlext.fitLocalVol(quotes)
    assert surface.rmsErrorBp < 1 + 1e4 * noise
    values = [surface.localVol(t, k, True) for t in np.linspace(0, 3, 40) for k in np.linspace(30.0, 300, 40)]
    assert 0.02 < min(values) < max(values) < 1.5

    black = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.3, ql.Actual365Fixed()))
    handles = quotes.spot, quotes.dividendYield, quotes.riskFreeRate, black
    process = ql.GeneralizedBlackScholesProcess(*handles, ql.LocalVolTermStructureHandle(surface))
    engine = ql.FdBlackScholesVanillaEngine(process, 400, 800, 2, ql.FdmSchemeDesc.Douglas(), True)
    for k in range(2, 54, 5):
        option = vanilla(CALL, quotes.strikes[k], quotes.expiries[k] - TODAY)
        implied = option.impliedVolatility(npv(option, engine), ql.BlackScholesMertonProcess(*handles), 1e-8)
        assert 1e4 * (implied - quotes.volatilities[k]) == pytest.approx(surface.errorsBp[k], abs=3)


def test_a_flat_smile_gives_a_flat_local_volatility_and_arbitrage_a_warning(read):
    surface = qlext.fitLocalVol(read(changed((4,), lambda cell: "0.2")))
    assert [surface.localVol(t, 95.0) for t in (0.05, 0.5, 1.9)] == pytest.approx([0.2] * 3, abs=0.001)
    with pytest.warns(qlext.AccuracyWarning, match="arbitrage"):
        qlext.fitLocalVol(read([*changed((4,), lambda cell: "0.5", ROWS[:9]), *ROWS[9:18]]))
