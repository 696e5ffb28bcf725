"""The public API as plain data. Run this file to print it, and store the output as the record of a release."""

import dataclasses
import inspect
import json

import qlext

_SPECIAL = ("__len__", "__float__", "__getitem__", "__iter__")


def parameters(function):
    """For each argument, its kind and how it is written in a definition, with no annotation."""
    signature = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return [f"{each.kind.name.lower()} {each}" for each in plain]


def members(cls):
    """The public members that qlext defines: the arguments of each method, and None for each attribute."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("qlext")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_") or name in _SPECIAL}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")}
    found = {name: getattr(cls, name, None) for name in sorted(names)}
    return {name: parameters(member) if inspect.isfunction(member) else None for name, member in found.items()}


def public_api():
    """For each public name and each member of a public class, its arguments; None if it cannot be called."""
    api = {}
    for name in qlext.__all__:
        public = getattr(qlext, name)
        is_class = inspect.isclass(public)
        api[name] = None if is_class and issubclass(public, BaseException) else parameters(public)
        if is_class:
            api |= {f"{name}.{member}": arguments for member, arguments in members(public).items()}
    return api


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(each)}" for name, each in public_api().items()) + "\n}")
