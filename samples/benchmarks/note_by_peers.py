"""The note of several_assets.py by ORE or by DAL. That script runs this one, under a Python that has them.

It prints the value and the seconds of the valuation alone.
"""

import argparse
import datetime
import itertools
import tempfile
import time
from typing import Any

TODAY = datetime.date(2025, 1, 15)
DAYS = [91 * k for k in range(1, 13)]
NAMES = "ABC"
PAIRS = list(itertools.combinations(NAMES, 2))

ORE_SCRIPT = """NUMBER k, worst, amount, ended;
FOR k IN (1, SIZE(Dates), 1) DO
  IF ended == 0 THEN
    worst = min(Spots[1](Dates[k]), min(Spots[2](Dates[k]), Spots[3](Dates[k]))) / 100;
    amount = 0;
    IF worst >= 0.7 THEN amount = 2; END;
    IF worst >= 1 OR k == SIZE(Dates) THEN
      ended = 1;
      IF worst >= 0.6 THEN amount = amount + 100; ELSE amount = amount + 100 * worst; END;
    END;
    Note = Note + PAY(amount, Dates[k], Dates[k], Ccy);
  END;
END;"""


def xml(**elements: Any) -> str:
    """An element for each keyword, whose value is text, a dictionary of elements, or a list that repeats it."""
    parts = []
    for tag, content in elements.items():
        for item in content if isinstance(content, list) else [content]:
            parts.append(f"<{tag}>{xml(**item) if isinstance(item, dict) else item}</{tag}>")
    return "".join(parts)


def named(tag: str, values: dict[str, Any], attribute: str = "name") -> str:
    return "".join(f'<{tag} {attribute}="{name}">{value}</{tag}>' for name, value in values.items())


def ore_market(inputs: Any) -> dict[str, float]:
    """Describe the curves to ORE, and return their quotes. Its Heston model needs volatilities that it never reads."""
    rate, spot, dividend = "ZERO/RATE/USD/R/A365/10Y", "EQUITY/PRICE/{}/USD", "EQUITY_DIVIDEND/RATE/{}/USD/10Y"
    quotes = {rate: 0.03} | {f"CORRELATION/RATE/EQ-{a}/EQ-{b}/10Y/ATM": 0.6 for a, b in PAIRS}
    for name in NAMES:
        volatility = f"EQUITY_OPTION/RATE_LNVOL/{name}/USD/10Y/ATMF"
        quotes |= {spot.format(name): 100.0, dividend.format(name): 0.01, volatility: 0.2}

    shared = {"CurveDescription": "", "Currency": "USD", "DayCounter": "A365"}
    daily = {"Calendar": "NullCalendar", "Extrapolation": "true"}
    zero = {"Id": "Z", "TenorBased": "true", "DayCounter": "A365", "Compounding": "Continuous"}
    inputs.setConventions(xml(Conventions={"Zero": {**zero, "TenorCalendar": "NullCalendar"}}))
    segment = {"Direct": {"Type": "Zero", "Quotes": {"Quote": rate}, "Conventions": "Z"}}
    equity = {**shared, **daily, "ForecastingCurve": "R", "Type": "DividendYield"}
    correlation = {**shared, **daily, "CorrelationType": "Generic", "QuoteType": "RATE", "Dimension": "Constant"}
    correlation |= {"OptionTenors": "10Y", "BusinessDayConvention": "Unadjusted"}
    equities = [
        {**equity, "CurveId": name, "SpotQuote": spot.format(name), "Quotes": {"Quote": dividend.format(name)}}
        for name in NAMES
    ]
    volatilities = [{**shared, "CurveId": name, "Dimension": "ATM", "Expiries": "10Y"} for name in NAMES]
    correlations = [{**correlation, "CurveId": a + b, "Index1": f"EQ-{a}", "Index2": f"EQ-{b}"} for a, b in PAIRS]
    curves = {
        "YieldCurves": {"YieldCurve": {**shared, "CurveId": "R", "DiscountCurve": "", "Segments": segment}},
        "EquityCurves": {"EquityCurve": equities},
        "EquityVolatilities": {"EquityVolatility": volatilities},
        "Correlations": {"Correlation": correlations},
    }
    inputs.setCurveConfigs(xml(CurveConfiguration=curves))

    sections = {
        "DiscountingCurves": named("DiscountingCurve", {"USD": "Yield/USD/R"}, "currency"),
        "EquityCurves": named("EquityCurve", {name: f"Equity/USD/{name}" for name in NAMES}),
        "EquityVolatilities": named("EquityVolatility", {name: f"EquityVolatility/USD/{name}" for name in NAMES}),
        "Correlations": named("Correlation", {f"EQ-{a}:EQ-{b}": f"Correlation/{a}{b}" for a, b in PAIRS}),
    }
    inputs.setTodaysMarketParams(
        xml(TodaysMarket="".join(named(tag, {"default": body}, "id") for tag, body in sections.items()))
    )
    return quotes


def by_ore(paths: int, seed: int) -> tuple[float, float]:
    """Under the Heston model, by the quadratic-exponential scheme on 72 steps and scrambled Sobol points."""
    import ORE

    inputs = ORE.InputParameters()
    inputs.setAsOfDate(TODAY.isoformat())
    quotes = ore_market(inputs)
    model = {"Model": "Heston", "BaseCcy": "USD", "EnforceBaseCcy": "false", "FullDynamicFx": "false"}
    engine = {
        "Engine": "MC",
        "Samples": paths,
        "Seed": seed,
        "SequenceType": "Burley2020SobolBrownianBridge",
        "TimeStepsPerYear": 24,
        "RegressionOrder": 2,
        "Interactive": "false",
        "Heston.CalibrationMethod": "None",
        "Heston.InitialValues": "0.05,1.5,0.6,-0.7,0.04",  # theta, kappa, sigma, rho, v0
        "Heston.FixedValues": "Y,Y,Y,Y,Y",
        "Heston.ProcessDiscretization": "QuadraticExponential",
        "Heston.QuantoProcessDiscretization": "FullTruncation",
    }
    product = xml(
        Model="Generic",
        ModelParameters=named("Parameter", {**model, "GridCoarsening": ""}),
        Engine="Generic",
        EngineParameters=named("Parameter", engine),
    )
    inputs.setPricingEngine(xml(PricingEngines=named("Product", {"ScriptedTrade": product}, "type")))
    dates = [TODAY + datetime.timedelta(days) for days in DAYS]
    data = {
        "Event": {"Name": "Dates", "ScheduleData": {"Dates": {"Dates": {"Date": dates}}}},
        "Index": {"Name": "Spots", "Values": {"Value": [f"EQ-{name}" for name in NAMES]}},
        "Currency": {"Name": "Ccy", "Value": "USD"},
    }
    terms = {"Script": {"Code": f"<![CDATA[{ORE_SCRIPT}]]>", "NPV": "Note"}, "Data": data}
    trade = xml(TradeType="ScriptedTrade", Envelope={"CounterParty": "C"}, ScriptedTradeData=terms)
    inputs.setPortfolio(xml(Portfolio=named("Trade", {"note": trade}, "id")))
    inputs.setBaseCurrency("USD")
    inputs.setEntireMarket(True)
    inputs.setAllFixings(True)
    inputs.insertAnalytic("NPV")
    with tempfile.TemporaryDirectory() as folder:
        inputs.setResultsPath(folder)
        application = ORE.OREApp(inputs, f"{folder}/log", 3, False)
        application.run(ORE.StrVector([f"{TODAY} {key} {value}" for key, value in quotes.items()]), ORE.StrVector())
        microseconds = application.getReport("pricingstats").dataAsSize(3)[0]
        return application.getReport("npv").dataAsReal(4)[0], microseconds / 1e6


def by_dal(paths: int, seed: int) -> tuple[float, float]:
    """Under Black-Scholes, on plain Sobol points, which take no seed."""
    import dal

    dal.EvaluationDate_Set(today := dal.Date_(TODAY.year, TODAY.month, TODAY.day))
    matrix = dal.DoubleMatrix_([[1.0 if a == b else 0.6 for a in NAMES] for b in NAMES])
    model = dal.CorrelatedBSModelData_New([f"EQ[{n}]" for n in NAMES], [100.0] * 3, [0.2] * 3, [0.01] * 3, 0.03, matrix)
    coupon = "worst = MIN(FIX(EQ[A]), FIX(EQ[B]), FIX(EQ[C])) / 100 IF worst >= 0.7 THEN note PAYS 2 * alive END"
    events = [f"{coupon} IF worst >= 1 THEN note PAYS 100 * alive alive = 0 END"] * len(DAYS)
    events[0] = f"alive = 1 {events[0]}"
    events[-1] = f"{coupon} IF worst >= 0.6 THEN note PAYS 100 * alive ELSE note PAYS 100 * worst * alive END"
    product = dal.Product_New([today.AddDays(days) for days in DAYS], events)
    settings = dal.MonteCarloSettings_(method="sobol", use_bb=True, compiled=True, enable_aad=False)
    start = time.perf_counter()
    value = dict(dal.MonteCarlo_ValueWithSettings(product, model, paths, simulation=settings))["PV"]
    return value, time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=("ORE", "DAL"))
    parser.add_argument("paths", type=int)
    parser.add_argument("seed", type=int)
    options = parser.parse_args()
    print("\n", *(by_ore if options.peer == "ORE" else by_dal)(options.paths, options.seed), flush=True)


if __name__ == "__main__":
    main()
