"""After ``python -m qlext.compile``, nothing is left to compile."""

import subprocess
import sys

import pytest

from qlext import compile as ahead


def test_it_reaches_every_kernel_that_python_calls():
    """If this fails, add an example of the kernel that it names to qlext/compile.py."""
    done = subprocess.run([sys.executable, "-m", "qlext.compile"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert f"{len(ahead.called_kernels())} kernels are ready" in done.stdout


def test_kernels_are_found_and_one_that_is_missed_is_named(monkeypatch):
    kernels = ahead.called_kernels()
    assert "qlext.montecarlo.statistics._summarise" in kernels
    assert "qlext.sampling.variates.gammas" not in kernels

    monkeypatch.setattr(ahead, "_examples", list)
    monkeypatch.setattr(ahead, "called_kernels", lambda: {"new": ahead.Kernel(ahead._price)})
    monkeypatch.setattr("sys.argv", ["compile"])
    with pytest.raises(SystemExit, match=r"no example reaches .*: new"):
        ahead.main()
