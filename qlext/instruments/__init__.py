"""The instruments that QuantLib lacks."""
