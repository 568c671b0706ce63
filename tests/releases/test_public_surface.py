"""A program written against a release finds every name, argument and flag that it used.

``surface.py`` wrote each ``surface.yaml``, with that release's code. Additions are free.
"""

from pathlib import Path

import pytest
import yaml
from releases.surface import REQUIRED, listing

LISTINGS = sorted(Path(__file__).parent.glob("*/surface.yaml"))


@pytest.fixture(scope="module")
def now():
    return listing()


@pytest.fixture(scope="module", params=LISTINGS, ids=lambda path: path.parent.name)
def then(request):
    return yaml.safe_load(request.param.read_text())


def breaks(then, now):
    """Why a call that fitted the first parameters may not fit the second."""
    old, new = then["defaults"], now["defaults"]
    if now["positional"][: len(then["positional"])] != then["positional"]:
        yield f"the order {then['positional']} became {now['positional']}"
    for name in old.keys() - {"**"}:
        if name not in new and "**" not in new:
            yield f"{name} is gone"
        elif name in new and old[name] not in (REQUIRED, new[name]):
            yield f"{name}={old[name]} became {new[name]}"
    for name in new.keys() - old.keys():
        if new[name] == REQUIRED:
            yield f"{name} is new and has no default"


def test_every_name_is_there(then, now):
    assert sorted(then["names"].keys() - now["names"].keys()) == []


def test_every_call_is_accepted(then, now):
    found = []
    for name, old in then["names"].items():
        if old and name in now["names"]:
            new = now["names"][name]
            found += [f"{name}: {why}" for why in (breaks(old, new) if new else ["not callable"])]
    assert found == []


@pytest.mark.parametrize("command", ["restore", "compress", "tune", "sweep", "evaluate"])
def test_every_flag_is_a_keyword_of_its_function(then, now, command):
    flags = (flag for flag in then["commands"][command] if flag.startswith("--"))
    wanted = {flag[2:].removeprefix("no-").replace("-", "_") for flag in flags} - {"help"}
    keywords = now["names"][command]["defaults"]
    assert "**" in keywords or wanted - keywords.keys() == set()


def test_every_flag_is_there_with_its_choices(then, now):
    lost = [
        f"{command} {flag}"
        for command, flags in then["commands"].items()
        for flag, choices in flags.items()
        if (offered := now["commands"][command].get(flag)) is None
        or (offered and not set(choices) <= set(offered))
    ]
    assert lost == []


@pytest.mark.parametrize(
    ("positional", "defaults", "count"),
    [
        (["x"], {"x": REQUIRED, "size": 3, "new": 1}, 0),
        (["x"], {"x": None, "**": None}, 0),
        (["x"], {"x": REQUIRED}, 1),
        (["x"], {"x": REQUIRED, "size": 5}, 1),
        (["size", "x"], {"x": REQUIRED, "size": 3}, 1),
        (["x"], {"x": REQUIRED, "size": 3, "new": REQUIRED}, 1),
    ],
)
def test_what_counts_as_a_break(positional, defaults, count):
    then = {"positional": ["x"], "defaults": {"x": REQUIRED, "size": 3}}
    assert len([*breaks(then, {"positional": positional, "defaults": defaults})]) == count
