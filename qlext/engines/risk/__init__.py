"""The public face of risk: from a user's names and quotes to the bumps of `qlext.risk`, and back to a table."""
