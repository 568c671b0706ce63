import os

import pytest
import torch

# Its import hashes every builtin, and so would fail on the `_` that some doctests leave behind.
import tyro  # noqa: F401

from torchdeblock.cli import main

# The search for doctests would import these, and their device would then serve the whole process.
collect_ignore = ["devices/stand_in.py", "devices/on_stand_in.py"]

if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers already fill the cores. The variable reaches the processes that tests start.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded_in_a_scratch_folder(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def pdfs():
    """A test that asks for this gets its figures as PDF too."""


@pytest.fixture(autouse=True)
def _no_pdfs_unless_asked(request, monkeypatch):
    """They take a second a run, and hundreds of runs never look at them."""
    if "pdfs" not in request.fixturenames:
        monkeypatch.setattr("torchdeblock.reports.printing.save_pdf", lambda figure, path: None)


@pytest.fixture
def cli(capfd):
    """Run a command in this process; returns its status, stdout and stderr."""

    def run(*arguments):
        capfd.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capfd.readouterr()

    return run
