"""Monte Carlo engines for QuantLib: Heston, stochastic-local volatility and realised variance."""

from qlext.errors import AccuracyWarning, Error

__all__ = ["AccuracyWarning", "Error"]
