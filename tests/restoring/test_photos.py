import io
import os
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from support import (
    ROOT,
    data,
    libjpeg,
    load,
    one_error_line,
    photo,
    psnr,
    save_jpeg,
    to_image,
    to_tensor,
)

import torchdeblock as td
from torchdeblock.data.drawn import drawn_image

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def test_the_command_and_the_function_restore_a_jpeg_with_the_learned_filter(cli):
    x = photo()
    coded = td.read_jpeg(save_jpeg("a.jpg", x))
    assert cli("restore", "a.jpg", "-o", "a.png")[:2] == (0, "wrote a.png\n1 restored\n")
    assert psnr(load("a.png"), x) > psnr(coded.decode(), x) + 1
    for result in (td.restore("a.jpg"), td.restore(coded), td.create("learned", "fast")(coded)):
        assert (result * 255 - load("a.png")).abs().max() <= 0.501


def test_filter_preset_and_strength(cli):
    coded = td.read_jpeg(save_jpeg("a.jpg", photo()))
    td.save_preset(td.Bilateral(sigma_range=9), "mine.json")
    cases = {
        ("--filter", "wiener", "--preset", "handcrafted"): td.BlockWiener()(coded),
        ("--preset", "mine.json"): td.Bilateral(sigma_range=9)(coded),
        ("--strength", "0"): coded.decode(),
        ("--strength", "0.5"): (coded.decode() + td.restore(coded)) / 2,
    }
    for flags, expected in cases.items():
        assert cli("restore", "a.jpg", "-o", "a.png", "--overwrite", *flags)[0] == 0
        assert psnr(load("a.png"), expected) > 55


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp", ".jpg"])
@pytest.mark.parametrize("orientation", [1, 6, 7])
def test_the_result_looks_the_same_way_up_and_keeps_its_metadata(cli, suffix, orientation):
    exif = Image.Exif()
    exif.update({0x0112: orientation, 0x010F: "Maker", 0x8769: {0x9003: "2020:01:02 03:04:05"}})
    save_jpeg("in.jpg", photo(), 50, exif=exif, icc_profile=SRGB, dpi=(300, 300))
    assert cli("restore", "in.jpg", "-o", f"out{suffix}")[0] == 0
    with Image.open("in.jpg") as before, Image.open(f"out{suffix}") as after:
        tags = after.getexif()
        assert tags[0x010F] == "Maker" and tags.get_ifd(0x8769)[0x9003] == "2020:01:02 03:04:05"
        assert tags.get(0x0112, 1) == 1 and after.info["icc_profile"] == SRGB
        assert float(after.info.get("dpi", [tags.get(0x011A)])[0]) == pytest.approx(300, abs=0.01)
        assert psnr(to_tensor(after), to_tensor(ImageOps.exif_transpose(before))) > 33


def test_sixteen_bit_output_and_twelve_bit_input(cli):
    save_jpeg("a.jpg", photo(), dpi=(200, 200), icc_profile=SRGB)
    assert cli("restore", "a.jpg", "-o", "a.png", "--format", "png16")[0] == 0
    deep = torch.from_numpy(cv2.imread("a.png", cv2.IMREAD_UNCHANGED)[..., ::-1] / 65535)
    assert psnr(deep.permute(2, 0, 1), td.restore("a.jpg")) > 100
    with Image.open("a.png") as image:
        assert image.info["icc_profile"] == SRGB and round(image.info["dpi"][0]) == 200
    assert cli("restore", data("jpegs/libjpeg-turbo/monkey12.jpg"), "-o", "b.png")[0] == 0
    assert cv2.imread("b.png", cv2.IMREAD_UNCHANGED).dtype == np.uint16


@pytest.mark.parametrize(
    "name",
    [
        "pillow/pil_sample_cmyk.jpg",
        "zune/cymk.jpg",
        "zune/Kiara_limited_progressive_four_components.jpg",
    ],
)
def test_cmyk_stays_cmyk_in_tiff_and_looks_the_same_in_png(cli, name):
    path = data(f"jpegs/{name}")
    assert cli("restore", path, "-o", "a.tif")[0] == cli("restore", path, "-o", "a.png")[0] == 0
    with Image.open(path) as source, Image.open("a.tif") as inks:
        profile = source.info.get("icc_profile")
        assert inks.mode == "CMYK" and inks.info.get("icc_profile") == profile
        assert psnr(to_tensor(inks)[:, None], to_tensor(source)[:, None]) > 33
        shown = source.convert("RGB")
        if profile:
            shown = ImageCms.profileToProfile(
                source, io.BytesIO(profile), io.BytesIO(SRGB), outputMode="RGB"
            )
        assert psnr(load("a.png"), to_tensor(shown)) > 33


def test_every_kind_of_jpeg_in_the_suite_is_restored(cli):
    folder = data("jpegs/jpegsuite")
    status, out, err = cli("restore", folder, "-o", "out")
    assert status == 0 and "2 unchanged" in out and err.count("lossless JPEG") == 2
    assert len(list(Path("out").rglob("*.png"))) == len(list(folder.rglob("*.jpg")))
    lossless = "lossless_huffman/32x32x8_rgb"
    assert torch.equal(load(f"out/{lossless}.png"), load(folder / f"{lossless}.jpg"))


def test_a_cropped_png_that_was_a_jpeg_is_restored_and_keeps_alpha_and_gamma(cli):
    x = photo(200, 200)
    blocky, x = libjpeg(x, 20)[:, 3:, 5:], x[:, 3:, 5:]
    alpha, chunks = torch.randint(256, (1, *x.shape[1:])).byte(), PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (50000).to_bytes(4))
    to_image(torch.cat([blocky, alpha])).save("a.png", pnginfo=chunks)
    assert cli("restore", "a.png", "-o", "b.png")[0] == 0
    assert torch.equal(load("b.png")[3:], alpha) and torch.equal(
        load("b.png")[:3], td.restore(blocky)
    )
    assert psnr(load("b.png")[:3], x) > psnr(blocky, x) + 1
    assert b"gAMA" + (50000).to_bytes(4) in Path("b.png").read_bytes()


def test_an_original_comes_back_unchanged_unless_a_quality_is_given(cli):
    to_image(photo()).save("a.png")
    status, out, err = cli("restore", "a.png", "-o", "b.png")
    assert status == 0 and "1 unchanged" in out and "no sign of JPEG" in err
    assert Path("b.png").read_bytes() == Path("a.png").read_bytes()
    assert torch.equal(td.restore(photo()), photo())
    assert cli("restore", "a.png", "-o", "c.png", "--quality", "20")[1].endswith("1 restored\n")
    assert not torch.equal(load("c.png"), photo())


@pytest.mark.parametrize("colour", [False, True])
def test_damage_under_a_later_finer_save_is_found(cli, colour):
    x = photo(320, 320, colour=colour)
    save_jpeg("a.jpg", libjpeg(x, 20), 95)
    assert "quality 20" in cli("restore", "a.jpg", "-o", "a.png")[2]
    known = td.create("learned", quality=20)(load("a.jpg"))
    assert psnr(load("a.png"), x) > max(psnr(known, x) - 0.1, psnr(load("a.jpg"), x) + 0.7)


def green_beside_red():
    x = torch.zeros(3, 64, 64, dtype=torch.uint8)
    x[0, :, :29] = x[1, :, 29:] = 255
    return x


@pytest.mark.parametrize("quality", [90, 95, 98, 100])
@pytest.mark.parametrize("subsampling", ["420", "444"])
def test_no_harm_at_high_qualities(quality, subsampling):
    for x in (
        photo(192, 192),
        photo(192, 192, colour=False),
        drawn_image(9000),
        green_beside_red(),
    ):
        save_jpeg("a.jpg", x, quality, subsampling=subsampling)
        assert psnr((td.restore("a.jpg") * 255).round().byte(), x) >= psnr(load("a.jpg"), x)


def test_gray_text_in_a_colour_file_gets_no_colour():
    save_jpeg("a.jpg", drawn_image(9000)[1:2].expand(3, -1, -1), 30)
    restored = td.restore("a.jpg") * 255
    assert (restored.amax(0) - restored.amin(0)).max() < 4


def test_a_batch_mirrors_its_folder_and_goes_on_past_bad_files(cli):
    for name in ("a.jpg", "a.jpeg", "deep/er/B.JPG", "png in name only.png"):
        save_jpeg(f"in/{name}", photo(24, 24))
    Path("in/notes.txt").write_text("stray")
    Path("in/._a.jpg").write_text("a resource fork")
    Path("in/link.jpg").symlink_to("gone.jpg")
    to_image(photo()).save("whole.png")
    bad = {"empty.jpg": b"", "text.jpg": b"hello", "cut.jpg": Path("in/a.jpg").read_bytes()[:-20]}
    for name, content in (bad | {"half.png": Path("whole.png").read_bytes()[:9000]}).items():
        Path("in", name).write_bytes(content)
    status, out, err = cli("restore", "in", "-o", "in/out")
    *named, counts = out.splitlines()
    assert (status, counts) == (1, "4 restored, 5 failed") and "notes.txt" in err
    causes = {
        "empty": "empty",
        "text": "not an image",
        "cut": "truncated",
        "half": "truncated",
        "link": "no such",
    }
    for name, cause in causes.items():
        assert [cause in line for line in err.splitlines() if f"in/{name}." in line] == [True]
    written = {
        path.relative_to("in/out").as_posix()
        for path in Path("in/out").rglob("*")
        if path.is_file()
    }
    assert written == {"a.jpg.png", "a.jpeg.png", "deep/er/B.png", "png in name only.png"}
    assert set(named) == {f"wrote {Path('in/out', name)}" for name in written}
    Path("in/out/a.jpg.png").write_text("mine")
    assert "4 skipped" in cli("restore", "in", "-o", "in/out")[1]
    assert Path("in/out/a.jpg.png").read_text() == "mine"
    assert "4 restored" in cli("restore", "in", "-o", "in/out", "--overwrite")[1]


def test_files_of_one_name_from_two_folders_do_not_collide(cli):
    for folder in "xy":
        save_jpeg(f"{folder}/a.jpg", photo(8, 8))
    assert cli("restore", "x/a.jpg", "y/a.jpg", "-o", "out")[0] == 0
    assert len(list(Path("out").rglob("*.png"))) == 2


def test_an_input_is_never_overwritten(cli):
    before = save_jpeg("in/a.jpg", photo()).read_bytes()
    os.link("in/a.jpg", "twin.jpg")
    one_error_line(cli("restore", "in/a.jpg", "-o", "twin.jpg", "--overwrite"), "never overwritten")
    one_error_line(
        cli("restore", "in", "-o", "in", "--format", "jpeg", "--overwrite"), "input", status=1
    )
    with pytest.raises(ValueError, match="never overwritten"):
        td.restore("in/a.jpg", "in/a.jpg", overwrite=True)
    assert Path("in/a.jpg").read_bytes() == before


def test_a_failed_write_leaves_the_old_output_and_no_partial_file(cli, monkeypatch):
    def fill_the_disk(self, file, *arguments, **options):
        file.write(b"half")
        raise OSError(28, "No space left on device")

    save_jpeg("a.jpg", photo())
    Path("a.png").write_text("old")
    monkeypatch.setattr(Image.Image, "save", fill_the_disk)
    one_error_line(
        cli("restore", "a.jpg", "-o", "a.png", "--overwrite"), "a.png: No space", status=1
    )
    assert (
        sorted(map(str, Path().iterdir())) == ["a.jpg", "a.png"]
        and Path("a.png").read_text() == "old"
    )


@pytest.mark.parametrize(
    ("flags", "word", "status"),
    [
        (["-o", "b.png", "--max-megapixels", "0.001"], "over the limit", 1),
        (["-o", "b.png", "--strength", "2"], "strength", 2),
        (["-o", "b.png", "--quality", "0"], "quality", 2),
        (["-o", "b.png", "--filter", "weiner"], "wiener", 2),
        (["-o", "b.bmp"], ".png", 2),
        (["-o", "b.png", "--format", "webp"], "--format", 2),
        (["a.jpg", "-o", "b.png"], "folder", 2),
    ],
)
def test_wrong_requests_get_one_line(cli, flags, word, status):
    save_jpeg("a.jpg", photo())
    one_error_line(cli("restore", "a.jpg", *flags), word, status=status)


def test_an_output_folder_is_checked_before_any_work(cli, monkeypatch):
    save_jpeg("a.jpg", photo())
    Path("file").touch()
    monkeypatch.setattr("torchdeblock.restoring.restorer.Restorer.picture", None)
    for output in ("file/out", "file/a.png"):
        one_error_line(cli("restore", "a.jpg", "-o", output), "cannot write in", "file")
    with pytest.raises(ValueError, match="cannot write in"):
        td.restore("a.jpg", "file/a.png")


@pytest.mark.parametrize(
    "flags",
    [["--qp", 4], ["--size", "8x8"], ["--video-format", "mp4"], ["--salvage"], ["--bfloat16"]],
)
def test_a_flag_that_does_not_apply_gets_a_note(cli, flags):
    to_image(photo(16, 16)).save("a.png")
    status, _, err = cli("restore", "a.png", "-o", "out", "--filter", "h264", *flags)
    assert status == 0 and f"note: {flags[0]} applies only" in err
    assert "applies only" not in cli("restore", "a.png", "-o", "plain")[2]


def test_restoring_a_jpeg_does_not_import_the_compiler():
    save_jpeg("a.jpg", photo(16, 16))
    code = "import sys, torchdeblock as td; td.restore('a.jpg'); print(*sys.modules)"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    modules = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert "torch._dynamo" not in modules.split()


def test_info(cli):
    size = save_jpeg("a.jpg", photo(200, 240), 35, subsampling="422").stat().st_size
    to_image(load("a.jpg")).save("a.png")
    status, out, _ = cli("info", "a.jpg")
    assert status == 0
    for fact in (
        "240x200",
        "4:2:2",
        "quality:    35\n",
        f"{size / 6000:.3f} bits per pixel",
        "GBIM",
        "23    16    14",
    ):
        assert fact in out
    assert "35, estimated" in cli("info", "a.png")[1]
    one_error_line(cli("info", "missing.jpg"), "missing.jpg", status=1)
