import io
from pathlib import Path

import pytest
import torch
from PIL import Image
from support import data, load, photo, photo_folder, psnr, save_jpeg, table_rows, to_image

import torchdeblock as td


def test_a_file_its_pixels_and_the_command_give_the_same(cli):
    to_image(photo()).save("a.png")
    result = td.compress("a.png", "a.jpg", bpp=2)
    written = Path("a.jpg").read_bytes()
    assert cli("compress", "a.png", "-o", "a.jpg", "--bpp", 2, "--overwrite")[1] == f"{result}\n"
    (row,) = result.rows
    assert list(row) == list(table_rows(str(result))[0]) and row["bytes"] == len(written)
    assert row["PSNR"] == pytest.approx(psnr(load("a.jpg"), photo()), abs=1e-3)
    for source in ("a.png", photo(), photo().double() / 255):
        assert td.compress(source, bpp=2).data == [written]
    assert sorted(path.name for path in Path().glob("*.jpg")) == ["a.jpg"]


def test_one_picture_raises_and_a_batch_goes_on(tmp_path):
    folder = photo_folder(tmp_path / "in", count=2)
    (folder / "empty.png").touch()
    result = td.compress(folder, tmp_path / "out", bpp=2)
    assert len(result.rows) == 2 and [path.name for path in result.failures] == ["empty.png"]
    with pytest.raises(ValueError, match=r"empty\.png"):
        td.compress(folder / "empty.png", tmp_path / "b.jpg", bpp=2)
    for source in (folder / "0.png", photo()):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            td.compress(source, tmp_path / "out" / "0.jpg", bpp=2)
    with pytest.raises(ValueError, match="never overwritten"):
        td.compress(tmp_path / "out" / "0.jpg", tmp_path / "out", bpp=2, overwrite=True)


@pytest.mark.parametrize("output", ["file/out", "file/out.jpg"])
@pytest.mark.parametrize("source", ["a.png", ["a.png"], photo()])
def test_a_folder_that_cannot_be_written_is_refused_before_the_work(source, output):
    to_image(photo()).save("a.png")
    Path("file").touch()
    with pytest.raises(ValueError, match="cannot write in file"):
        td.compress(source, output, max_bytes=1)


def test_a_batch_of_pixels_goes_to_a_folder(tmp_path):
    images = torch.stack([photo(), photo().flip(-1)])
    td.compress(images, tmp_path / "out", quality=90)
    assert all(psnr(load(tmp_path / "out" / f"{n}.jpg"), images[n]) > 32 for n in range(2))


@pytest.mark.parametrize(
    ("source", "keywords", "word"),
    [
        (photo().float(), {}, r"\[0, 1\]"),
        (photo() * torch.nan, {}, "finite"),
        (photo().movedim(0, -1), {}, "movedim"),
        ([photo()], {}, "stack"),
        (photo().expand(2, -1, -1, -1), {"output": "a.jpg"}, "folder"),
        (photo(), {"output": "a.png"}, r"\.jpg"),
        (photo(), {"loss": "msssim"}, "did you mean 'ms-ssim'"),
        (photo(), {"max_megapixels": 0.001}, "megapixels"),
    ],
)
def test_wrong_arguments_are_named(source, keywords, word):
    with pytest.raises((ValueError, TypeError), match=word):
        td.compress(source, bpp=2, **keywords)


@pytest.mark.parametrize(
    "flags",
    [
        ("--scale", "t2"),
        ("--k0", 2),
        ("--k0", 2, "--prefilter", "linear", "--scale", 1),
        ("--loss", "ms-ssim", "--tables", "standard"),
        ("--subsampling", "444"),
    ],
)
def test_a_flag_that_does_not_apply_gets_a_note(cli, flags):
    to_image(photo(colour=False)).save("a.png")
    status, _, err = cli("compress", "a.png", "-o", "a.jpg", "--bpp", 2, *flags)
    assert status == 0 and err.count("note") == 1 and flags[0] in err


def test_a_larger_k0_diffuses_more():
    keywords = {"bpp": 2, "prefilter": "isotropic", "scale": 2}
    rows = [td.compress(photo(colour=False), k0=k0, **keywords).rows[0] for k0 in (0.3, 3)]
    assert rows[0]["Q_P"] > rows[1]["Q_P"] + 1


@pytest.mark.parametrize("saved", [{}, {"optimize": True, "progressive": True}])
@pytest.mark.parametrize("orientation", [1, 6])
@pytest.mark.parametrize(
    ("keywords", "lossless"),
    [
        ({"quality": 75}, True),
        ({"score": 99}, True),
        ({"bpp": 9, "progressive": True}, True),
        ({"bpp": 9, "subsampling": "444"}, False),
        ({"bpp": 9, "metadata": False}, False),
    ],
)
def test_a_jpeg_that_meets_the_budget_never_grows(tmp_path, saved, orientation, keywords, lossless):
    exif = Image.Exif()
    exif.update({0x0112: orientation, 0x010F: "Maker"})
    path = save_jpeg(tmp_path / "a.jpg", photo(48, 64), 30, exif=exif, **saved)
    (result,) = td.compress(path, **keywords).data
    assert len(result) <= path.stat().st_size
    assert (b"Maker" in result) == keywords.get("metadata", True)
    if lossless:
        assert torch.equal(load(io.BytesIO(result)), load(path))
        assert Image.open(io.BytesIO(result)).getexif()[0x0112] == orientation


@pytest.mark.parametrize(
    ("loss", "column"), [("psnr", "PSNR"), ("ms-ssim", "MS-SSIM"), ("ssimulacra2", "SSIMULACRA 2")]
)
def test_the_better_layout_is_chosen(loss, column):
    lines = torch.tensor([0, 0, 255], dtype=torch.uint8)[:, None, None].repeat(1, 120, 120)
    lines[:, photo(120, 120, colour=False)[0] % 64 > 40] = torch.tensor([[255], [0], [0]]).byte()
    for pixels, bpp, best, other in ((lines, 4, "444", "420"), (photo(), 0.6, "420", "444")):
        chosen, forced = (
            td.compress(pixels, bpp=bpp, loss=loss, subsampling=layout).rows[0]
            for layout in (None, other)
        )
        assert (chosen["layout"], forced["layout"]) == (":".join(best), ":".join(other))
        assert chosen[column] > forced[column]


def test_red_text_gets_full_colour():
    path = data("cases/images/red.png")
    assert td.compress(path, quality=75).rows[0]["PSNR"] > 25
    assert td.compress(path, quality=50, loss="ssimulacra2").rows[0]["layout"] == "4:4:4"
