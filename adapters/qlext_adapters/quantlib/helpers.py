"""Python engines on ``ql.HestonModelHelper``, whose price C++ must be able to pull during a calibration.

The helper gets a real ``ql.AnalyticEuropeanEngine``. At an enormous volatility a call is worth the spot and a put the
discounted strike, so a curve that discounts both of them to the Python price hands that price over. The curve is a
``ql.CompositeZeroYieldStructure``, which unlike a quote asks Python every time, and so needs no notifications.
"""

import itertools
import math
import threading
from typing import Any

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.binding import Engine, is_python_engine
from qlext_adapters.quantlib.signals import Lazy
from qlext_adapters.quantlib.terms import Terms, terms_of

_SMALLEST_PRICE = 1e-100  # Of the strike. An estimate that is not positive is handed over as this.
_this_thread = threading.local()


def helper_expiry(terms: Terms) -> ql.Date:
    """The exercise date of a helper's option."""
    return terms.arguments["calendar"].advance(
        terms.arguments["risk_free"].referenceDate(), terms.arguments["maturity"]
    )


def helper_is_call(terms: Terms) -> bool:
    """Whether a helper's option is a call: it is the one that is out of the money."""
    given = terms.arguments
    time = given["risk_free"].timeFromReference(helper_expiry(terms))
    return given["strike"] * given["risk_free"].discount(time) >= given["spot"] * given["dividend"].discount(time)


def _bridge(terms: Terms, engine: Engine) -> Any:
    """A C++ engine that gives the price by ``engine``. It holds the helper's terms, and not the helper."""
    lazy = Lazy[float]([*engine._observables(), terms.arguments["risk_free"], terms.arguments["dividend"]])
    origin, counter, strike = ql.Date.minDate(), ql.Actual365Fixed(), terms.arguments["strike"]

    def rate(one_over_time: float, _: float) -> float:
        try:
            price = lazy.get(lambda: engine._calculate(terms).result("NPV"))
        except BaseException as failure:  # C++ would report only that a Python function failed.
            _this_thread.failure = failure
            raise
        return -math.log(max(price / strike, _SMALLEST_PRICE)) * one_over_time

    # A discount of 1/e at every date is a zero rate of one over the time.
    dates, discounts = [origin, origin + 1, ql.Date.maxDate()], [1.0, 1 / math.e, 1 / math.e]
    clock = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, counter))
    curve = ql.YieldTermStructureHandle(ql.CompositeZeroYieldStructure(clock, clock, rate))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(origin, ql.NullCalendar(), 10.0, counter))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(strike)), curve, curve, volatility)
    return ql.AnalyticEuropeanEngine(process)


def _relaying(in_cpp: patching.Method) -> patching.Method:
    def method(*args: Any, **kwargs: Any) -> Any:
        _this_thread.failure = None
        try:
            return in_cpp(*args, **kwargs)
        except RuntimeError:
            if _this_thread.failure is None:
                raise
        raise vars(_this_thread).pop("failure")

    return method


def install() -> None:
    """Hook the helpers, and the calibration that calls them."""
    set_in_cpp = patching.original("BlackCalibrationHelper", "setPricingEngine")

    def setPricingEngine(self: Any, engine: Any) -> None:
        if is_python_engine(engine):
            if (kind := patching.quantlib_name(self)) != "HestonModelHelper":
                raise Error(
                    f"{type(engine).__name__} cannot price a ql.{kind}; set it on the ql.HestonModelHelper that you"
                    " built, and not on what a vector hands back"
                )
            engine = _bridge(terms_of(self), engine)
        set_in_cpp(self, engine)

    patching.replace("BlackCalibrationHelper", "setPricingEngine", setPricingEngine)
    for pair in [
        ("BlackCalibrationHelper", "modelValue"),
        ("BlackCalibrationHelper", "calibrationError"),
        ("CalibrationHelper", "calibrationError"),
        *itertools.product(("CalibratedModel", "CalibratedModelHandle", "HestonModelHandle"), ("calibrate", "value")),
    ]:
        if patching.exists(*pair):
            patching.replace(*pair, _relaying(patching.original(*pair)))
