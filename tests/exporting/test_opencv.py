import runpy

import cv2
import pytest
import torch
from support import ROOT, photo, photo_folder

import torchdeblock as td

EXAMPLE = ROOT / "examples" / "bilateral_in_opencv.py"


def as_bgr(pixels):
    return pixels.flip(0).movedim(0, -1).contiguous().numpy()


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_the_example_comes_near_our_bilateral(quality):
    original, layer = photo(255, 321), td.create("bilateral", quality=quality)
    decoded, values = td.JPEG(quality)(original), layer.describe()
    sigmas = [(values[f"sigma_space/{p}"], values[f"sigma_range/{p}"]) for p in ("luma", "chroma")]
    with torch.no_grad():
        ours = as_bgr(layer(decoded))
    example = runpy.run_path(str(EXAMPLE))["deblock"](as_bgr(decoded), *sigmas)
    on_bgr = cv2.bilateralFilter(as_bgr(decoded), 9, *sigmas[0][::-1])
    ours, example, on_bgr = (cv2.PSNR(as_bgr(original), y) for y in (ours, example, on_bgr))
    assert example > ours - 0.05 > on_bgr


def test_the_table_of_a_tuned_bilateral_points_to_it():
    photos = photo_folder("photos", count=2)
    result = td.tune("bilateral", data=photos, steps=1, quality=10, ranges=False)
    assert str(EXAMPLE.relative_to(ROOT).as_posix()) in repr(result)
