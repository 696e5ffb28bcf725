"""What the plots share."""

from typing import Any

from qlext.errors import Error


def new_axes() -> Any:
    """Return the Matplotlib axes of a new figure."""
    try:
        from matplotlib import pyplot
    except ImportError as cause:
        raise Error("plots need Matplotlib: install qlext with its plot extra") from cause
    return pyplot.subplots(layout="constrained")[1]
