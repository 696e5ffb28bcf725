"""Sensitivities as a table and as a chart."""

from collections.abc import Iterable, Mapping
from typing import Any

from qlext.engines.results import Estimate
from qlext.errors import Error
from qlext.plotting import new_axes
from qlext.tables import html_table, rounded

_HEADINGS = ("input", "sensitivity", "error")
_STANDARD_ERRORS = 2  # The length of a chart's error bars.


class Sensitivities(dict[Any, Estimate]):
    """The derivatives of a price: a mapping from the names of its inputs to :class:`Estimate`.

    It prints as a table, in a notebook too, with each figure rounded to two digits of its error.
    """

    def __init__(self, figures: Mapping[Any, Estimate] | Iterable[tuple[Any, Estimate]] = ()) -> None:
        super().__init__(figures)

    def __repr__(self) -> str:
        rows = [_HEADINGS, *self._cells()]
        names, values, errors = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(f"{name:{names}}  {value:>{values}}  {error:>{errors}}" for name, value, error in rows)

    def _repr_html_(self) -> str:
        return html_table(_HEADINGS, self._cells())

    def _cells(self) -> list[tuple[str, str, str]]:
        return [(str(name), *rounded(*estimate)) for name, estimate in self.items()]

    def toDataFrame(self) -> Any:
        """Return a ``pandas.DataFrame`` with a row for each input, and the columns ``value`` and ``errorEstimate``."""
        try:
            import pandas
        except ImportError as cause:
            raise Error("toDataFrame needs pandas: install it") from cause
        return pandas.DataFrame(list(self.values()), index=list(self), columns=list(Estimate._fields))

    def plot(self, ax: Any = None) -> Any:
        """Draw a bar for each figure, with two standard errors, and return the Matplotlib axes.

        It needs the ``plot`` extra.
        """
        ax = new_axes() if ax is None else ax
        errors = [_STANDARD_ERRORS * estimate.errorEstimate for estimate in self.values()]
        ax.bar(range(len(self)), [estimate.value for estimate in self.values()], yerr=errors, capsize=3)
        ax.set_xticks(range(len(self)), list(map(str, self)), rotation=45, ha="right", parse_math=False)
        ax.axhline(0.0, color="black", linewidth=0.8)
        ax.set_ylabel("derivative of the price")
        return ax
