"""Dupire's equation, and the fit of a local volatility to quotes."""
