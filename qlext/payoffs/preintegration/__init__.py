"""Integrating a payoff's jumps out, so that its samples are continuous."""
