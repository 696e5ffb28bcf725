"""The manual's examples run, and its links and names are right."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qlext

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_block_runs_and_every_link_leads_somewhere(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    if page.parent != ROOT:
        exec(blocks(ROOT / "docs" / "getting-started.md")[0][1], names)
    for language, code in blocks(page):
        if language == "sh":  # These commands run this very test, so make only rehearses them.
            for line in code.splitlines():
                program, target, *_ = line.split()
                assert program == "make"
                subprocess.run([program, "--dry-run", target], check=True, capture_output=True)
        else:
            assert language == "python"
            exec(compile(code, page.name, "exec"), names)
    prose = re.sub(r"```.*?```|\$\$.*?\$\$|\$[^$\n]*\$", "", page.read_text(), flags=re.DOTALL)
    for target in re.findall(r"\]\(([^)#]+)", prose):
        assert (page.parent / target).exists(), target


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in qlext.__all__ if not re.search(rf"`{name}\b", reference)] == []


@pytest.mark.parametrize("public", [qlext.MCHestonEngine, qlext.readQuotes, qlext.fitLocalVol, qlext.calibrateHeston])
def test_docstring_examples(public, monkeypatch):
    monkeypatch.chdir(ROOT)
    outcome = doctest.testmod(sys.modules[public.__module__], extraglobs={"ql": sys.modules["QuantLib"]})
    assert outcome.attempted > 0
    assert outcome.failed == 0
