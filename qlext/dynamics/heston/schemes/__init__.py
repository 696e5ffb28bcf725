"""The Heston schemes, one a file."""
