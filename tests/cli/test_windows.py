"""What Windows does differently, acted out on any system."""

import os
import shutil
import sys
from pathlib import Path, PureWindowsPath

import pytest
from support import csv_rows, photo, to_image

from torchdeblock.cli.shell import curves_hint
from torchdeblock.jobs import files

QUICK = ("--filter", "lowpass")


@pytest.fixture(autouse=True)
def _photos():
    Path("in").mkdir()
    for name in ("a.jpg", "b [1].jpg", "c.png", ".hidden.jpg"):
        to_image(photo(32, 32)).save(Path("in", name), quality=20)


@pytest.fixture
def hold_open(monkeypatch):
    """Such a file can be read, but not replaced, moved or removed, nor can its folders be moved."""
    held = set()
    monkeypatch.setattr(files, "_PAUSES", (0, 0))

    def guarded(function):
        def call(*paths, **options):
            if any(file.is_relative_to(Path(path).absolute()) for path in paths for file in held):
                raise PermissionError(13, "Access is denied", str(paths[0]))
            return function(*paths, **options)

        return call

    for name in ("replace", "rename", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    return lambda path: held.add(Path(path).absolute())


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_wildcards_and_the_home_folder_are_expanded(cli, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(Path.cwd()))
    assert cli("restore", "~/in/*.jpg", "-o", "~/out", *QUICK)[0] == 0
    assert names("out") == ["a.png", "b [1].png"]
    status, out, _ = cli("info", "in/b [1].*", "in/?.png")
    assert status == 0 and "b [1].jpg" in out and "c.png" in out
    status, _, err = cli("info", "in/*.webp")
    assert status == 1 and "*.webp" in err


def test_results_that_are_open_in_a_spreadsheet_do_not_lose_the_run(cli, hold_open):
    command = ("evaluate", "--data", "in/c.png", "--logdir", "run", *QUICK, "--quality")
    assert cli(*command, 10)[0] == 0
    before = Path("run/results.csv").read_bytes()
    hold_open("run/results.csv")
    hold_open(next(Path("run/plots").iterdir()))
    status, _, err = cli(*command, 50)
    assert status == 0 and "open in another program" in err and "results-2.csv" in err
    assert Path("run/results.csv").read_bytes() == before
    assert Path("run/earlier/1/results.csv").read_bytes() == before
    old, new = (csv_rows(f"run/{name}.csv") for name in ("results", "results-2"))
    assert float(new[0]["psnr"]) > float(old[0]["psnr"]) + 2


def test_an_output_that_is_open_in_a_viewer_fails_and_keeps_the_work(cli, hold_open):
    assert cli("restore", "in/a.jpg", "-o", "out/a.png", *QUICK)[0] == 0
    hold_open("out/a.png")
    status, _, err = cli("restore", "in/a.jpg", "-o", "out/a.png", "--overwrite", *QUICK)
    assert status == 1 and "a-2.png" in err
    assert Path("out/a-2.png").read_bytes() == Path("out/a.png").read_bytes()
    assert names("out") == ["a-2.png", "a.png"]


def test_files_are_told_apart_where_all_have_the_number_0(cli, monkeypatch):
    real = os.stat

    def stat(*arguments, **options):
        mode, _, *rest = real(*arguments, **options)
        return os.stat_result((mode, 0, *rest))

    shutil.copy("in/c.png", "out.png")
    assert cli("restore", "in/a.jpg", "-o", "warm.png", *QUICK)[0] == 0
    monkeypatch.setattr(os, "stat", stat)
    assert cli("restore", "in/a.jpg", "-o", "out.png", "--overwrite", *QUICK)[0] == 0
    status, _, err = cli("restore", "out.png", "-o", "in/../out.png", "--overwrite", *QUICK)
    assert status == 2 and "the input itself" in err


@pytest.mark.parametrize(
    ("logdir", "word"), [(r"runs\a", r"runs\a"), (r"C:\my runs\a", r'"C:\my runs\a"')]
)
def test_the_hint_can_be_pasted_into_cmd(logdir, word, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert curves_hint(PureWindowsPath(logdir)).endswith(f"--logdir {word}")
