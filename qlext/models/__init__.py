"""The public models and processes."""
