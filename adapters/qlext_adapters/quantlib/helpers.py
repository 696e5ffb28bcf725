"""Python engines on ``ql.HestonModelHelper``, whose price C++ must be able to pull during a calibration.

The helper gets a real ``ql.AnalyticEuropeanEngine``. At an enormous volatility a call is worth the spot and a put the
discounted strike, so a curve that discounts both of them to the Python price hands that price over. The curve is a
``ql.CompositeZeroYieldStructure``, which unlike a quote asks Python every time, and so needs no notifications.

A price that fails is handed over as NaN, which C++ refuses with an exception of its own. An optimiser may catch that
and skip the draw, as it does with QuantLib's engines; a Python exception would stay pending, and break the next call.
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
        failures = getattr(_this_thread, "failures", None)
        if failures:
            if _stops(failures[0]):
                return math.nan
            failures.clear()  # The optimiser has gone on.
        try:
            price = lazy.get(lambda: engine._calculate(terms).result("NPV"))
        except BaseException as failure:
            if failures is None:  # No hook is waiting to raise it.
                raise
            failures.append(failure)
            return math.nan
        return -math.log(max(price / strike, _SMALLEST_PRICE)) * one_over_time

    # A discount of 1/e at every date is a zero rate of one over the time.
    dates, discounts = [origin, origin + 1, ql.Date.maxDate()], [1.0, 1 / math.e, 1 / math.e]
    clock = ql.YieldTermStructureHandle(ql.DiscountCurve(dates, discounts, counter))
    curve = ql.YieldTermStructureHandle(ql.CompositeZeroYieldStructure(clock, clock, rate))
    volatility = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(origin, ql.NullCalendar(), 10.0, counter))
    process = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(strike)), curve, curve, volatility)
    return ql.AnalyticEuropeanEngine(process)


def _stops(failure: BaseException) -> bool:
    """Whether a failure ends a calibration, as an interrupt does, and is not just a draw that cannot be priced."""
    return not isinstance(failure, RuntimeError | ArithmeticError)


def _relaying(in_cpp: patching.Method) -> patching.Method:
    """A method that raises the failure of a Python price, where C++ would name only the NaN."""

    def method(*args: Any, **kwargs: Any) -> Any:
        outer = getattr(_this_thread, "failures", None)
        failures = _this_thread.failures = list[BaseException]()
        try:
            result = in_cpp(*args, **kwargs)
            if not (failures and _stops(failures[0])):
                return result
        except RuntimeError:
            if not failures:
                raise
        finally:
            _this_thread.failures = outer
        raise failures.pop()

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
