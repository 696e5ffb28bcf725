"""The sheets in ``layouts`` and ``more_layouts``, whose figures are invented, and their right answers."""

import csv
import io
import json
import math
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql

FOLDER = Path(__file__).with_name("layouts")
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
MORE_FOLDER = Path(__file__).with_name("more_layouts")
MORE = json.loads((MORE_FOLDER / "expected.json").read_text("utf-8"))
DATE = ql.Date(12, ql.March, 2025)


def iso(text):
    return ql.DateParser.parseISO(text)


def rows_of(name):
    return list(csv.reader(((FOLDER if name in EXPECTED else MORE_FOLDER) / name).read_text("utf-8-sig").splitlines()))


def arguments_of(name):
    """All that a user can fairly be asked for, as readQuotes takes it."""
    arguments = dict((EXPECTED | MORE)[name]["arguments"])
    for key in {"referenceDate", "expiry"} & arguments.keys():
        arguments[key] = iso(arguments[key])
    for key in {"deltaType", "atmType"} & arguments.keys():
        arguments[key] = getattr(ql.DeltaVolQuote, arguments[key])
    if isinstance(rates := arguments.get("rate"), dict):
        dates = [DATE, *map(iso, rates)]
        discounts = [math.exp(-r * (d - DATE) / 365) for d, r in zip(dates, [0, *rates.values()], strict=True)]
        arguments["rate"] = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, ql.Actual365Fixed()))
    return arguments


def check(quotes, name, expiries=None, tolerance=1e-4):
    """Assert that the quotes are the market of a layout, or of some of its expiries."""
    expected = (EXPECTED | MORE)[name]
    tolerance = max(tolerance, MORE[name]["volTolerance"] if name in MORE else 0)
    closeness = 5e-4 if quotes.exercise == "american" else 1e-4
    smiles = {key: smile for key, smile in expected["expiries"].items() if expiries is None or key in expiries}
    assert (quotes.referenceDate, quotes.spot.value()) == (iso(expected["referenceDate"]), expected["spot"])
    assert [date.ISO() for date in quotes.expiries] == [key for key, smile in smiles.items() for _ in smile["vols"]]
    for key, smile in smiles.items():
        discount = quotes.riskFreeRate.discount(iso(key))
        assert discount == pytest.approx(smile["discount"], rel=closeness)
        forward = expected["spot"] * quotes.dividendYield.discount(iso(key)) / discount
        assert forward == pytest.approx(smile["forward"], rel=closeness)
    assert quotes.strikes == pytest.approx(np.concatenate([each["strikes"] for each in smiles.values()]), rel=1e-4)
    volatilities = np.concatenate([each["vols"] for each in smiles.values()])
    assert quotes.volatilities == pytest.approx(volatilities, abs=tolerance)


def written(rows, **dialect):
    """An open text file of the rows."""
    file = io.StringIO()
    csv.writer(file, **dialect).writerows(rows)
    return io.StringIO(file.getvalue())
