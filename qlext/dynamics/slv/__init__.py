"""Calibration of the leverage function, and paths of stochastic-local volatility."""
