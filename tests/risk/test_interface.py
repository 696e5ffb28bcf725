"""What `sensitivities` takes and returns."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import PUT, analytic, european, heston, npv, plain, quick, run, vanilla
from matplotlib.figure import Figure

import qlext
from qlext.montecarlo.dynamics import Parameter
from qlext.risk.differences import offsets_within, weights_for

TABLE = qlext.Sensitivities(
    {"spot": qlext.Estimate(0.557337, 0.00012), "<1Y> $": qlext.Estimate(-12345.6, 210.0), 5: qlext.Estimate(0.0, 0.0)}
)


def priced(option=None):
    option = option or vanilla()
    option.setPricingEngine(quick(heston()))
    return option


def test_it_prints_as_a_table_rounded_by_the_errors():
    assert str(TABLE).splitlines() == [
        "input   sensitivity    error",
        "spot        0.55734  0.00012",
        "<1Y> $      -12,346      210",
        "5                 0        0",
    ]
    assert "<th>&lt;1Y&gt; $</th><td>-12,346</td>" in TABLE._repr_html_()
    assert pickle.loads(pickle.dumps(TABLE)) == TABLE


def test_it_goes_into_a_data_frame():
    pandas = pytest.importorskip("pandas")
    assert TABLE.toDataFrame().loc["spot"].to_dict() == {"value": 0.557337, "errorEstimate": 0.00012}
    assert pandas.DataFrame(TABLE)["spot"].tolist() == [0.557337, 0.00012]


def test_it_draws_a_bar_for_each_figure():
    ax = TABLE.plot(Figure().subplots())
    assert [bar.get_height() for bar in ax.patches] == [0.557337, -12345.6, 0.0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["spot", "<1Y> $", "5"]


def test_some_names_give_the_same_figures_as_all_and_as_the_greeks():
    option = priced()
    some = qlext.sensitivities(option, ["time", "rho", "rate", "dividendYield"])
    assert list(some) == ["time", "rho", "rate", "dividendYield"]
    assert [x.value for x in some.values()] == pytest.approx(
        [option.theta(), qlext.sensitivities(option)["rho"].value, option.rho(), option.dividendRho()]
    )


def test_threads_and_executors_give_the_same_bits():
    class Pickling(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(function, *pickle.loads(pickle.dumps(arguments)))

    option, found = ql.BarrierOption(ql.Barrier.DownIn, 80, 0, plain(PUT), european()), []
    with Pickling(2) as executor:
        for options in ({"threads": 1}, {"threads": 3}, {"executor": executor}):
            run(option, heston(), requiredSamples=20_000, timeSteps=16, **options)
            found.append((qlext.sensitivities(option), option.gamma(), option.theta()))
    assert found[0] == found[1] == found[2]


def test_a_composite_adds_up_its_legs():
    call, put, book = priced(), priced(vanilla(PUT)), ql.CompositeInstrument()
    book.add(call, 3.0)
    book.subtract(put)
    legs = [np.array(qlext.sensitivities(leg)["v0"]) for leg in (call, put)]
    assert qlext.sensitivities(book)["v0"] == pytest.approx(3 * legs[0] + [-1, 1] * legs[1])


def test_an_expired_instrument_has_zeros():
    assert qlext.sensitivities(priced(vanilla(days=-1))) == dict.fromkeys(qlext.sensitivities(priced()), (0.0, 0.0))


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("lambda", "no input 'lambda'; it has spot, v0"),
        (3, "by must be a sequence"),
        ([ql.SimpleQuote(1.0)], "give quotes as a mapping"),
        ({"x": ql.QuoteHandle(ql.SimpleQuote(1.0))}, r"by\['x'\] must be a ql.SimpleQuote"),
        ({"x": ql.SimpleQuote()}, "has no finite value"),
    ],
)
def test_a_bad_request_is_named(by, message):
    with pytest.raises(qlext.Error, match=message):
        qlext.sensitivities(priced(), by)


def test_it_needs_an_instrument_with_one_of_our_engines():
    option = vanilla()
    npv(option, analytic(heston()))
    with pytest.raises(qlext.Error, match="not priced by a qlext engine"):
        qlext.sensitivities(option)
    with pytest.raises(qlext.Error, match=r"must be a ql\.Instrument"):
        qlext.sensitivities(heston())


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.floats(0, 1), st.floats(1e-3, 2), st.floats(-5, 5), st.floats(-5, 5))
def test_a_difference_stays_within_the_bounds_and_is_exact_for_a_parabola(value, bump, slope, bend):
    offsets = offsets_within(Parameter(value, 1.0, 0.0, 1.0), bump)
    assert all(0 <= value + h <= 1 for h in offsets)
    values = [1 + slope * h + bend * h * h for h in offsets]
    assert np.dot(weights_for(offsets, 1), values) == pytest.approx(slope, abs=1e-9)
