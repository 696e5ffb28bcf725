"""The pricing engines."""
