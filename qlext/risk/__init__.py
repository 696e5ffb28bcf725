"""The derivatives of a price, as combinations of simulations on common random numbers."""
