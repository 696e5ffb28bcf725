import _thread
import io
import multiprocessing
import signal
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
import QuantLib as ql
from markets import CALL, TODAY, heston, run, vanilla

import qlext

DATES = [TODAY + 10 * k for k in range(12)]
VARIANCE = qlext.ConditionalMCVarianceEngine


def slv():
    return qlext.HestonSLVModel(
        lambda t, s: 0.2, heston(), TODAY + 365, timeStepsPerYear=20, calibrationPaths=2000, seed=1
    )


def prices(**workers):
    return [
        run(vanilla(), heston(), traits="pr", timeSteps=20, requiredSamples=300_001, **workers),
        run(vanilla(), heston(), requiredTolerance=0.003, **workers),
        run(qlext.VarianceOption(CALL, 0.3, 1, DATES), heston(), VARIANCE, requiredSamples=70_000, **workers),
        run(vanilla(), slv(), qlext.MCHestonSLVEngine, requiredSamples=20_000, **workers),
    ]


def test_threads_and_executors_give_the_same_bits():
    expected = prices(threads=1)
    assert prices(threads=2) == prices(threads=7) == expected
    with ThreadPoolExecutor(3) as executor:
        assert prices(executor=executor) == expected
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        assert prices(executor=executor) == expected
        option = qlext.PathDependentOption(lambda spots: spots[:, -1], DATES)
        with pytest.raises(qlext.Error, match="picklable"):
            run(option, heston(), requiredSamples=1000, executor=executor)


def test_a_dask_cluster_gives_the_same_bits_though_a_worker_is_lost():
    distributed = pytest.importorskip("distributed")
    options = {"traits": "pr", "timeSteps": 100, "requiredSamples": 2_000_000}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        lost = []

        def lose_a_worker(done, total):
            if not lost:
                lost.append(next(iter(cluster.workers.values())).process.process)
                lost[0].kill()

        assert run(vanilla(), heston(), executor=client, progress=lose_a_worker, **options) == run(
            vanilla(), heston(), **options
        )
        assert lost[0].exitcode is not None
        option = qlext.PathDependentOption(lambda spots: spots.max(axis=1), DATES)
        assert run(option, heston(), executor=client, requiredSamples=9000) == run(
            option, heston(), requiredSamples=9000
        )


def one_price(_=None):
    ql.Settings.instance().evaluationDate = TODAY
    return run(vanilla(), heston(), timeSteps=20, requiredSamples=100_000, threads=2).value


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="there is no fork here")
def test_pricing_from_many_threads_and_after_a_fork():
    expected = one_price()
    with ThreadPoolExecutor(4) as threads:
        assert set(threads.map(one_price, range(8))) == {expected}
    context = multiprocessing.get_context("fork")
    queue = context.Queue()
    child = context.Process(target=lambda: queue.put(one_price()))
    child.start()
    assert queue.get(timeout=60) == expected
    child.join()


@pytest.fixture
def interruptible():
    """A process that was started in the background ignores interrupts."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("threads", [1, 2])
def test_an_interrupt_stops_the_work_and_spoils_nothing(threads):
    option, expected = vanilla(), one_price()
    option.setPricingEngine(qlext.MCHestonEngine(heston(), "pr", 100_000, requiredSamples=10**10, threads=threads))
    before = threading.active_count()
    timer = threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        option.NPV()
    timer.join()
    assert threading.active_count() == before
    assert run(option, heston(), timeSteps=20, requiredSamples=100_000).value == expected


def test_memory_does_not_grow_with_the_samples():
    def peak(samples):
        tracemalloc.start()
        run(vanilla(), heston(), timeSteps=2, requiredSamples=samples, threads=1)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1000)
    assert peak(10_000_000) < peak(500_000) + 1e6


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown"),
    [(Terminal, None, True), (io.StringIO, None, False), (io.StringIO, True, True), (Terminal, False, False)],
)
def test_the_progress_bar(monkeypatch, stream, progress, shown):
    clock = iter(range(10**6))
    monkeypatch.setattr("qlext.montecarlo.progress.time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    monkeypatch.setattr("sys.stderr", output := stream())
    run(vanilla(), heston(), timeSteps=20, requiredSamples=100_000, progress=progress)
    assert ("100%" in output.getvalue()) if shown else output.getvalue() == ""


@pytest.mark.parametrize("progress", [None, True])
def test_a_short_run_shows_a_bar_only_if_asked_and_leaves_no_thread(monkeypatch, progress):
    monkeypatch.setattr("qlext.montecarlo.progress.time", type("Clock", (), {"monotonic": lambda: 0.0}))
    monkeypatch.setattr("sys.stderr", output := Terminal())
    before = set(threading.enumerate())
    run(vanilla(), heston(), timeSteps=20, requiredSamples=10_000, progress=progress)
    assert bool(output.getvalue()) == bool(progress)
    assert set(threading.enumerate()) <= before


def test_a_progress_function_hears_of_all_the_work():
    calls = []
    run(vanilla(), heston(), timeSteps=20, requiredSamples=100_001, progress=lambda *call: calls.append(call))
    assert len(calls) > 1
    assert calls == sorted(calls)
    assert calls[-1] == (100_001, 100_001)
