"""The Heston model with parameters that are constant between some times."""
