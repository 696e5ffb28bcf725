"""Calibration of local volatility and of the leverage function."""
