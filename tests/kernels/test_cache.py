"""A fault of Numba's cache costs time, and nothing else."""

import errno
import os
import runpy
from pathlib import Path

import numba
import pytest

from torchdeblock.core import compat

LOOP = """
from torchdeblock.kernels.cpu.compiling import compiled

@compiled
def twice(x):
    return 2 * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Call a loop as a new process would. Returns whether it came from the cache."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "", raising=False)
    notes = []
    monkeypatch.setattr(compat, "_note_once", notes.append)
    Path("loop.py").write_text(LOOP)

    def run():
        loop = runpy.run_path(str(tmp_path / "loop.py"), run_name="__main__")["twice"]
        assert loop(21) == 42
        return bool(loop.stats.cache_hits)

    run.notes = notes
    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda d: d[:-9], lambda d: bytes(len(d))])
def test_a_damaged_file_is_replaced(start, suffix, damage):
    assert not start()
    (path,) = Path("cache").rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert [start(), start()] == [False, True]
    assert len(start.notes) == 1 and "damaged" in start.notes[0]


def test_a_full_disk_gets_a_note(start, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert not start()
    assert "No space left" in start.notes[0] and "NUMBA_CACHE_DIR" in start.notes[0]
