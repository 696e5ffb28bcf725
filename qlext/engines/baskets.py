"""Reading QuantLib's basket payoffs."""

import numbers
from typing import Any

from qlext.errors import Error, real
from qlext.payoffs.basket import Basket
from qlext_adapters.quantlib.terms import terms_of


def basket_of(payoff: Any, assets: int) -> tuple[Basket, Any]:
    """How a ``ql.BasketPayoff`` makes one level of so many spots, and the payoff that it applies to that level."""
    kind, arguments = terms_of(payoff)
    if kind in ("MinBasketPayoff", "MaxBasketPayoff"):
        return Basket("min" if kind == "MinBasketPayoff" else "max"), arguments["payoff"]
    if kind == "SpreadBasketPayoff":
        weights: tuple[float, ...] = (1.0, -1.0)
    elif kind != "AverageBasketPayoff":
        raise Error(f"ql.{kind} is not supported; give a min, max, average or spread basket payoff, as it was built")
    elif isinstance(given := arguments["weights"], numbers.Integral):
        weights = tuple(1 / int(given) for _ in range(given))
    else:
        weights = tuple(real("each of the basket's weights", weight) for weight in given)
    if len(weights) != assets:
        raise Error(f"this ql.{kind} is on {len(weights)} assets, but the model has {assets}")
    return Basket("sum", weights), arguments["payoff"]
