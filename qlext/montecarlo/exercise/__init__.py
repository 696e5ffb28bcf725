"""Early exercise: a policy is fitted by regression, priced on other paths, and bounded from above by duality."""
