"""Grids, blocks of paths, statistics, workers and error control, and the interfaces of a model and of a payoff."""
