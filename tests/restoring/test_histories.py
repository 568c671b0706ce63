from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from support import (
    data,
    libjpeg,
    libjpeg_bytes,
    load,
    photo,
    psnr,
    save_jpeg,
    through_webp,
    to_image,
    to_tensor,
)

import torchdeblock as td
from torchdeblock.data.edits import resized
from torchdeblock.forensics.history import history_of_coded
from torchdeblock.forensics.scaling import NativeGrid
from torchdeblock.io.jpeg_reader import parse_jpeg
from torchdeblock.restoring.histories import undo_history


def gain(restored, plain, original):
    return psnr(restored, original) - psnr(plain, original)


@pytest.mark.parametrize(("cut", "last"), [((3, 5), 75), ((4, 4), 40), ((0, 0), 60)])
def test_both_grids_gain_more_than_the_last(cli, cut, last):
    x, rest = photo(240, 240), (slice(None), slice(cut[0], None), slice(cut[1], None))
    coded = td.read_jpeg(save_jpeg("a.jpg", libjpeg(x, 20)[rest], last))
    assert "was JPEG at quality 20, then" in cli("restore", "a.jpg", "-o", "a.png")[2]
    assert gain(load("a.png"), td.create("learned")(coded), x[rest]) > 0.3
    assert "history:    JPEG at quality 20, then" in cli("info", "a.jpg")[1]


@pytest.mark.parametrize(
    ("name", "factor", "least"), [("a.png", 1.5, 0.8), ("a.jpg", 0.75, 1), ("a.jpg", 1.25, 0.9)]
)
def test_a_resized_jpeg_is_restored(cli, name, factor, least):
    x = photo(256, 256)
    to_image(resized(libjpeg(x, 20), factor)).save(name, quality=85)
    assert f"resized by {factor:.2f}" in cli("restore", name, "-o", "b.png")[2]
    assert gain(load("b.png"), load(name), resized(x, factor)) > least
    other = cli("restore", name, "-o", "c.png", "--filter", "h264")
    assert other[0] == 0 and "only the default filter" in other[2]


@pytest.mark.parametrize("factor", [0.8, 1.37])
def test_resampling_to_the_native_grid_and_back_keeps_things_in_place(factor):
    rows, columns = np.mgrid[:150, :170].astype(np.float32)
    plane, period = 50 * np.sin(rows / 9) + 40 * np.cos(columns / 7), 8 * factor
    native = NativeGrid([(period, 2.6), (period, 0.0)], plane.shape)
    assert native.shape == (8 * int(147.4 / period), 8 * int(170 / period))
    again = native.from_native(native.to_native(plane))
    assert np.abs(again - plane)[8:-20, 8:-20].max() < 0.3 and not again[:2].any()


def test_webp_gains_unless_it_is_too_fine_to_improve():
    x = photo(160, 160)
    for quality, least in ((20, 0.4), (85, 0.05), (97, -1e-6)):
        to_image(x).save("a.webp", quality=quality)
        assert gain(td.restore("a.webp"), load("a.webp"), x) >= least
    x = photo(400, 352)
    assert gain(td.restore(saved := through_webp(x, 20)), saved, x) > 0.25


@pytest.mark.parametrize("quality", [75, 85, 90])
def test_fine_webp_of_a_scan_with_older_flaws_does_not_get_worse(quality):
    x = torch.from_numpy(skimage.data.page()[:190, 64:256]).expand(3, -1, -1)
    to_image(x).save("a.webp", quality=quality)
    assert gain(td.restore("a.webp"), load("a.webp"), x) >= 0


@pytest.mark.parametrize("quality", [30, 90])
def test_avif_does_not_get_worse(quality):
    x = photo(192, 192)
    for source in (x, libjpeg(x, 20)):
        to_image(source).save("a.avif", quality=quality, speed=9)
        assert gain(td.restore("a.avif"), load("a.avif"), x) >= -1e-6


def test_strength_and_tiles():
    x = libjpeg(photo(200, 352), 20)[:, 3:, 5:]
    for saved in (x, resized(x, 1.25)):
        coded = parse_jpeg(libjpeg_bytes(saved, 80)).coded
        history, whole = history_of_coded(coded), td.restore(coded)
        assert history.is_long
        assert psnr(td.restore(coded, strength=0.5), (whole + coded.decode()) / 2) > 80
        tiled = undo_history(coded, history, td.create("learned"), torch.float32, tile=16)
        assert psnr(tiled, whole) > 65


def test_the_stored_screenshot(cli):
    path, area = data("cases/images/screenshot.png"), (slice(None), slice(91, 475), slice(37, 421))
    assert "384x384 at x 37, y 91: JPEG at quality 20" in cli("info", path)[1]
    assert "the rest is unchanged" in cli("restore", path, "-o", "a.png")[2]
    expected = load(path)
    expected[area] = td.restore(expected[area])
    assert torch.equal(load("a.png"), expected) and not torch.equal(expected, load(path))


def page_of_text(height, width):
    page = Image.new("RGB", (width, height), (250, 248, 240))
    for top in range(0, height, 20):
        text = "Sphinx of black quartz, judge my vow. " * 4
        ImageDraw.Draw(page).text((4, top), text[top % 23 :], "#222", ImageFont.load_default(14))
    return page


def test_each_picture_of_a_page_is_restored_by_its_own_history():
    x, page = photo(160, 160), page_of_text(330, 620)
    page.paste((250, 248, 240), (0, 0, 620, 240))
    clean = page.copy()
    parts = {
        (9, 13): (libjpeg(x, 15), x),
        (190, 21): (resized(libjpeg(x, 20), 1.3), resized(x, 1.3)),
        (421, 5): (x, x),
    }
    for corner, (saved, original) in parts.items():
        outline = Image.new("L", saved.shape[:0:-1])
        ImageDraw.Draw(outline).rounded_rectangle((0, 0, *(n - 1 for n in outline.size)), 14, 255)
        page.paste(to_image(saved), corner, outline)
        clean.paste(to_image(original), corner, outline)
    page, clean = to_tensor(page), to_tensor(clean)
    restored = td.restore(page)
    is_page = (clean == torch.tensor([250, 248, 240])[:, None, None]).all(0)
    is_page[240:], is_page[:, 410:] = True, True
    assert torch.equal(restored[:, is_page], page[:, is_page])
    for columns in (slice(9, 169), slice(190, 398)):
        assert gain(*(image[:, :240, columns] for image in (restored, page, clean))) > 0.7


def test_a_caption_on_a_jpeg_stays_as_it_is():
    x = photo(256, 256)
    meme, band = libjpeg(x, 20), (slice(None), slice(200, 216), slice(16, 208))
    meme[band] = to_tensor(page_of_text(16, 192))
    restored = td.restore(meme)
    assert (restored[band] == meme[band]).float().mean() > 0.9
    assert gain(*(image[:, :160] for image in (restored, meme, x))) > 1


def test_text_beside_a_photo_in_a_jpeg_screenshot_is_not_taken_for_the_photos_damage():
    page = to_tensor(page_of_text(256, 512))
    page[:, 3:251, 5:253] = libjpeg(photo(248, 248), 15)
    coded = td.read_jpeg(save_jpeg(Path("a.jpg"), page, 90))
    assert history_of_coded(coded).earlier
    text = (image[:, :, 280:] for image in (td.restore(coded), td.create("learned")(coded), page))
    assert gain(*text) > -0.2
