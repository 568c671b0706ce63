"""The code in the manual runs, and its links lead somewhere."""

import importlib
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest
from markdown import Markdown
from support import ROOT, photo, photo_folder, save_jpeg, to_image

import torchdeblock as td
from torchdeblock import cli as command_line
from torchdeblock.data import originals as dataset

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page(page, cli, monkeypatch):
    monkeypatch.setattr(dataset, "SAMPLE_PHOTOS", ("coins", "chelsea"))
    save_jpeg("photo.jpg", photo())
    to_image(photo(160, 160)).save("photo.png")
    photo_folder("photos", count=2)
    names, text = {}, page.read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S):
        commands = [
            shlex.split(line, comments=True)[1:]
            for line in code.splitlines()
            if line.startswith("torchdeblock ")
        ]
        if language == "python":
            exec(code, names)
        elif language == "json":
            Path("shown.json").write_text(code)
            assert td.create("bilateral", "shown.json").values(64)["sigma_range"] == pytest.approx(
                24
            )
        elif language == "yaml":
            Path("shown.yaml").write_text(code)
            assert cli("tune", "--config", "shown.yaml", "--steps", 1)[0] == 0
        for arguments in commands:
            if language == "sh":
                assert cli(*arguments)[0] == 0, arguments
            else:  # These take long, or need files that a reader brings.
                assert importlib.import_module(f"{command_line.__name__}.{arguments[0]}").parse(
                    arguments[1:]
                )


def html_of(page):
    """A page with the anchors that MkDocs gives its headings."""
    return Markdown(extensions=["fenced_code", "tables", "toc"]).convert(page.read_text("utf-8"))


def broken_links(page):
    broken = []
    for link in re.findall(r'(?:href|src)="(?!https?:)([^"]+)"', html_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and f' id="{anchor}"' not in html_of(target)):
            broken.append(link)
    return broken


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page(page):
    assert broken_links(page) == []


def test_broken_links_are_noticed(tmp_path):
    (tmp_path / "other.md").write_text("# The `real` one, 2\n\n```sh\n# A comment\n```\n")
    page = tmp_path / "page.md"
    page.write_text(
        "# Top\n\n[a](#top) [b](other.md#the-real-one-2) [c](https://example.org/#top)\n"
        "[d](#bottom) [two\nlines](other.md#top) [e](other.md#a-comment) ![f](gone.png)\n"
    )
    assert broken_links(page) == ["#bottom", "other.md#top", "other.md#a-comment", "gone.png"]


def test_the_script_that_draws_the_figures():
    runpy.run_path(str(ROOT / "examples" / "before_and_after.py"))
    assert {path.name for path in Path("docs/images").iterdir()} == {
        "before-after.png",
        "filters.png",
    }


def test_the_comparison_with_libjpeg(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", str(photo_folder("in", count=1, size=192))])
    runpy.run_path(str(ROOT / "examples" / "against_libjpeg.py"))
    gains = re.findall(r"learned tables.*: (\S+) dB", capsys.readouterr().out)
    assert len(gains) == 4 and all(float(gain) > 0 for gain in gains)
