"""The jumps of Bates processes and models, which Python may know only by their Heston base classes."""

from typing import Any, NamedTuple

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.curves import reading
from qlext_adapters.quantlib.notes import note, noted
from qlext_adapters.quantlib.terms import recorded

_MOST_FACTORS_WITHOUT_JUMPS = 3
# C++ tells its models apart by the number of their parameters (ql/models/equity/batesmodel.cpp).
_HESTON, _BATES = 5, 8
_VARIANTS = {9: "BatesDoubleExpModel", 10: "BatesDetJumpModel", 11: "BatesDoubleExpDetJumpModel"}


class Jumps(NamedTuple):
    """Jumps come at the rate ``intensity``, QuantLib's lambda. Each adds N(nu, delta**2) to the log of the spot."""

    intensity: float
    nu: float
    delta: float


def jump_parameters(given: Any) -> Jumps | None:
    """The jumps that a Heston or Bates process or model has now, whatever its Python class; None if it is Heston's."""
    if isinstance(given, ql.HestonModel):
        process = (recorded(given) or {}).get("process")
        if process is not None and _has_jumps(process):
            raise Error("a ql.HestonModel drops the jumps of its Bates process; build a ql.BatesModel to keep them")
        return _of_model(tuple(ql.HestonModel.params(given)))
    if not isinstance(given, ql.HestonProcess):
        raise Error(f"a {type(given).__name__} is not a Heston or Bates process or model")
    if (parameters := noted(given, "model_parameters")) is not None:
        return _of_model(parameters)
    if not _has_jumps(given):
        return None
    if (arguments := recorded(given)) is not None:
        return Jumps(arguments["intensity"], arguments["nu"], arguments["delta"])
    if not isinstance(given, ql.BatesProcess):
        raise Error("this ql.HestonProcess is a Bates process whose jumps cannot be read; pass the ql.BatesProcess")
    with reading("the jumps of a ql.BatesProcess that was built before import qlext"):
        return _of_model(tuple(ql.BatesModel(given).params()))


def _has_jumps(process: Any) -> bool:
    return process.factors() > _MOST_FACTORS_WITHOUT_JUMPS


def _of_model(parameters: tuple[float, ...]) -> Jumps | None:
    if len(parameters) == _HESTON:
        return None
    if len(parameters) != _BATES:
        kind = _VARIANTS.get(len(parameters), f"model with {len(parameters)} parameters")
        raise Error(f"a {kind} is not supported: it is neither Heston's model nor the plain Bates model")
    nu, delta, intensity = parameters[_HESTON:]
    return Jumps(intensity, nu, delta)


def install() -> None:
    """Make a model's ``process()`` remember the model's parameters, as a process has no getters for them."""
    for class_name in ("HestonModel", "BatesModel", "HestonModelHandle"):
        if patching.exists(class_name, "process"):
            methods = (patching.original(class_name, name) for name in ("process", "params"))
            patching.replace(class_name, "process", _remembering(*methods))


def _remembering(in_cpp: patching.Method, params: patching.Method) -> patching.Method:
    def process(self: Any) -> Any:
        result = in_cpp(self)
        note(result, model_parameters=tuple(params(self)))
        return result

    return process
