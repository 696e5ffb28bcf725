"""Whatever is wrong with the cache costs one compilation, and nothing more."""

import collections
import errno
import os
import shutil
import sys
import types

import numba
import numpy as np
import pytest

from qlext import compile as ahead
from qlext.sampling import jit


class Project:
    """Runs ``f(x) = g(x)`` as a new process would, with nothing but the cache left from the run before."""

    def __init__(self, folder):
        self.folder = folder
        self.write("2 * x")

    def write(self, formula):
        source = f"from qlext.sampling.jit import kernel\nimport given\n@kernel\ndef g(x): return {formula}\n"
        (self.folder / "tiny.py").write_text(f"{source}@kernel\ndef f(x): return g(x)\n")

    def kernel(self):
        jit._digest.cache_clear()
        module = sys.modules["tiny"] = types.ModuleType("tiny")
        path = self.folder / "tiny.py"
        exec(compile(path.read_text(), path, "exec"), vars(module))
        return module.f

    def run(self, x=1):
        """The result, and the number of compilations."""
        f = self.kernel()
        return f(x), sum(f.entry.stats.cache_misses.values())

    def files(self, pattern):
        return sorted(self.folder.rglob(pattern))


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    for name in ("given", "tiny"):
        monkeypatch.setitem(sys.modules, name, types.ModuleType(name))
    return Project(tmp_path)


def fill_disk(patch, suffix):
    def replace(source, target, real=os.replace):
        if str(target).endswith(suffix):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(source, target)

    patch.setattr(os, "replace", replace)


DAMAGE = {
    "empty": lambda data: b"",
    "truncated": lambda data: data[:100],
    "zeroed": lambda data: bytes(len(data)),
    "one bit": lambda data: data[: len(data) // 3] + bytes([data[len(data) // 3] ^ 1]) + data[len(data) // 3 + 1 :],
}


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(project, pattern, damage):
    assert project.run() == (2, 1)
    (file,) = project.files(pattern)
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [project.run(), project.run()] == [(2, 1), (2, 0)]


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_file_that_can_be_neither_read_nor_replaced(project, pattern):
    project.run()
    (file,) = project.files(pattern)
    file.unlink()
    file.mkdir()
    assert project.run() == (2, 1)


def test_a_folder_that_is_lost_after_the_import(project):
    f = project.kernel()
    assert f(1) == 2
    shutil.rmtree(project.folder / "cache")
    (project.folder / "cache").touch()
    assert f(1.5) == 3.0


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_an_upgrade_on_a_full_disk_never_runs_the_old_code(project, suffix):
    project.run()
    project.write("3 * x")
    with pytest.MonkeyPatch.context() as patch:
        fill_disk(patch, suffix)
        assert [project.run(), project.run()] == [(3, 1), (3, 1)]
    assert [project.run(), project.run()] == [(3, 1), (3, 0)]
    assert not project.files("*.tmp.*")


def test_two_processes_that_give_one_number_to_different_signatures(project):
    project.run(1)
    (index,) = project.files("*.nbi")
    first = index.read_bytes()
    index.unlink()  # The second process has not yet seen it.
    project.run(1.25)
    index.write_bytes(first)
    assert [project.run(1), project.run(1.25), project.run(1), project.run(1.25)] == [
        (2, 1),
        (2.5, 1),
        (2, 0),
        (2.5, 0),
    ]


def test_the_code_of_another_kernel_is_not_run(project):
    project.write("x + 1")
    with (project.folder / "tiny.py").open("a") as file:
        file.write("@kernel\ndef h(x): return -x\n")
    project.run()
    sys.modules["tiny"].h(1)
    shutil.copy(*project.files("*.h-*.nbc"), *project.files("*.f-*.nbc"))
    assert project.run() == (2, 1)


@pytest.mark.parametrize("container", [tuple, np.array])
def test_a_constant_of_another_module_is_part_of_the_source(project, container):
    project.write("given.TABLE[x]")
    results = []
    for value in (5.0, 5.0, 7.0):
        sys.modules["given"].TABLE = container([0.0, value])
        results.append(project.run())
    assert results == [(5, 1), (5, 0), (7, 1)]


def test_the_order_of_an_arguments_fields_is_part_of_the_signature(project):
    project.write("x.a")
    for fields in ("a b", "b a"):
        sys.modules["given"].Pair = pair = collections.namedtuple("Pair", fields, module="given")
        assert project.run(pair(a=1, b=2)) == (1, 1)


def test_compiling_ahead_says_if_it_could_not_keep_the_code(project, monkeypatch):
    f = project.kernel()
    fill_disk(monkeypatch, ".nbc")
    monkeypatch.setattr(ahead, "_examples", lambda: [lambda: f(1)])
    monkeypatch.setattr(ahead, "called_kernels", lambda: {"f": f})
    monkeypatch.setattr("sys.argv", ["compile"])
    with pytest.raises(SystemExit, match=r"could not be kept.*No space left"):
        ahead.main()
