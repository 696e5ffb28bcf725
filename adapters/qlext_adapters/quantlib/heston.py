"""Reading Heston processes and models."""

from typing import Any

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib.curves import reading
from qlext_adapters.quantlib.patching import quantlib_name
from qlext_adapters.quantlib.terms import recorded

_NAMES = ("v0", "kappa", "theta", "sigma", "rho")
_MOST_FACTORS_WITHOUT_JUMPS = 3


class HestonSource:
    """A ``ql.HestonProcess``, or a ``ql.HestonModel`` that is followed through recalibration."""

    def __init__(self, given: Any, name: str = "process") -> None:
        kind = quantlib_name(given)
        arguments = recorded(given) if kind in ("HestonProcess", "HestonModel") else None
        process = (arguments or {}).get("process") if kind == "HestonModel" else given
        if "Bates" in kind or (
            isinstance(process, ql.HestonProcess) and process.factors() > _MOST_FACTORS_WITHOUT_JUMPS
        ):
            raise Error(f"the {name} is a Bates one, whose jumps would be ignored; only Heston is supported")
        if kind not in ("HestonProcess", "HestonModel"):
            raise Error(f"{name} must be a ql.HestonProcess or a ql.HestonModel, got {type(given).__name__}")

        self.observable = given
        self._fixed = None
        if kind == "HestonModel":
            self.process = given.process()
        elif arguments is not None:
            self.process, self._fixed = given, tuple(arguments[name] for name in _NAMES)
        else:
            with reading("the parameters of a ql.HestonProcess that was built before import qlext"):
                self.process, self._fixed = given, _parameters(ql.HestonModel(given))

    def parameters(self) -> tuple[float, ...]:
        """v0, kappa, theta, sigma and rho, as they are now."""
        return self._fixed or _parameters(self.observable)


def _parameters(model: Any) -> tuple[float, ...]:
    return tuple(getattr(model, name)() for name in _NAMES)
