"""What the user says of a sheet, and what is still to be asked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date

from dateutil.relativedelta import weekday

from qlext_adapters.errors import Error


@dataclass(frozen=True)
class Request:
    """The reader's arguments. ``None`` leaves a thing to the sheet.

    ``given`` names the arguments that have a value. Of the rates and the delta conventions, no more is needed here.
    """

    given: frozenset[str] = frozenset()
    columns: Mapping[str, str | None] = field(default_factory=dict)
    reference_date: date | None = None
    spot: float | None = None
    expiry: date | None = None
    underlying: str | None = None
    option_type: int | None = None
    worksheet: str | int | None = None
    date_order: str | None = None
    decimal_mark: str | None = None
    volatility_unit: str | None = None
    rate_unit: str | None = None
    expiry_unit: str | None = None
    strike_unit: str | None = None
    price_unit: str | None = None
    duplicates: str | None = None
    exercise: str | None = None
    strike_scale: float | None = None
    monthly_expiry: weekday | None = None
    call_code: str | None = None


class Questions:
    """All that is missing or ambiguous, so that one error can name it.

    A step that has a question notes it, and carries on with a provisional answer so that later steps can add theirs.
    """

    def __init__(self, request: Request) -> None:
        self._causes: list[str] = []
        self._arguments: dict[str, str] = {}
        self._columns = dict(request.columns)
        self._others = ["..."] if request.given - {"columns"} else []
        self.warnings: list[str] = []
        #: Warnings about cells that may also be why the sheet is refused.
        self.gaps: list[str] = []

    def __bool__(self) -> bool:
        return bool(self._causes)

    def ask(self, cause: object, **arguments: str) -> None:
        """Note a cause, and the arguments that would settle it, as they would be typed."""
        if not arguments or arguments.keys() - self._arguments.keys():
            self._causes.append(str(cause))
            self._arguments |= arguments

    def ask_columns(self, cause: object, columns: Mapping[str, str | None]) -> None:
        """Note a cause that more entries of ``columns`` would settle."""
        self._causes.append(str(cause))
        self._columns |= columns
        self._arguments["columns"] = repr(self._columns)

    def error(self) -> Error:
        """Return the error that names every cause, and the call that would settle them."""
        arguments = [f"{name}={value}" for name, value in self._arguments.items()]
        if self._columns and "columns" not in self._arguments:
            arguments.append(f"columns={self._columns!r}")
        lines = self._causes + self.gaps
        separator = "\n" if len(lines) > 1 else ". "
        if len(lines) > 1:
            lines = [f"{len(lines)} things are missing or ambiguous:", *(f"- {cause}" for cause in lines)]
        if self._arguments:
            lines = [*lines, f"Call readQuotes({', '.join(['path', *self._others, *arguments])})"]
        return Error(separator.join(lines))
