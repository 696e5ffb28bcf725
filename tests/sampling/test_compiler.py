"""Our shorter way through Numba means what Python means, and never leaves old machine code running."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qlext.errors import UntestedVersionWarning
from qlext.sampling import compiler
from qlext.sampling.draws import pseudo_normals
from qlext.sampling.jit import TILE


def probe(cube, i, j, start, stop, out):
    part, plane = cube[i, j, start:stop], cube[i]
    out[0], out[1], out[2] = cube[i, j, -1], plane[j, np.uint64(2)], len(plane[j][start:])
    out[3], out[4], out[-1] = part.size, plane.size, plane.strides[0] + part.strides[0]
    for k in range(len(part)):
        out[5] += (k + 1) * part[k]
    for k in range(start, stop):
        out[6] += k * k + 1
    for k in range(stop, start, -2):
        out[7] += k * k + 1
    cube[i, j, start:stop] = 0.5
    cube[i, j, 0] = start


compiled_probe = compiler.dispatcher(probe, _nrt=False)


@settings(derandomize=True, deadline=None)
@given(st.integers(-2, 1), st.integers(-3, 2), st.integers(-7, 7), st.integers(-7, 7))
def test_elements_views_and_ranges_are_pythons(i, j, start, stop):
    cubes, outs = np.tile(np.arange(30.0).reshape(2, 3, 5), (2, 1, 1, 1)), np.zeros((2, 9))
    probe(cubes[0], i, j, start, stop, outs[0])
    compiled_probe(cubes[1], i, j, start, stop, outs[1])
    np.testing.assert_array_equal(outs[1], outs[0])
    np.testing.assert_array_equal(cubes[1], cubes[0])


def test_an_untested_numba_warns_and_compiles_its_own_way(monkeypatch):
    theirs, ours = np.empty((2, TILE))
    # This leaves optimised copies of the callees in memory, which Numba's own copies must not be bound to.
    compiler.dispatcher(pseudo_normals.__wrapped__, _nrt=False)(1, 0, 2, 3, ours)
    monkeypatch.setattr(compiler, "NEWEST_NUMBA", (0, 1))
    monkeypatch.setattr(compiler, "_is_tested", compiler._is_tested.__wrapped__)
    with pytest.warns(UntestedVersionWarning, match=numba.__version__):
        plain = compiler.dispatcher(pseudo_normals.__wrapped__)
    monkeypatch.undo()
    plain(1, 0, 2, 3, theirs)
    np.testing.assert_allclose(ours, theirs, atol=1e-13)


def test_a_cached_kernel_is_renewed_when_what_it_calls_or_imports_changes(tmp_path):
    header = "from qlext.sampling.jit import kernel\n"
    (tmp_path / "outer.py").write_text(
        f"{header}from inner import g\nfrom constants import C\n@kernel\ndef f(x): return g(x) + C\n"
        "print(f(1), sum(f.entry.stats.cache_hits.values()))"
    )

    def run(factor, constant):
        (tmp_path / "inner.py").write_text(f"{header}@kernel\ndef g(x): return {factor} * x\n")
        (tmp_path / "constants.py").write_text(f"C = {constant}\n")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output(
            [sys.executable, "-B", tmp_path / "outer.py"], env=environment, text=True
        ).split()

    assert [run(2, 10), run(2, 10), run(3, 10), run(3, 20)] == [["12", "0"], ["12", "1"], ["13", "0"], ["23", "0"]]
