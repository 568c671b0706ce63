"""Files of measured data keep their values, and their axes are understood."""

import pickle
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.form import Form
from torchdeblock.data.originals import Images
from torchdeblock.io import arrays
from torchdeblock.io.arrays import read_stored


def counts(*shape, dtype=np.uint16, low=0):
    return np.random.default_rng(0).integers(low, 4096, shape).astype(dtype)


def read(data, **form):
    return Images(data, form=Form(**form)).read(0)


def test_deep_pictures_keep_their_whole_numbers():
    x = counts(20, 24)
    cv2.imwrite("a.png", x)
    tifffile.imwrite("a.tif", x)
    Path("a.pgm").write_bytes(b"P5 24 20 4095\n" + x.astype(">u2").tobytes())
    np.save("a.npy", x.astype(">u2"))
    for data in ("a.png", "a.tif", "a.pgm", "a.npy", x, torch.from_numpy(x), Image.fromarray(x)):
        pixels = read(data, value_range=(0, 4095))
        assert np.array_equal((pixels * 4095).round(), x[None])
    assert read("a.png").max() < 1 / 16 and read("a.pgm").max() > 0.99


@pytest.mark.parametrize("dtype", [np.uint16, np.int16, np.float32])
@pytest.mark.parametrize(
    ("shape", "options", "order"),
    [
        ((7, 20, 24), {}, lambda x: x[:, None]),
        ((2, 7, 20, 24), {}, lambda x: x.swapaxes(0, 1)),
        ((7, 2, 20, 24), {"ome": True, "metadata": {"axes": "ZCYX"}}, lambda x: x),
        ((5, 20, 24), {"imagej": True, "metadata": {"axes": "CYX"}}, lambda x: x),
        ((20, 24, 6), {"planarconfig": "contig"}, lambda x: np.moveaxis(x, -1, 0)),
        ((4, 20, 24), {"planarconfig": "separate", "compression": "zlib"}, lambda x: x),
    ],
)
def test_tiff_pages_are_slices_and_its_bands_channels(shape, options, order, dtype):
    x = counts(*shape, dtype=dtype, low=0 if dtype == np.uint16 else -1000)
    tifffile.imwrite("a.tif", x, photometric="minisblack", **options)
    assert np.array_equal(read_stored(Path("a.tif"), volumes=True).values, order(x))


def test_a_stack_may_be_written_page_by_page():
    x = counts(4, 20, 24)
    first, *others = map(Image.fromarray, x)
    first.save("pillow.tif", save_all=True, append_images=others)
    for page in x:
        tifffile.imwrite("appended.tif", page, append=True)
    for name in ("pillow.tif", "appended.tif"):
        assert np.array_equal(read_stored(Path(name), volumes=True).values, x[:, None])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_without_volumes_a_tiff_gives_its_first_page_and_names_the_flag(dtype):
    x = counts(5, 20, 24, dtype=dtype)
    tifffile.imwrite("a.tif", x)
    stored = read_stored(Path("a.tif"))
    assert np.array_equal(stored.values, x[:1]) and "--volumes" in stored.notes[0]


@pytest.mark.parametrize("dtype", [np.uint8, np.float32])
@pytest.mark.parametrize("extra", ["unassalpha", "unspecified"])
@pytest.mark.parametrize("pages", [(), (2,)])
def test_a_colour_tiff_stays_rgb_whatever_else_it_holds(pages, extra, dtype):
    x = counts(*pages, 20, 24, 4, dtype=dtype)
    tifffile.imwrite("a.tif", x, photometric="rgb", extrasamples=[extra])
    stored = read_stored(Path("a.tif"), volumes=True)
    assert np.array_equal(stored.values, np.moveaxis(x[..., :3], -1, -3))
    assert "left out" in stored.notes[0]


def test_arrays_beside_pictures_are_not_taken_for_data():
    Path("photos").mkdir()
    np.save("photos/labels.npy", counts(9, 9))
    assert Images("photos", form=Form()).paths == [Path("photos/labels.npy")]
    cv2.imwrite("photos/a.png", counts(9, 9))
    assert Images("photos", form=Form()).paths == [Path("photos/a.png")]


def test_nifti_is_found_in_a_folder_and_scaled_as_its_header_says():
    nibabel = pytest.importorskip("nibabel")
    x = counts(24, 20, 7, dtype=np.int16)
    image = nibabel.Nifti1Image(x, np.eye(4))
    image.header.set_slope_inter(0.5, -1000)
    Path("scans").mkdir()
    nibabel.save(image, "scans/a.nii.gz")
    pixels = read("scans", value_range=(-1000, 1048))
    assert np.array_equal(pixels * 4096, x.T[:, None])


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_npy_never_goes_through_pickle():
    np.save("objects.npy", np.array([Trap()]), allow_pickle=True)
    Path("bare.npy").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(InputError, match="pickle"):
        read("objects.npy")
    with pytest.raises(InputError):
        read("bare.npy")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("name", ["a.npy", "a.tif", "a.nii", "a.nii.gz"])
def test_a_file_that_is_cut_short_or_too_large_is_an_input_error(name, monkeypatch):
    x = counts(8, 20, 24)
    if ".nii" in name:
        nibabel = pytest.importorskip("nibabel")
        nibabel.save(nibabel.Nifti1Image(x, np.eye(4)), name)
    else:
        (np.save if name == "a.npy" else tifffile.imwrite)(name, x)
    with monkeypatch.context() as patch, pytest.raises(InputError, match="over the limit"):
        patch.setattr(arrays, "MOST_VALUES", 1000)
        read(name, volumes=True)
    content = Path(name).read_bytes()
    for length in (0, 20, 200, len(content) // 2):
        Path(name).write_bytes(content[:length])
        with pytest.raises(InputError):
            read(name, volumes=True)


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.full((9, 9), np.nan), "NaN"),
        (np.zeros((9, 9), complex), "real numbers"),
        (np.zeros(9), "shape"),
        (np.zeros((0, 9)), "shape"),
    ],
)
def test_values_of_no_use_are_named(values, words):
    np.save("a.npy", values)
    with pytest.raises(InputError, match=words):
        read("a.npy")
    with pytest.raises(UsageError, match=words):
        read([values])


def test_only_floats_that_were_8_bits_become_8_bits_again():
    levels = torch.arange(256, dtype=torch.uint8).reshape(1, 16, 16)
    assert torch.equal(read(levels / 255), levels)
    phantom = (levels // 128) * 0.2
    for floats in (levels / 256, phantom):
        assert torch.equal(read(floats), floats)
    assert read(levels / 255, value_range=(0, 1)).is_floating_point()
