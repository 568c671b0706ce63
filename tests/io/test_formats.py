"""Every depth, layout and compression gives the picture."""

import subprocess
import sys
from pathlib import Path

import cv2
import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, PngImagePlugin
from support import data, ffmpeg, load, one_error_line, photo, program, psnr, to_image, to_tensor

from torchdeblock.core.errors import InputError
from torchdeblock.io.image_writer import write_picture
from torchdeblock.io.images import read_picture, read_pixels
from torchdeblock.io.metadata import upright
from torchdeblock.io.picture import Picture

NOISE = np.random.default_rng(0).integers(65536, size=(19, 21, 5), dtype=np.uint16)


def samples(path, peak=65535):
    picture = read_picture(Path(path)).turned_upright()
    planes = torch.cat([p for p in (picture.channels, picture.alpha) if p is not None])
    scaled = planes.double() * peak if planes.is_floating_point() else planes.double()
    return scaled.round().permute(1, 2, 0).numpy()


def run(name, *arguments):
    return subprocess.run([program(name), *map(str, arguments)], check=True, capture_output=True)


@pytest.mark.parametrize(
    "name", ["planar16.tif", "mask16.tif", "lzw16.tif", "turned16.tif", "rgb16.ppm"]
)
def test_stored_deep_colour_files_are_restored_in_sixteen_bits(cli, name):
    source = data(f"cases/images/{name}")
    assert cli("restore", source, "-o", "a.png")[0] == cli("info", source)[0] == 0
    found = cv2.imread("a.png", cv2.IMREAD_UNCHANGED)
    assert found.dtype == np.uint16 and found.shape[-1] == 3
    expected = upright(load(data("cases/images/rgb.png")), 6 if "turned" in name else 1)
    assert psnr(to_tensor(found[..., ::-1] / 65535).float(), expected) > 45


@pytest.mark.parametrize("name", ["gray12.tif", "float102.tif", "white16.tif"])
def test_stored_gray_files_show_the_picture(name):
    found = read_pixels(data(f"cases/images/{name}"))
    gray = load(data("cases/images/rgb.png")).float().mean(0, keepdim=True) / 255
    assert psnr(found, (gray * (1.02 if "102" in name else 1)).clamp(max=1)) > 50


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize(
    "flags",
    ["-c lzw:2", "-c zip -B", "-c packbits -8", "-c zstd", "-c lzma", "-f lsb2msb"],
)
@pytest.mark.parametrize("planar", [False, True])
def test_what_libtiff_writes_is_read_exactly(bits, flags, planar):
    rgb = NOISE[..., :3].astype(f"uint{bits}")
    layout = {"planarconfig": "separate"} if planar else {}
    tifffile.imwrite(
        "a.tif", np.moveaxis(rgb, -1, 0) if planar else rgb, photometric="rgb", **layout
    )
    run("tiffcp", *flags.split(), *[] if planar else ["-t", "-w16", "-l16"], "a.tif", "b.tif")
    assert np.array_equal(samples("b.tif"), rgb)


@pytest.mark.parametrize("orientation", [3, 6, 7])
@pytest.mark.parametrize("flags", ["-c jpeg -r 16", "-c jpeg:r -r 16", "-c g4", "-c lzw"])
def test_tiffs_are_turned_once_whoever_decodes_them(flags, orientation):
    to_image(photo(32, 48)).convert("1" if "g4" in flags else "RGB").save("a.tif")
    run("tiffcp", *flags.split(), "a.tif", "b.tif")
    stored = read_pixels(Path("b.tif"))
    assert (
        psnr(stored, to_tensor(Image.open("a.tif").convert("L" if "g4" in flags else "RGB"))) > 28
    )
    run("tiffset", "-s", 274, orientation, "b.tif")
    assert torch.equal(read_pixels(Path("b.tif")), upright(stored, orientation))


@pytest.mark.parametrize("bits", [2, 4, 6, 10, 12, 14, 16])
@pytest.mark.parametrize("white_is_zero", [False, True])
def test_gray_of_every_depth(bits, white_is_zero):
    gray, peak = NOISE[:, :16, 0] >> 16 - bits, 2**bits - 1
    packed = np.packbits((gray[..., None] >> np.arange(bits)[::-1] & 1).reshape(19, -1), axis=1)
    space = "miniswhite" if white_is_zero else "minisblack"
    tifffile.imwrite("a.tif", packed, photometric=space, byteorder=">")
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(16)
        file.pages.first.tags["BitsPerSample"].overwrite(bits)
    expected = (peak - gray if white_is_zero else gray) / peak
    assert np.abs(read_pixels(Path("a.tif"))[0].numpy() - 255 * expected).max() <= 0.501


@pytest.mark.parametrize(
    ("dtype", "low", "high", "word"),
    [
        *[(kind, 0, 1, None) for kind in ("float16", "float32", "float64")],
        ("float32", 0, 255, "255 is taken"),
        ("float32", 0, 65535, "65535 is taken"),
        ("int32", 0, 65535, "65535 is taken"),
        ("uint32", 0, 2**32 - 1, "is taken"),
        ("int16", 0, 32767, None),
        ("int16", -32768, 32767, None),
        ("int8", -128, 127, None),
    ],
)
def test_other_kinds_of_number(dtype, low, high, word):
    values = photo().permute(1, 2, 0).numpy() / 255 * (high - low) + low
    tifffile.imwrite(
        "a.tif", (values if "float" in dtype else values.round()).astype(dtype), photometric="rgb"
    )
    assert torch.equal(read_pixels(Path("a.tif")), photo())
    notes = read_picture(Path("a.tif")).notes
    assert word in notes[0] if word else not notes


@pytest.mark.parametrize("stray", [1.02, -0.1, 40, np.inf, np.nan])
def test_a_few_floats_out_of_range_do_not_darken_the_picture(stray, cli):
    values = photo(colour=False)[0].numpy() / np.float32(255)
    values[0, :3] = stray
    tifffile.imwrite("a.tif", values)
    assert torch.equal(read_pixels(Path("a.tif"))[:, 1:], photo(colour=False)[:, 1:])
    assert ("clipped" in cli("restore", "a.tif", "-o", "a.png")[2]) == np.isfinite(stray)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("space", "colours"), [("minisblack", 1), ("rgb", 3), ("separated", 4)])
def test_an_extra_sample_is_alpha_only_if_the_file_says_so(dtype, space, colours):
    stored, peak = NOISE[..., : colours + 1].astype(dtype), np.iinfo(dtype).max
    options = {"photometric": space, "planarconfig": "contig"}
    tifffile.imwrite("a.tif", stored, extrasamples=["unspecified"], **options)
    assert np.array_equal(samples("a.tif"), stored[..., :-1])
    assert "1 extra channel" in read_picture(Path("a.tif")).notes[0]
    tifffile.imwrite("a.tif", stored, extrasamples=["unassalpha"], **options)
    assert np.array_equal(samples("a.tif"), stored)
    stored[..., -1] |= peak // 2 + 1
    multiplied = stored.copy()
    multiplied[..., :-1] = np.rint(stored[..., :-1] * (stored[..., -1:] / peak))
    tifffile.imwrite("a.tif", multiplied, extrasamples=["assocalpha"], **options)
    assert np.abs(samples("a.tif") - stored).max() <= 1


def test_palettes_lab_and_further_pages():
    palette, indices = NOISE.ravel()[:768].reshape(3, 256), NOISE[..., 0].astype(np.uint8)
    tifffile.imwrite("a.tif", indices, photometric="palette", colormap=palette)
    assert np.array_equal(samples("a.tif"), palette.T[indices])
    spaces = ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB")
    ImageCms.profileToProfile(to_image(photo()), *spaces, outputMode="LAB").save("lab.tif")
    assert psnr(read_pixels(Path("lab.tif")), photo()) > 40
    assert read_picture(Path("lab.tif")).metadata.icc is None
    for thumbnail in (0, 1):
        with tifffile.TiffWriter("a.tif") as file:
            file.write(indices)
            file.write(indices[::2, ::2], subfiletype=thumbnail)
        assert bool(read_picture(Path("a.tif")).notes) != thumbnail


@pytest.mark.parametrize("deep", [False, True])
@pytest.mark.parametrize(("colours", "alpha"), [(1, 0), (1, 1), (3, 0), (3, 1), (4, 0), (4, 1)])
def test_libtiff_reads_our_tiff_without_complaint(deep, colours, alpha):
    planes = torch.rand(colours + alpha, 600, 701)
    picture = Picture(planes[:colours], planes[colours:] if alpha else None)
    write_picture(picture, Path("a.tif"), "tiff", deep=deep)
    assert run("tiffcp", "a.tif", "b.tif").stderr == b""
    expected = (planes * (65535 if deep else 255)).round().permute(1, 2, 0).squeeze()
    assert np.array_equal(tifffile.imread("b.tif"), expected)


@pytest.mark.parametrize("peak", [1, 100, 255, 256, 1023, 65535])
@pytest.mark.parametrize("kind", ["P2", "P3", "P5", "P6"])
def test_netpbm_of_every_depth(kind, peak):
    values = NOISE[..., : 3 if kind in ("P3", "P6") else 1].astype(int) % (peak + 1)
    body = values.astype(">u2" if peak > 255 else "u1").tobytes()
    if kind in ("P2", "P3"):
        body = " ".join(map(str, values.ravel())).encode() + b"\n"
    Path("a.pnm").write_bytes(f"{kind}\n# made by 1 test\n21 19\n{peak}\n".encode() + body)
    expected = values if peak > 255 else values * 255 / peak
    assert np.abs(samples("a.pnm", peak) - expected).max() <= 0.501


@pytest.mark.parametrize(
    ("name", "layout"),
    [
        *[("a.png", layout) for layout in ("gray16le", "ya16le", "rgb48le", "rgba64le")],
        *[(name, "rgba64le") for name in ("a.pam", "a.tif")],
        *[(name, "rgb48le") for name in ("a.ppm", "a.tif")],
        ("a.pgm", "gray16le"),
    ],
)
def test_what_ffmpeg_writes_keeps_its_sixteen_bits(name, layout):
    values = NOISE[..., : {"gray16le": 1, "ya16le": 2, "rgb48le": 3, "rgba64le": 4}[layout]]
    Path("raw").write_bytes(values.astype("<u2").tobytes())
    ffmpeg("-f", "rawvideo", "-pix_fmt", layout, "-s", "21x19", "-i", "raw", name)
    assert np.array_equal(samples(name), values)


@pytest.mark.parametrize("bits", [10, 12])
@pytest.mark.parametrize("encode", [imagecodecs.jpeg2k_encode, imagecodecs.avif_encode])
def test_deep_jpeg_2000_and_avif(encode, bits):
    values = NOISE[..., :3] >> 16 - bits
    lossless = {"level": 100, "speed": 10} if encode is imagecodecs.avif_encode else {}
    Path("a").write_bytes(encode(values, bitspersample=bits, **lossless))
    assert np.abs(samples("a", 2**bits - 1) - values).max() <= 2


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
@pytest.mark.parametrize("channels", [1, 3])
def test_lossless_jpeg_of_every_depth(cli, bits, channels):
    values = (NOISE[..., :channels] >> 16 - bits).astype(np.uint8 if bits == 8 else np.uint16)
    space = {"colorspace": "RGB", "outcolorspace": "RGB"} if channels == 3 else {}
    file = imagecodecs.jpeg8_encode(values, lossless=True, bitspersample=bits, **space)
    Path("a.jpg").write_bytes(file)
    assert "lossless" in cli("restore", "a.jpg", "-o", "a.png")[2]
    assert np.array_equal(samples("a.png", 2**bits - 1), values)
    assert f"lossless JPEG, {bits} bits" in cli("info", "a.jpg")[1]
    Path("cut.jpg").write_bytes(file[:-50])
    one_error_line(cli("info", "cut.jpg"), "truncated", status=1)


def test_originals_may_be_jpegs_that_pillow_refuses():
    folder = data("jpegs/jpegsuite/extended_huffman")
    twin = load(folder / "32x32x8_grayscale.jpg")
    for name in ("x12_grayscale", "x8_dnl"):
        assert psnr(read_pixels(folder / f"32x32{name}.jpg"), twin) > 45


@pytest.mark.parametrize("orientation", [1, 6])
def test_heic_is_read_upright_or_the_extra_is_named(cli, monkeypatch, orientation):
    pillow_heif = pytest.importorskip("pillow_heif")
    exif = Image.Exif()
    exif.update({0x0112: orientation, 0x010F: "Maker"})
    Path("in").mkdir()
    pillow_heif.from_pillow(to_image(photo())).save("in/a.heic", quality=90, exif=exif.tobytes())
    assert cli("restore", "in", "-o", "out")[0] == 0
    assert psnr(read_pixels(Path("out/a.png")), upright(photo(), orientation)) > 35
    assert Image.open("out/a.png").getexif()[0x010F] == "Maker"
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    one_error_line(cli("restore", "in", "-o", "other"), "pip install", status=1)


def test_long_text_in_a_png_is_no_damage():
    chunks = PngImagePlugin.PngInfo()
    chunks.add_itxt("XML:com.adobe.xmp", "x" * 3_000_000, zip=True)
    to_image(photo()).save("a.png", pnginfo=chunks)
    picture = read_picture(Path("a.png"))
    assert torch.equal(picture.channels, photo()) and len(picture.metadata.xmp) == 3_000_000


def test_of_an_animation_the_first_frame_is_read_with_a_note():
    first, second = (to_image(photo(colour=False) // n) for n in (1, 2))
    for name in ("a.gif", "a.png", "a.webp"):
        first.save(name, save_all=True, append_images=[second], lossless=True)
        picture = read_picture(Path(name))
        assert torch.equal(picture.channels[:1], to_tensor(first)) and "first" in picture.notes[0]


def test_pillows_warning_on_a_damaged_tag_reaches_a_program_but_not_the_console():
    Image.new("1", (32, 32)).save("a.tif", compression="group4", description="some words")
    file = bytearray(Path("a.tif").read_bytes())
    file[file.index(b"\x0e\x01\x02\x00") + 6] = 1  # The description's length.
    Path("a.tif").write_bytes(file)
    with pytest.warns(UserWarning):
        assert read_pixels(Path("a.tif")).shape == (1, 32, 32)
    command = [sys.executable, "-m", "torchdeblock", "info", "a.tif"]
    assert subprocess.run(command, check=True, capture_output=True).stderr == b""


@pytest.mark.filterwarnings("ignore:::PIL.TiffImagePlugin")
@pytest.mark.parametrize("suffix", [".png", ".tif", ".ppm", ".webp", ".jp2"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_damaged_files_are_read_or_refused_in_one_line(suffix, dtype, capfd):
    values = NOISE[..., :3].astype(np.uint8 if suffix == ".webp" else dtype)
    write = {".jp2": imagecodecs.jpeg2k_encode}.get(suffix)
    file = write(values) if write else cv2.imencode(suffix, values)[1].tobytes()
    path, rng = Path(f"a{suffix}"), np.random.default_rng(0)
    for cut in range(4, len(file) - 200, len(file) // 9):
        path.write_bytes(file[:cut])
        with pytest.raises(InputError):
            read_picture(path)
    for _ in range(100):
        mutant = bytearray(file)
        mutant[rng.integers(-150, 60)] = rng.integers(256)
        path.write_bytes(mutant)
        try:
            assert len(read_picture(path, 1).turned_upright().channels) in (1, 3, 4)
        except InputError as error:
            assert "\n" not in str(error)
    assert capfd.readouterr().err == ""
