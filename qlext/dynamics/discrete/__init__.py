"""Discrete-time stochastic-volatility models, with one step an observation."""
