"""The Bates model: Heston's, with lognormal jumps in the spot."""
