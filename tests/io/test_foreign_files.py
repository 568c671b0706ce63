"""Kinds of files that other programs make, each against what its plain form gives."""

import io
import struct
import subprocess
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps
from support import load, photo, program, to_image, to_tensor

import torchdeblock as td
from torchdeblock.io import markers, scans
from torchdeblock.io.arrays import read_stored
from torchdeblock.io.images import read_picture

PIXELS = photo(72, 90)
SAMPLES = PIXELS.permute(1, 2, 0).contiguous().numpy()


def profile(gamma):
    primaries = [0.64, 0.33, 1.0, 0.3, 0.6, 1.0, 0.15, 0.06, 1.0]
    options = {"whitepoint": [0.3127, 0.329, 1.0], "primaries": primaries, "gamma": gamma}
    return bytes(imagecodecs.cms_profile("rgb", **options))


def as_shown(path, mode):
    with Image.open(path) as image:
        own = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
        flags = ImageCms.Flags.NOOPTIMIZE
        srgb = ImageCms.createProfile("sRGB")
        shown = ImageCms.profileToProfile(image.convert(mode), own, srgb, 0, "RGB", flags=flags)
        return to_tensor(shown).float()


def test_premultiplied_heic_has_its_true_colours():
    heif = pytest.importorskip("pillow_heif")
    halved = np.dstack([SAMPLES // 2, np.full(SAMPLES.shape[:2], 128, np.uint8)])
    heif.from_bytes("RGBa", (90, 72), halved.tobytes()).save("a.heic", quality=-1, chroma=444)
    assert (read_picture(Path("a.heic")).channels.float() - PIXELS).abs().mean() < 2


@pytest.mark.parametrize("layout", [("-r", "16"), ("-r", "1024"), ("-t", "-w", "32", "-l", "48")])
@pytest.mark.parametrize(("coding", "flags"), [("jpeg:r:25", ["-rgb"]), ("jpeg:25", [])])
def test_jpeg_in_tiff_is_restored_as_the_jpeg_is(layout, coding, flags, cli):
    even = photo(80, 96)
    to_image(even).save("a.tif")
    to_image(even).save("a.ppm")
    subprocess.run([program("tiffcp"), "-c", coding, *layout, "a.tif", "b.tif"], check=True)
    command = [program("cjpeg"), *flags, "-quality", "25", "-outfile", "b.jpg", "a.ppm"]
    subprocess.run(command, check=True)
    assert torch.equal(*(td.restore(f"b.{kind}", filter="lowpass") for kind in ("tif", "jpg")))
    assert "JPEG in TIFF" in cli("info", "b.tif")[1]


@pytest.mark.parametrize("orientation", [1, 3, 5, 6, 8])
def test_jpeg_in_tiff_of_any_size_is_turned_upright(orientation):
    to_image(PIXELS).save("a.tif", compression="jpeg", quality=30, tiffinfo={274: orientation})
    with Image.open("a.tif") as image:
        shown = to_tensor(ImageOps.exif_transpose(image)) / 255
    assert read_picture(Path("a.tif")).coded is not None
    restored = td.restore("a.tif", filter="lowpass", strength=0)
    torch.testing.assert_close(restored, shown, atol=1e-6, rtol=0)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_float_tiff_is_turned_upright_as_data(orientation):
    image = Image.fromarray(SAMPLES[..., 0].astype(np.float32))
    image.save("a.tif", tiffinfo={274: orientation})
    image.getexif()[274] = orientation
    assert np.array_equal(read_stored(Path("a.tif")).values[0], ImageOps.exif_transpose(image))


@pytest.mark.parametrize("gamma", [1.0, 2.2])
@pytest.mark.parametrize("output", ["b.png", "b.tif", "b.jpg"])
def test_a_gray_picture_with_an_rgb_profile_keeps_its_tones(gamma, output):
    to_image(PIXELS).convert("L").save("a.jpg", quality=95, icc_profile=profile(gamma))
    td.restore("a.jpg", output, filter="lowpass", strength=0)
    assert Image.open(output).info["icc_profile"][16:20] == b"GRAY"
    assert (as_shown(output, "L") - as_shown("a.jpg", "RGB")).abs().mean() < 1


def test_linear_light_gets_the_score_that_a_viewer_sees(cli):
    dark = SAMPLES // 4 / 255
    light = np.where(dark <= 0.04045, dark / 12.92, ((dark + 0.055) / 1.055) ** 2.4)
    deep = np.rint(light * 65535).astype(np.uint16)
    tifffile.imwrite("a.tif", deep, photometric="rgb", iccprofile=profile(1.0))
    status, _, err = cli("compress", "a.tif", "-o", "b.jpg", "--score", 80, "--loss", "psnr")
    assert status == 0 and "sRGB" in err and "icc_profile" not in Image.open("b.jpg").info
    assert td.metrics.ssimulacra2(load("b.jpg"), PIXELS // 4) > 79.5


def test_a_few_bytes_that_claim_a_huge_picture_are_never_decoded(monkeypatch):
    to_image(PIXELS).save("a.ppm")
    command = [program("cjpeg"), "-arithmetic", "a.ppm"]
    data = subprocess.run(command, check=True, capture_output=True).stdout
    at = data.index(b"\xff\xc9") + 5
    Path("a.jpg").write_bytes(data[:at] + struct.pack(">HH", 15000, 15000) + data[at + 4 :])
    monkeypatch.setattr(scans, "Scans", None)
    with pytest.raises(ValueError, match="too few data"):
        td.read_jpeg("a.jpg")


@pytest.mark.parametrize("dropped", [[0], [6], [0, 6]])
def test_a_progressive_file_without_a_dc_scan_opens_as_in_libjpeg(dropped, cli):
    to_image(PIXELS).save(file := io.BytesIO(), "JPEG", quality=50, progressive=True)
    data, number, parts = file.getvalue(), 0, [b"\xff\xd8"]
    for marker, body, scan in markers.read_structure(data).segments[:-1]:
        if marker != markers.SOS or number not in dropped:
            parts += [markers.segment_bytes(marker, body), data[scan]]
        number += marker == markers.SOS
    Path("a.jpg").write_bytes(b"".join([*parts, b"\xff\xd9"]))
    ours = td.read_jpeg("a.jpg").decode() * 255
    assert (ours - load("a.jpg")).abs().mean() < 0.5
    status, _, err = cli("restore", "a.jpg", "-o", "b.png", "--filter", "lowpass")
    assert status == 0 and ("blocks' means" if 0 in dropped else "lacks scans") in err
