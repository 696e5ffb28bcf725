"""Market quotes, and the QuantLib objects that are fitted to them."""
