"""Time grids, blocks of paths, accumulators and the rules for when to stop."""
