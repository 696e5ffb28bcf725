"""Models, processes and market quotes."""
