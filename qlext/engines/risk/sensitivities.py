"""The derivatives of a price by its inputs."""

import math
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import QuantLib as ql

from qlext.arguments import listed
from qlext.engines.results import Estimate
from qlext.engines.risk.outcomes import Expired, Priced
from qlext.engines.risk.table import Sensitivities
from qlext.errors import Error
from qlext_adapters.quantlib.binding import outcome_of
from qlext_adapters.quantlib.composites import legs_of
from qlext_adapters.quantlib.quotes import kept_through_bumps


def sensitivities(instrument: Any, by: Mapping[Any, Any] | Iterable[str] | str | None = None) -> Sensitivities:
    """Return the derivatives of an instrument's price, each with its standard error.

    All bumps share one plan of steps and one set of random numbers. Each figure is a plain derivative: by a unit of
    the input, and not by a point or a basis point of it.

    Parameters
    ----------
    instrument : ql.Instrument
        With one of qlext's engines; or a ``ql.CompositeInstrument`` of such.
    by : optional
        By default ``"spot"`` and every parameter of the model, such as ``"v0"``, ``"lambda"`` or ``"mixingFactor"``.
        An index is that of an asset or of a piece: ``"spot[1]"``, ``"sigma[2]"``, ``"correlation[0,1]"``. Or else:

        - one or more of those names, and of ``"time"``, ``"rate"``, ``"dividendYield"``, ``"gamma"`` and ``"vega"``,
          which give the Greeks. With several assets, the last three take an index;
        - ``"expiry"``, under SLV on `fitLocalVol`'s surface: a parallel move of each expiry's quoted volatilities,
          by the expiry's ISO date;
        - ``"stickyStrike"``, under SLV: the spot, while each strike keeps its implied volatility;
        - a mapping from names of your own to ``ql.SimpleQuote`` objects, such as a curve's pillars. They have their old
          values afterwards, also after an error or an interrupt.

    Returns
    -------
    Sensitivities
        A mapping from the names to :class:`Estimate`, which prints as a table.

    Warnings
    --------
    A :class:`HestonSLVModel`'s leverage is calibrated again for every input but ``"spot"`` and the Greeks, which hold
    it fixed. The tolerance of the price does not apply to any figure here.

    Notes
    -----
    It is tested against QuantLib's bumped formulas and finite-difference engines, and its error estimates against the
    spread over many seeds.
    """
    if not isinstance(instrument, ql.Instrument):
        raise Error(f"instrument must be a ql.Instrument, got {type(instrument).__name__}")
    return Sensitivities(_figures(instrument, _checked(by)))


def _checked(by: Any) -> dict[Any, Any] | list[str] | None:
    if by is None or isinstance(by, str):
        return None if by is None else [by]
    if not isinstance(by, Mapping):
        names = listed("by", by, "names, or a mapping from names to ql.SimpleQuotes")
        if not all(isinstance(name, str) for name in names):
            raise Error("by must hold names; give quotes as a mapping, such as {'spot': quote}")
        return list(dict.fromkeys(names))
    for name, quote in by.items():
        if not isinstance(quote, ql.SimpleQuote):
            raise Error(f"by[{name!r}] must be a ql.SimpleQuote, which can be moved; got {type(quote).__name__}")
        if not (quote.isValid() and math.isfinite(quote.value())):
            raise Error(f"the quote by[{name!r}] has no finite value")
    return dict(by)


def _figures(instrument: Any, by: dict[Any, Any] | list[str] | None) -> dict[Any, Estimate]:
    if (legs := legs_of(instrument)) is not None:
        return _sum_of_legs(legs, by)
    outcome = outcome_of(instrument)
    if isinstance(outcome, Expired):
        return dict.fromkeys(outcome.inputs() if by is None else by, Estimate(0.0, 0.0))
    if not isinstance(outcome, Priced):
        raise Error(f"this {type(instrument).__name__} is not priced by a qlext engine, so it has no sensitivities")
    if not isinstance(by, dict):
        return outcome.risk.by_names(by)
    return outcome.risk.by_quotes(by, partial(kept_through_bumps, instrument))


def _sum_of_legs(legs: list[tuple[Any, float]], by: dict[Any, Any] | list[str] | None) -> dict[Any, Estimate]:
    """Legs may share their random numbers, so their errors are added as they are, which bounds that of the sum."""
    total: dict[Any, Estimate] = {}
    for leg, multiplier in legs:
        for name, (value, error) in _figures(leg, by).items():
            so_far = total.get(name, Estimate(0.0, 0.0))
            total[name] = Estimate(so_far.value + multiplier * value, so_far.errorEstimate + abs(multiplier) * error)
    return total
