"""Several assets, each with its own model, whose spots are correlated."""
