"""The Heston model: its parameters, its moments, its schemes, and the choice among them."""
