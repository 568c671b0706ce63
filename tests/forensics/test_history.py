import io

import numpy as np
import pytest
import torch
from PIL import Image
from support import libjpeg, libjpeg_bytes, load, photo, through_webp, to_image, to_tensor

from torchdeblock.data.drawn import drawn_image
from torchdeblock.data.edits import resized
from torchdeblock.forensics.history import histories_of_pixels, history_of_coded
from torchdeblock.forensics.regions import Box, find_boxes
from torchdeblock.io.formats.webp import quantizer_of
from torchdeblock.io.jpeg_reader import parse_jpeg


def after_saving(pixels, quality):
    return history_of_coded(parse_jpeg(libjpeg_bytes(pixels, quality)).coded)


@pytest.mark.parametrize(
    ("first", "cut", "last"),
    [(10, (4, 4), 30), (30, (3, 5), 50), (70, (1, 0), 92), (20, (0, 0), 60), (40, (0, 0), 75)],
)
def test_an_earlier_grid_is_found_in_the_file_and_in_its_pixels(first, cut, last):
    x = libjpeg(photo(320, 320), first)[:, cut[0] :, cut[1] :]
    cropped = f"cropped by {cut[0]} rows and {cut[1]} columns, then " * any(cut)
    expected = f"JPEG at quality {first}, then {cropped}JPEG at quality {last}"
    history = after_saving(x, last)
    assert str(history) == expected
    assert history.earlier.offset == cut or history.earlier.ratio != (2, 2)
    assert str(histories_of_pixels(libjpeg(x, last)[:, 2:, 7:])[None]) == expected


@pytest.mark.parametrize("factor", [0.66, 0.75, 1.25, 1.5, 2, 2.7])
@pytest.mark.parametrize("method", [Image.Resampling.BICUBIC, Image.Resampling.BILINEAR])
def test_a_resized_jpeg_is_found(factor, method):
    side = min(round(400 / factor), 512)
    x = resized(libjpeg(photo(side, side, colour=False), 20), factor, method)
    # Blocks shrunk to 5 pixels often leave no period that outlasts another save.
    resaved = [after_saving(x, 88)] if factor >= 0.75 else []
    for history in (histories_of_pixels(x[:, 11:, 6:])[None], *resaved):
        assert history.scaling.factor == pytest.approx(factor, abs=0.01)
        assert history.scaling.steps[1] == pytest.approx(28, abs=3)


def test_webp_is_told_by_its_header_or_its_pixels():
    def quantizer(**options):
        to_image(photo()).save(file := io.BytesIO(), "WEBP", exif=b"Exif\0\0II*\0", **options)
        return quantizer_of(file.getvalue())

    # libwebp's own mapping of the quality.
    assert [quantizer(quality=q) for q in (0, 75, 100)] == pytest.approx([127, 26, 0], abs=5)
    assert quantizer(lossless=True) is None
    assert histories_of_pixels(through_webp(photo(400, 352), 20))[None].small_blocks
    beneath = histories_of_pixels(through_webp(libjpeg(photo(256, 256), 20), 80), 20)[None]
    assert str(beneath) == "JPEG at quality 20, then lossy WebP"


def never_compressed():
    rng, x = np.random.default_rng(0), photo(192, 192)
    noisy = x + 8 * torch.from_numpy(rng.standard_normal(x.shape, dtype=np.float32))
    yield from (x, noisy.round().clamp(0, 255).byte(), *map(drawn_image, range(3)))
    for factor in (0.8, 4 / 3, 1.5, 2):
        yield resized(x, factor)
    yield resized(photo(64, 64), 4)
    yield resized(photo(48, 48), 6, Image.Resampling.NEAREST)
    yield resized(
        torch.from_numpy(rng.choice([30, 140], (1, 32, 32)).repeat(8, 1).repeat(8, 2)).byte(), 1.5
    )
    for side, colours in ((3, 2), (4, 5), (6, 2), (10, 2), (12, 5)):
        art = rng.integers(256, size=(colours, 3), dtype=np.uint8)[
            rng.integers(colours, size=(32, 32))
        ]
        yield resized(to_tensor(art), side, Image.Resampling.NEAREST)


@pytest.mark.parametrize("x", list(never_compressed()))
def test_no_history_is_made_up(x):
    assert histories_of_pixels(x) == {}
    assert not any(after_saving(x, quality).is_long for quality in (30, 85))


@pytest.mark.parametrize("size", [(1, 1), (9, 700), (31, 31), (64, 17)])
def test_tiny_and_thin_pictures(size):
    x = torch.randint(256, (3, *size)).byte()
    assert histories_of_pixels(x) == {} and not after_saving(x, 20).is_long


@pytest.mark.parametrize("seed", range(6))
def test_boxes_are_exact_on_plain_and_shaded_pages(seed):
    rng = np.random.default_rng(seed)
    shade = torch.linspace(255, 255 - 60 * (seed % 2), 300).byte()
    page = shade[:, None].expand(3, -1, 420).clone()
    boxes = []
    for left in (0, 210):
        (height, width), (top, shift) = rng.integers(100, 190, 2), rng.integers(0, 19, 2)
        boxes.append(Box(top, left + shift, top + height, left + shift + width))
        part = photo(height, width).clone()
        part[:, :24] = 90  # Flat sky.
        page[:, *boxes[-1].area] = load(io.BytesIO(libjpeg_bytes(part, 15)))
    page[:, 230:290, 20:276] = drawn_image(0)[:, :60].clamp(min=1)
    assert set(boxes) <= set(find_boxes(page.numpy()))
