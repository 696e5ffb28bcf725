"""A program that was written against a release works in every later one.

Each file in ``releases`` is the output of ``signatures.py`` at one release. Add a file for each; never edit one.
"""

import json
from pathlib import Path

import pytest
from api.signatures import public_api

RELEASES = sorted(Path(__file__).with_name("releases").glob("*.json"))


def breaks(released, current):
    """How a call with the ``released`` arguments could fail, or mean something else, with the ``current`` ones."""
    if released is None or current is None:
        return [] if released == current else ["a method became an attribute, or the reverse"]
    found = []
    for position, argument in enumerate(released):
        kind, written = argument.split(" ", 1)
        if kind == "positional_or_keyword":
            kept = current[position : position + 1]
        else:
            kept = [each.replace("positional_or_keyword", kind) for each in current]
        if not any(each == argument or ("=" not in written and each.startswith(f"{argument}=")) for each in kept):
            found.append(f"{written} was removed, renamed or moved, or has another default")
    names = {each.split()[1].split("=")[0] for each in released}
    required = [each.split()[1] for each in current if "=" not in each and "*" not in each]
    return found + [f"{name} is new and has no default" for name in required if name not in names]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_call_still_works(release):
    released, current = json.loads(release.read_text()), public_api()
    assert [name for name in released if name not in current] == []
    assert {name: found for name, arguments in released.items() if (found := breaks(arguments, current[name]))} == {}


A, B, C = "positional_or_keyword a", "positional_or_keyword b=1", "keyword_only c=2"


@pytest.mark.parametrize(
    ("current", "compatible"),
    [
        ([A, B, "positional_or_keyword new=0", "keyword_only other=0", C], True),
        ([f"{A}=0", B, "positional_or_keyword c=2"], True),
        ([A, "positional_or_keyword new=0", B, C], False),
        ([A, "keyword_only b=1", C], False),
        ([A, "positional_or_keyword b=3", C], False),
        ([A, B], False),
        ([A, B, C, "keyword_only new"], False),
        (None, False),
    ],
)
def test_the_check_tells_a_break_from_an_addition(current, compatible):
    assert (breaks([A, B, C], current) == []) == compatible
