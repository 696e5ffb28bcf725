"""All the changes to QuantLib's Python classes."""

from qlext_adapters.quantlib import binding, composites, helpers, jumps, local_vol, signals, terms


def install() -> None:
    """Make them. A second call replaces the first one's hooks, and does not wrap them."""
    for module in (terms, local_vol, jumps, signals, binding, composites, helpers):
        module.install()
