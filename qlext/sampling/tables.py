"""Tables whose columns a kernel reads by name."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray


def per_step(**columns: ArrayLike) -> NDArray[Any]:
    """A table of coefficients with a row for each step, whose fields a kernel reads by name."""
    # The last field keeps one table from being the start of another, which Numba would take for a subtype.
    fields = [(name, float) for name in (*columns, f"end of {len(columns)}")]
    table = np.zeros(np.broadcast(*columns.values()).shape, fields)
    for name, column in columns.items():
        table[name] = column
    return table
