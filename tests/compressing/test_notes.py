"""What ``compress`` says of a file that is about to be published."""

from pathlib import Path

import pytest
from PIL import Image
from PIL.ExifTags import GPS, IFD
from support import load, photo, to_image

import torchdeblock as td


def notes(cli, source, *flags):
    status, _, err = cli("compress", source, "-o", "b.jpg", "--overwrite", "--loss", "psnr", *flags)
    assert status == 0, err
    return err


def test_a_gps_position_that_is_kept_is_named(cli):
    tags = Image.Exif()
    tags[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N", GPS.GPSLatitude: (52.0, 31.0, 0.0)}
    to_image(photo()).save("a.png", exif=tags)
    to_image(photo()).save("a.jpg", exif=tags, quality=20)
    for source in ("a.png", "a.jpg"):
        assert "GPS position" in notes(cli, source, "--bpp", 2)
        assert "GPS" not in notes(cli, source, "--bpp", 2, "--no-metadata")


@pytest.mark.parametrize(("length", "said"), [(100, False), (500, True)])
def test_metadata_over_a_tenth_of_the_file_are_named(length, said, cli):
    tags = Image.Exif()
    tags[270] = "x" * length
    to_image(photo()).save("a.png", exif=tags)
    assert ("on metadata" in notes(cli, "a.png", "--max-bytes", 3000)) == said


@pytest.mark.parametrize("source", ["a.webp", "a.avif"])
def test_a_smaller_format_that_grows_is_named(source, cli):
    to_image(photo()).save(source, quality=60)
    size = Path(source).stat().st_size
    assert "grows" in notes(cli, source, "--max-bytes", 2 * size)
    assert "grows" not in notes(cli, source, "--max-bytes", size)


def test_a_score_with_a_ceiling(cli):
    to_image(photo()).save("a.png")
    notes(cli, "a.png", "--score", 70)
    free = Path("b.jpg").read_bytes()
    assert not notes(cli, "a.png", "--score", 70, "--max-bytes", len(free)).count("cannot")
    assert Path("b.jpg").read_bytes() == free
    assert "cannot reach" in notes(cli, "a.png", "--score", 70, "--max-bytes", len(free) // 2)
    assert 0.95 < Path("b.jpg").stat().st_size / (len(free) // 2) <= 1
    assert td.metrics.ssimulacra2(load("b.jpg"), photo()) < 70
