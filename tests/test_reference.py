"""The manual builds without a warning, and its reference has every public name."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT

import torchdeblock as td


def public_objects():
    for name in td.__all__:
        found = getattr(td, name)
        if inspect.ismodule(found):
            yield from ((f"{name}.{inner}", getattr(found, inner)) for inner in found.__all__)
        else:
            yield name, found


def test_every_public_name_has_a_docstring():
    assert [name for name, found in public_objects() if not found.__doc__] == []


def test_the_manual_builds_strictly_with_every_public_name():
    pytest.importorskip("mkdocstrings", reason="needs the extra 'docs'")
    site = Path("site").resolve()
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", site]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    page = (site / "reference.html").read_text(encoding="utf-8")
    assert [name for name, _ in public_objects() if f'id="torchdeblock.{name}"' not in page] == []
    assert all(name in page for name in ("validation_images", "max_bytes", "Vary the crops"))
    assert not any(raw in page for raw in (":class:", ":func:", "<blockquote>"))
    assert (site / "repository/examples/tune_in_a_plain_loop.py.txt").exists()
