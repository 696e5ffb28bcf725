"""The backward and the forward equation of Heston's model with a leverage, on the same operators."""
