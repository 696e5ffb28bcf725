"""The exception and the warning of the whole project, defined here so that the adapters can raise them."""


class Error(RuntimeError):
    """Bad or unsupported input, or a calculation that cannot be trusted.

    It is a ``RuntimeError``, as QuantLib's errors are.
    """

    __module__ = "qlext"


class AccuracyWarning(UserWarning):
    """A result was given, but there is a stated reason to doubt it or its error estimate."""

    __module__ = "qlext"


class UntestedVersionWarning(UserWarning):
    """A library whose internals qlext leans on is of a release that qlext has not been tested with."""
