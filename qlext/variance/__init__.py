"""The conditional estimator for realised variance."""
