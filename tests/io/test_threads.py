"""Reading a file leaves the settings that all threads have in common as they are."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from PIL import Image
from support import photo, to_image

from torchdeblock.io.formats import pillow
from torchdeblock.io.images import read_picture, read_pixels


def settings():
    logger = logging.getLogger("tifffile")
    return [*warnings.filters], Image.MAX_IMAGE_PIXELS, [*logger.handlers], [*logger.filters]


class Overlap:
    """Runs two calls so that the second reaches ``pause`` before the first ends, and ends last."""

    def __init__(self, patience):
        self.patience = patience
        self.first_paused, self.second_paused, self.first_done = (
            threading.Event() for _ in range(3)
        )

    def pause(self):
        if not self.first_paused.is_set():
            self.first_paused.set()
            self.second_paused.wait(self.patience)
        else:
            self.second_paused.set()
            self.first_done.wait(10)

    def run(self, call):
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(call)
            assert self.first_paused.wait(60)
            second = pool.submit(call)
            first.result()
            self.first_done.set()
            second.result()


@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.webp", "a.tif"])
def test_overlapping_reads_change_no_setting(name, monkeypatch):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10**8)
    monkeypatch.setattr(logging.getLogger("tifffile"), "handlers", [])
    to_image(photo()).save(name, compression="jpeg")
    overlap, decode, during = Overlap(patience=10), pillow.pixels_of, []
    read_picture(Path(name))  # Imports may add warning filters.

    def paused(image):
        overlap.pause()
        during.append(settings())
        return decode(image)

    monkeypatch.setattr(pillow, "pixels_of", paused)
    before = settings()
    overlap.run(lambda: read_picture(Path(name)))
    assert [*during, settings()] == [before] * 3
    assert before[2:] == ([], [])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a.png", "a.jpg", "a.webp", "a.tif", "a.gif", "a.bmp", "a.avif"])
def test_pillows_own_limit_neither_applies_nor_changes(name, monkeypatch):
    exif = Image.Exif()
    exif[0x0112] = 6
    to_image(photo(24, 40)).save(name, compression="jpeg", exif=exif)
    expected = read_pixels(Path(name))
    for limit in (10, 900):  # Pillow would refuse it, and warn of it.
        monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", limit)
        assert torch.equal(read_pixels(Path(name)), expected)
        assert limit == Image.MAX_IMAGE_PIXELS


def test_overlapping_video_reads_keep_ffmpegs_log_level():
    av = pytest.importorskip("av")
    from torchdeblock.io.video.pyav import late_streams

    overlap, before = Overlap(patience=0.2), av.logging.get_level()
    container = SimpleNamespace(streams=[], dumps_format=lambda: overlap.pause() or "")
    overlap.run(lambda: late_streams(container))
    after = av.logging.get_level()
    av.logging.set_level(before)
    assert after == before
