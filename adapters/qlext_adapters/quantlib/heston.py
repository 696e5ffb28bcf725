"""Reading Heston processes and models."""

from typing import Any

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib.curves import reading
from qlext_adapters.quantlib.jumps import jump_parameters
from qlext_adapters.quantlib.terms import recorded

_NAMES = ("v0", "kappa", "theta", "sigma", "rho")


class HestonSource:
    """A ``ql.HestonProcess``, or a ``ql.HestonModel`` that is followed through recalibration.

    A Bates one is refused, unless the caller reads its ``jumps`` too.
    """

    def __init__(self, given: Any, name: str = "process", jumps: bool = False) -> None:
        if not isinstance(given, ql.HestonProcess | ql.HestonModel):
            raise Error(f"{name} must be a ql.HestonProcess or a ql.HestonModel, got {type(given).__name__}")
        if jump_parameters(given) is not None and not jumps:
            raise Error(f"the {name} is a Bates one, whose jumps would be ignored here; MCHestonEngine prices them")

        self.observable = given
        self._fixed = None
        if isinstance(given, ql.HestonModel):
            self.process = given.process()
        elif (arguments := recorded(given)) is not None:
            self.process, self._fixed = given, tuple(arguments[name] for name in _NAMES)
        else:
            with reading("the parameters of a ql.HestonProcess that was built before import qlext"):
                self.process, self._fixed = given, _parameters(ql.HestonModel(given))

    def parameters(self) -> tuple[float, ...]:
        """v0, kappa, theta, sigma and rho, as they are now."""
        return self._fixed or _parameters(self.observable)


def _parameters(model: Any) -> tuple[float, ...]:
    return tuple(getattr(model, name)() for name in _NAMES)
