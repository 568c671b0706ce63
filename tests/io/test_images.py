from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from PIL import Image, ImageOps
from support import photo, psnr, to_image, to_tensor

from torchdeblock.data import originals as dataset
from torchdeblock.io.image_writer import write_picture
from torchdeblock.io.images import read_picture, read_pixels
from torchdeblock.io.picture import Picture


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "PA", "RGB", "RGBA", "CMYK"])
def test_every_mode_reads_as_gray_or_rgb(mode):
    image = to_image(photo()).convert(mode.replace("PA", "P")).convert(mode)
    image.save("a.tif")
    expected = to_tensor(image.convert("L" if mode in ("1", "L", "LA") else "RGB"))
    assert psnr(read_pixels(Path("a.tif")), expected) > 50
    assert (read_picture(Path("a.tif")).alpha is not None) == mode.endswith("A")


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_bits_are_kept(suffix, channels):
    samples = np.random.default_rng(0).integers(65536, size=(9, 11, channels), dtype=np.uint16)
    cv2.imwrite(
        f"a{suffix}", samples[..., ::-1], [cv2.IMWRITE_TIFF_COMPRESSION, 1] * (suffix == ".tif")
    )
    found = read_picture(Path(f"a{suffix}")).channels.permute(1, 2, 0) * 65535
    assert np.array_equal(found.round(), samples)


def test_opencv_reads_our_sixteen_bit_png():
    planes = torch.rand(4, 70, 11)
    write_picture(Picture(planes[:3], planes[3:]), Path("a.png"), "png16")
    found = cv2.imread("a.png", cv2.IMREAD_UNCHANGED)[..., [2, 1, 0, 3]]
    assert np.array_equal(found, (planes * 65535).round().permute(1, 2, 0))


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_orientation_is_applied_as_pillow_does(orientation, suffix):
    exif, image = Image.Exif(), to_image(photo(8, 12))
    exif[0x0112] = orientation
    image.save(f"a{suffix}", exif=exif)
    image.info["exif"] = exif.tobytes()
    assert torch.equal(read_pixels(Path(f"a{suffix}")), to_tensor(ImageOps.exif_transpose(image)))


def test_a_large_folder_is_not_held_in_memory(monkeypatch):
    monkeypatch.setattr(dataset, "CACHE_BYTES", 3 * photo().numel())
    images = dataset.Images([photo()] * 20)
    assert sum(1 for _ in images) == 20 and len(images._cache) == 3
