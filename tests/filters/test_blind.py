import io
from dataclasses import replace

import pytest
import torch
from PIL import Image
from support import data, libjpeg, load, photo, psnr, to_image, to_tensor

import torchdeblock as td
from torchdeblock.data.drawn import drawn_image, vivid_image
from torchdeblock.io.preset_file import shipped_presets


@pytest.fixture(scope="module")
def layer():
    return td.create("blind").requires_grad_(False)


def resized(pixels, factor, method):
    size = [round(side * factor) for side in pixels.shape[:0:-1]]
    return to_tensor(to_image(pixels).resize(size, method))


def webp(pixels, quality):
    to_image(pixels).save(file := io.BytesIO(), "WEBP", quality=quality)
    return load(file)[: len(pixels)]


@pytest.mark.parametrize("colour", [True, False])
@pytest.mark.parametrize(
    ("factor", "method"),
    [(0.7, Image.LANCZOS), (1.3, Image.BICUBIC), (1.8, Image.BILINEAR)],
)
def test_mends_a_jpeg_that_was_resized_and_saved_again(layer, colour, factor, method):
    x = photo(160, 160, colour=colour)
    damaged, reference = (resized(y, factor, method) for y in (libjpeg(x, 20), x))
    for y in (damaged, libjpeg(damaged, 85)):
        assert psnr(layer(y), reference) > psnr(y, reference) + 0.5


@pytest.mark.parametrize("quality", [5, 30, 75])
def test_mends_webp(layer, quality):
    x = photo(160, 160)
    y = webp(x, quality)
    assert psnr(td.create("blind", "webp")(y), x) > psnr(layer(y), x) > psnr(y, x) + 0.3


@pytest.mark.parametrize("paint", [drawn_image, vivid_image])
@pytest.mark.parametrize("seed", [9000, 9001, 9002])
def test_mends_text_and_drawings_on_no_grid(layer, paint, seed):
    x, y = (page[:, 3:131, 5:133] for page in (paint(seed), libjpeg(paint(seed), 25)))
    assert psnr(layer(y), x) > psnr(y, x) + 0.3


def test_changes_a_clean_photo_far_less_than_a_damaged_one(layer):
    x = photo(160, 160)
    y = libjpeg(x, 20)
    assert psnr(layer(x), x) > max(42, psnr(layer(y), y) + 6)


def test_gray_stays_gray(layer):
    result = layer(libjpeg(photo(colour=False), 15).expand(3, -1, -1))
    assert torch.equal(result[0], result[1]) and torch.equal(result[1], result[2])


@pytest.mark.parametrize("file", ["32x32x8_ycbcr_2x2_2x1_1x2", "32x32x8_cmyk", "32x32x12_ycbcr"])
def test_takes_unusual_files(file):
    coded = td.read_jpeg(data(f"jpegs/jpegsuite/extended_huffman/{file}.jpg"))
    # Under the files' own fine tables, the judge may rightly leave them as they are.
    indices = tuple((plane / 30).round() for plane in coded.indices)
    coded = replace(coded, indices=indices, tables=tuple(30 * t for t in coded.tables))
    assert 20 < psnr(td.create("blind", fade=None)(coded), coded.decode()) < 100


def test_the_constructor_gives_the_preset_and_it_fits_its_budget(layer):
    coded = td.JPEG(97).encode(photo())
    assert torch.equal(td.BlindDeblock()(coded), layer(coded))
    assert sum(path.stat().st_size for path in shipped_presets("blind").values()) <= 4e6


def test_an_untrained_design_starts_from_the_learned_filter(layer):
    x = photo(96, 96)
    start = td.BlindDeblock(luma=layer.options["luma"], chroma=layer.options["chroma"])
    assert psnr(start(libjpeg(x, 20)), x) > psnr(libjpeg(x, 20), x) + 0.3
    other = td.BlindDeblock(luma=[[32, 1, 0, 3], [8, 0, 0, 1]], chroma=[[8, 1, 0, 1]])
    assert other(x).shape == x.shape


@pytest.mark.parametrize("luma", [None, 3, [[32, 1, 1, 3]], [[32, 1, 1, 2], [8, 1, 1, 3]]])
def test_a_wrong_design_is_refused(luma):
    with pytest.raises(ValueError, match="luma"):
        td.BlindDeblock(luma=luma, chroma=[[8, 1, 0, 1]])
