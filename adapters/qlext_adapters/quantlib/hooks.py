"""All the changes to QuantLib's Python classes."""

from qlext_adapters.quantlib import binding, composites, dividends, helpers, jumps, local_vol, patching, signals, terms


def install() -> None:
    """Make them. A second call replaces the first one's hooks, and does not wrap them."""
    patching.check_version()
    for module in (terms, dividends, jumps, local_vol, signals, binding, composites, helpers):
        module.install()
