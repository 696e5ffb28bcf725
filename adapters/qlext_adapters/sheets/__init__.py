"""Reading implied-volatility sheets as people save them."""
