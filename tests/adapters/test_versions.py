import configparser
from pathlib import Path

import pytest
import QuantLib as ql
from markets import heston, vanilla

import qlext
from qlext.sampling import compiler
from qlext_adapters.errors import UntestedVersionWarning
from qlext_adapters.quantlib import identity, patching


def test_the_oldest_tested_releases_are_those_that_the_package_asks_for():
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).parents[2] / "setup.cfg")
    assert "QuantLib>={}.{},".format(*patching.OLDEST) in setup["options"]["install_requires"]
    assert "numba>={}.{},".format(*compiler.OLDEST_NUMBA) in setup["options"]["install_requires"]
    assert all(part.isdigit() for part in qlext.__version__.split("."))


@pytest.mark.parametrize("version", ["1.9", "1.99-rc", "2.0"])
def test_an_untested_quantlib_is_named(monkeypatch, version):
    monkeypatch.setattr(ql, "__version__", version)
    with pytest.warns(UntestedVersionWarning, match=f"not tested with QuantLib {version}"):
        patching.check_version()


def test_another_memory_layout_never_gives_another_instruments_price(monkeypatch):
    assert identity._addresses_hold()
    monkeypatch.setattr(identity, "_address", lambda instrument: 1)
    monkeypatch.setattr(identity, "_addresses_hold", identity._addresses_hold.__wrapped__)
    option = vanilla()
    option.setPricingEngine(qlext.MCHestonEngine(heston(), timeSteps=2, requiredSamples=256))
    assert option.NPV() > 0
    with pytest.raises(RuntimeError, match="null pricing engine"):
        ql.InstrumentVector(1, option)[0].NPV()
