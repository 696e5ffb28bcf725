"""The terms of QuantLib's objects. Most have no getter, so their constructors' arguments are recorded."""

import inspect
from typing import Any, NamedTuple

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.copying import copied
from qlext_adapters.quantlib.identity import UNKNOWN_INSTRUMENT, register
from qlext_adapters.quantlib.notes import note, noted

# For each class, the names of the arguments of each of its constructors. The last few may be left out.
_CONSTRUCTORS = {
    "VanillaOption": ["payoff exercise"],
    "EuropeanOption": ["payoff exercise"],
    "DiscreteAveragingAsianOption": [
        "average dates payoff exercise past",
        "average accumulator past_count dates payoff exercise",
    ],
    "ContinuousAveragingAsianOption": ["average payoff exercise", "average start payoff exercise"],
    "BarrierOption": ["type barrier rebate payoff exercise"],
    "DoubleBarrierOption": ["type low high rebate payoff exercise"],
    "ContinuousFixedLookbackOption": ["extreme payoff exercise"],
    "ContinuousFloatingLookbackOption": ["extreme payoff exercise"],
    "ForwardVanillaOption": ["moneyness reset payoff exercise"],
    "CliquetOption": ["payoff exercise resets"],
    "BasketOption": ["payoff exercise"],
    "EverestOption": ["notional guarantee exercise"],
    "HimalayaOption": ["dates strike"],
    "MinBasketPayoff": ["payoff"],
    "MaxBasketPayoff": ["payoff"],
    "SpreadBasketPayoff": ["payoff"],
    "AverageBasketPayoff": ["payoff weights"],  # A whole number stands for that many equal weights.
    "AmericanExercise": ["earliest latest payoff_at_expiry"],
    "BermudanExercise": ["dates payoff_at_expiry"],
    "HestonModelHelper": ["maturity calendar spot strike volatility risk_free dividend error_type"],
    "HestonProcess": ["risk_free dividend spot v0 kappa theta sigma rho discretization"],
    "BatesProcess": ["risk_free dividend spot v0 kappa theta sigma rho intensity nu delta"],
    "HestonModel": ["process"],
    "HestonSLVProcess": ["process leverage mixing"],
    "HestonSLVMCModel": ["local_vol model factory end steps bins paths dates mixing"],
    "HestonSLVFDMModel": ["local_vol model end parameters logging dates mixing"],
}
_EXERCISES = {ql.Exercise.American: "American", ql.Exercise.Bermudan: "Bermudan"}


class Terms(NamedTuple):
    """The name of a QuantLib class, and the arguments that one of them was built from."""

    kind: str
    arguments: dict[str, Any]


def install() -> None:
    """Start recording."""
    for class_name in _CONSTRUCTORS:
        patching.replace(class_name, "__init__", _recording(patching.original(class_name, "__init__")))


def _recording(construct: patching.Method) -> patching.Method:
    def __init__(self: Any, *args: Any, **kwargs: Any) -> None:
        # The copies come first and go to C++ too, since an iterator can be read only once.
        args, kwargs = tuple(map(copied, args)), {name: copied(value) for name, value in kwargs.items()}
        construct(self, *args, **kwargs)
        if kwargs:
            bound = inspect.signature(construct).bind(self, *args, **kwargs)
            bound.apply_defaults()
            args = bound.args[1:]
        if noted(self, "arguments") is None:  # If a constructor is called again, SWIG keeps the first C++ object.
            note(self, arguments=args)
        if isinstance(self, ql.Instrument):
            register(self)

    return __init__


def recorded(instance: Any) -> dict[str, Any] | None:
    """The arguments that ``instance`` was built from, if they were recorded."""
    given = noted(instance, "arguments")
    if given is None:
        return None
    kind = patching.quantlib_name(instance)
    for constructor in _CONSTRUCTORS.get(kind, ()):
        if len(given) <= len(names := constructor.split()):
            return dict(zip(names, given, strict=False))
    raise Error(f"this ql.{kind} was built with {len(given)} arguments, some of them unknown to qlext")


def terms_of(instance: Any) -> Terms:
    """The terms of ``instance``; no arguments if its class is not among the recorded ones."""
    kind = patching.quantlib_name(instance)
    if kind == "Instrument":
        raise Error(UNKNOWN_INSTRUMENT)
    arguments = recorded(instance) if kind in _CONSTRUCTORS else {}
    if arguments is None and kind in ("VanillaOption", "EuropeanOption"):
        payoff = ql.as_plain_vanilla_payoff(instance.payoff())
        arguments = None if payoff is None else {"payoff": payoff, "exercise": instance.exercise()}
    if arguments is None:
        raise Error(
            f"this ql.{kind} was built before import qlext, or handed back by C++, so its terms cannot be read;"
            " build it after the import, and pass that object"
        )
    return Terms(kind, arguments)


def pays_at_expiry(exercise: Any) -> bool | None:
    """The ``payoffAtExpiry`` of an American or a Bermudan exercise; None for a European one."""
    kind = patching.quantlib_name(exercise)
    if kind not in ("Exercise", "EuropeanExercise", "AmericanExercise", "BermudanExercise"):
        raise Error(f"a ql.{kind} is not supported; use ql.EuropeanExercise, AmericanExercise or BermudanExercise")
    if exercise.type() == ql.Exercise.European:
        return None
    if (arguments := recorded(exercise)) is None:
        raise Error(
            f"this {_EXERCISES[exercise.type()]} exercise was built before import qlext, or handed back by C++, so its"
            " payoffAtExpiry cannot be read; build it after the import, and pass that object"
        )
    return bool(arguments.get("payoff_at_expiry", False))


def payoff_terms(payoff: Any) -> tuple[str, Any]:
    """The name of a payoff's class, and the payoff as that class."""
    kind = patching.quantlib_name(payoff)
    if kind not in ("Payoff", "TypePayoff", "StrikedTypePayoff"):
        return kind, payoff
    if (plain := ql.as_plain_vanilla_payoff(payoff)) is None:
        raise Error("the payoff is known only as a ql.Payoff, so its terms cannot be read; pass the payoff itself")
    return "PlainVanillaPayoff", plain
