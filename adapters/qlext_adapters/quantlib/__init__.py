"""The joint with QuantLib: all that depends on how its Python wrappers are built."""
