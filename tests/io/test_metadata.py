"""What exiftool finds in an input, it finds in the output, or a note names it."""

import io
import json
import struct
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms, PngImagePlugin
from support import data, libjpeg, load, photo, program, psnr, save_jpeg, to_image, to_tensor

from torchdeblock.compressing.config import CompressOptions
from torchdeblock.compressing.source import read_source
from torchdeblock.io.image_writer import write_picture
from torchdeblock.io.images import read_picture

KINDS = {"jpg": "jpeg", "png": "png", "tif": "tiff", "webp": "webp"}
SRGB = ImageCms.createProfile("sRGB")
TAGS = {
    "EXIF:Artist": "Ada",
    "EXIF:DateTimeOriginal": "2020:01:02 03:04:05",
    "EXIF:GPSAltitude": "12 m",
    "XMP:Title": "Café <&> 漢",
    "IPTC:CopyrightNotice": "Mine",
}


def exiftool(*arguments):
    command = [program("exiftool"), *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True).stdout


def tags(*paths):
    return json.loads(exiftool("-j", "-G", "-a", "-api", "validate", *paths))


def faults(found):
    """exiftool's warnings, but for those about which tags a camera would have written."""
    lines = [text for name, text in found.items() if "Warning" in name or "Error" in name]
    return [line for line in lines if "Missing required" not in line and "0x9101" not in line]


def convert(source, suffixes=KINDS):
    """Write every format; returns each one's tags and notes."""
    picture = read_picture(Path(source)).turned_upright()
    notes = [write_picture(picture, Path(f"out.{suffix}"), KINDS[suffix]) for suffix in suffixes]
    found = tags(*(f"out.{suffix}" for suffix in suffixes))
    return dict(zip(suffixes, zip(found, map("; ".join, notes), strict=True), strict=True))


def with_segment(path, marker, body):
    file = Path(path).read_bytes()
    Path(path).write_bytes(
        file[:20] + struct.pack(">BBH", 255, marker, len(body) + 2) + body + file[20:]
    )


@pytest.mark.parametrize(("source", "order"), list(zip(KINDS, ["MM", "II"] * 2, strict=True)))
def test_tags_go_from_every_format_to_every_format(source, order):
    to_image(photo(24, 40)).save(f"in.{source}")
    given = {name: text for name, text in TAGS.items() if source != "webp" or "IPTC" not in name}
    turn = ["-EXIF:Orientation#=6", "-XMP:Orientation#=6", f"-ExifByteOrder={order}"]
    exiftool(*(f"-{name}={text}" for name, text in given.items()), *turn, f"in.{source}")
    for suffix, (found, note) in convert(f"in.{source}").items():
        lacking = {name for name, text in given.items() if found.get(name) != text}
        no_place = suffix == "webp" and source != "webp"
        assert lacking == ({"IPTC:CopyrightNotice"} if no_place else set()), suffix
        assert "IPTC" in note if no_place else not note
        assert found["EXIF:Orientation"] == found["XMP:Orientation"] == "Horizontal (normal)"
        assert found["Composite:ImageSize"] == "24x40" and not faults(found), suffix


def test_comments_and_texts_reach_every_format():
    save_jpeg("in.jpg", photo(), comment="für dich".encode())
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("parameters", "a café")
    chunks.add_itxt("Title", "漢 <&>", zip=True)
    to_image(photo()).save("in.png", pnginfo=chunks)
    for source, texts in (("in.jpg", ["für dich"]), ("in.png", ["a café", "漢 <&>"])):
        assert not any(note for _, note in convert(source).values())
        for suffix in KINDS:
            shown = exiftool("-a", "-b", "-*Comment", "-Parameters", "-Title", f"out.{suffix}")
            assert all(text in shown.decode() for text in texts), suffix
    assert Image.open("out.png").text == {"parameters": "a café", "Title": "漢 <&>"}


@pytest.mark.parametrize("source", ["jpg", "png"])
def test_xmp_too_long_for_one_segment(source):
    to_image(photo()).save(f"in.{source}")
    Path("long").write_text("0123456789" * 15_000)
    exiftool("-XMP:Description<=long", "-XMP:Rating=4", f"in.{source}")
    for found, note in convert(f"in.{source}").values():
        assert found["XMP:Description"] == "0123456789" * 15_000 and found["XMP:Rating"] == 4
        assert not note and not faults(found)
    assert b"4" in Image.open("out.jpg").info["xmp"].split(b"Rating")[1]


def canon_block(thumbnail):
    """EXIF with a note whose offsets count from the block's start, and with a thumbnail."""

    def directory(*rows, following=0):
        table = b"".join(struct.pack("<HHII", *row) for row in rows)
        return struct.pack("<H", len(rows)) + table + struct.pack("<I", following)

    parts = {
        0: b"II*\0\x08\0\0\0",
        8: directory((0x10F, 2, 6, 100), (0x112, 3, 1, 6), (0x8769, 4, 1, 200), following=400),
        100: b"Canon\0",
        200: directory((0x927C, 7, 30, 300), (0xA002, 4, 1, 112), (0xA003, 4, 1, 96)),
        300: directory((0x95, 2, 12, 318)) + b"EF 50mm f/2\0",
        400: directory((0x103, 3, 1, 6), (0x201, 4, 1, 500), (0x202, 4, 1, len(thumbnail))),
        500: thumbnail,
    }
    block = b""
    for offset, part in parts.items():
        block = block.ljust(offset, b"\0") + part
    return b"Exif\0\0" + block


def test_a_makers_note_and_the_thumbnail_survive_turning():
    thumbnail = save_jpeg("small.jpg", photo(24, 40), 90).read_bytes()
    save_jpeg("in.jpg", photo(), exif=canon_block(thumbnail), dpi=(300, 150))
    for suffix, (found, note) in convert("in.jpg").items():
        assert found["MakerNotes:LensModel"] == "EF 50mm f/2" and not note
        assert found["EXIF:ExifImageWidth"] == 96 and not faults(found), suffix
    turned = load(io.BytesIO(exiftool("-b", "-ThumbnailImage", "out.jpg")))
    assert psnr(turned, load("small.jpg").rot90(-1, (1, 2))) > 30
    Path("out.tif").rename("in.tif")
    for found, _ in convert("in.tif").values():
        assert found["MakerNotes:LensModel"] == "EF 50mm f/2"


def test_fuzzed_exif_never_costs_the_picture():
    block, rng = canon_block(save_jpeg("a.jpg", photo(8, 8)).read_bytes()), np.random.default_rng(0)
    places = [6 + start + n for start in (0, 200, 400) for n in range(50)]
    for _ in range(60):
        mutant = bytearray(block)
        for place in rng.choice(places, 3):
            mutant[place] = rng.choice([0, 1, 5, 16, 255, rng.integers(256)])
        save_jpeg("a.jpg", photo(8, 8), exif=bytes(mutant), dpi=(99, 99))
        picture = read_picture(Path("a.jpg")).turned_upright()
        for kind in ("tiff", "webp"):
            write_picture(picture, Path("out"), kind)
            assert torch.equal(read_picture(Path("out")).channels, picture.channels)


def shown(path):
    """The colours in a viewer that knows profiles."""
    image = Image.open(path)
    if icc := image.info.get("icc_profile"):
        image = ImageCms.profileToProfile(image, io.BytesIO(icc), SRGB, outputMode="RGB")
    return to_tensor(image.convert("RGB"))


def srgb(light):
    light = light.clamp(0, 1)
    return torch.where(light < 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def png_with(pixels, kind, body):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"zzZz", body)
    to_image(pixels).save("in.png", pnginfo=chunks)
    # Pillow writes only the chunks that it knows, and private ones.
    Path("in.png").write_bytes(Path("in.png").read_bytes().replace(b"zzZz", kind))


# Linear Display P3 to linear sRGB, from CSS Color 4's matrices.
P3 = torch.tensor([[1.2249, -0.2249, 0], [-0.0421, 1.0421, 0], [-0.0196, -0.0786, 1.0983]])


@pytest.mark.parametrize(
    ("kind", "body", "colour"),
    [(b"gAMA", (100_000).to_bytes(4), colour) for colour in (True, False)]
    + [(b"cICP", bytes([12, 8, 0, 1]), True)],
)
def test_colours_stay_where_only_png_has_a_chunk_for_them(cli, kind, body, colour):
    x = photo(colour=colour)
    png_with(x, kind, body)
    light = (x / 255).expand(3, -1, -1)
    expected = srgb(torch.einsum("ij,jhw->ihw", P3, light) if kind == b"cICP" else light)
    convert("in.png")
    assert kind + body in Path("out.png").read_bytes()
    assert psnr(shown("out.tif"), expected) > 48 and psnr(shown("out.webp"), expected) > 48
    for number, flags in enumerate([[], ["--no-metadata"]]):
        assert cli("compress", "in.png", "-o", f"{number}.jpg", "--quality", 95, *flags)[0] == 0
    assert all(psnr(shown(name), expected) > 32 for name in ("out.jpg", "0.jpg", "1.jpg"))


def test_srgb_needs_no_profile_and_hdr_keeps_its_code_points():
    for kind, body in ((b"gAMA", (45455).to_bytes(4)), (b"cICP", bytes([1, 13, 0, 1]))):
        png_with(photo(), kind, body)
        assert read_source(Path("in.png"), CompressOptions(quality=90)).metadata.icc is None
    png_with(photo(), b"cICP", bytes([9, 16, 0, 1]))
    assert "2084" in convert("in.png")["png"][0]["PNG:TransferCharacteristics"]
    icc = Image.open("out.jpg").info["icc_profile"]
    offset, size = struct.unpack_from(">II", icc, icc.index(b"cicp") + 4)
    assert icc[offset : offset + size] == b"cicp" + bytes([0, 0, 0, 0, 9, 16, 0, 1])
    png_with(photo(), b"cICP", bytes([99, 99, 0, 1]))
    assert "colours change" in convert("in.png", ["jpg"])["jpg"][1]


@pytest.mark.parametrize("command", [["restore"], ["compress", "--quality", 60]])
def test_the_stored_cases(cli, command):
    status, _, err = cli(*command, data("cases/metadata"), "-o", "out")
    notes = {Path(line.split(": ")[0]).stem: line for line in err.splitlines() if "note" in line}
    assert status == 0 and "gain map" in notes["gainmap"] and "video" in notes["motion"]
    found = {Path(file["SourceFile"]).stem: file for file in tags("out")}
    assert found["tags"]["XMP:Rights"] == found["tags"]["IPTC:CopyrightNotice"] == "CC0 test"
    assert "18-55mm" in found["canon6"]["MakerNotes:LensModel"]
    assert "a prompt" in str(found["text"].values())
    assert "XMP:MotionPhoto" not in found["motion"] and "XMP:Version" not in found["gainmap"]


def test_what_no_output_gets_is_named():
    save_jpeg("in.jpg", photo())
    with_segment("in.jpg", 0xEB, b"JP\0\1 a manifest")
    with_segment("in.jpg", 0xE5, b"a maker's own")
    Path("in.jpg").write_bytes(Path("in.jpg").read_bytes() + b"a trailer")
    (note,) = read_source(Path("in.jpg"), CompressOptions(quality=90)).notes
    assert all(word in note for word in ("content credentials", "APP5", "9 bytes after"))


def test_descriptions_do_not_crowd_the_picture_out_of_a_budget(cli):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_text("workflow", "x" * 9000)
    to_image(libjpeg(photo(), 90)).save("in.png", pnginfo=chunks)
    status, _, err = cli("compress", "in.png", "-o", "a.jpg", "--max-bytes", 3000)
    assert status == 0 and "texts" in err and "budget" in err
    assert cli("compress", "in.png", "-o", "b.jpg", "--max-bytes", 20_000)[0] == 0
    assert Image.open("b.jpg").info["comment"] == b"workflow: " + b"x" * 9000
