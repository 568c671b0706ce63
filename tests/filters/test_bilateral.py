"""The bilateral filter's forms: volumes, a σ for each axis, image or pixel, and any units."""

import cv2
import numpy as np
import pytest
import scipy.ndimage
import torch

import torchdeblock as td
from torchdeblock.functional import bilateral
from torchdeblock.layer import path

ONE = torch.ones(())


def volume_layer(**options):
    return td.Bilateral(sigma_space=(1, 2, 1.5), sigma_range=40, radius=2, dims=3, **options)


@pytest.mark.parametrize("size", [(6, 7, 9), (1, 2, 3), (2, 1, 1)])
def test_a_volume_with_a_wide_range_gets_scipys_gaussian(size):
    x, sigmas, radii = torch.rand(size), (0.7, 2, 1.2), (2, 3, 1)
    expected = scipy.ndimage.gaussian_filter(x.numpy(), sigmas, mode="mirror", radius=radii)
    np.testing.assert_allclose(bilateral(x, sigmas, 1e4, radii, dims=3), expected, atol=5e-5)


def test_a_volume_is_simpleitks_away_from_the_border():
    itk = pytest.importorskip("SimpleITK")
    x, spacing = torch.rand(12, 16, 18) * 100, (2.0, 1.0, 1.0)
    image = itk.GetImageFromArray(x.numpy())
    image.SetSpacing(spacing[::-1])
    # Its σ is in millimetres, its window reaches 2.5 σ, and it samples the range's Gaussian.
    expected = itk.GetArrayFromImage(itk.Bilateral(image, 1.2, 30, 100_000))
    found = bilateral(x, [1.2 / each for each in spacing], 30, (2, 3, 3), dims=3)
    np.testing.assert_allclose(found[2:-2, 3:-3, 3:-3], expected[2:-2, 3:-3, 3:-3], atol=0.01)


def test_a_guide_of_one_changing_channel_is_opencvs_colour_filter():
    # OpenCV adds up the channels' differences, which is our distance if only one of them differs.
    x = torch.rand(1, 20, 40) * torch.tensor([0.0, 100, 0])[:, None, None]
    expected = cv2.bilateralFilter(x.movedim(0, -1).contiguous().numpy(), 13, 25, 1.2)
    np.testing.assert_allclose(
        bilateral(x, 1.2, 25, 6, guide=x).movedim(0, -1), expected, atol=0.02
    )


@pytest.mark.parametrize("kernels", ["0", "1"])
@pytest.mark.parametrize("unit", [1e-25, 1e-9, 1e25])
def test_the_units_of_the_data_do_not_matter(unit, kernels, monkeypatch):
    def in_units(unit):
        x, space, range_ = (v.requires_grad_() for v in (base * unit, ONE * 1.5, ONE * 0.2 * unit))
        result = bilateral(x, space, range_, 2)
        by_x, by_space, by_range = torch.autograd.grad(result, (x, space, range_), base)
        return result / unit, by_x, by_space / unit, by_range

    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", kernels)
    base = torch.rand(9, 11)
    torch.testing.assert_close(in_units(unit), in_units(1), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("kernels", ["0", "1"])
@pytest.mark.parametrize("guided", [False, True])
def test_a_sigma_of_zero_is_the_identity_with_finite_gradients(guided, kernels, monkeypatch):
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", kernels)
    x, sigma = (torch.randint(3, (1, 6, 7)) * 255.0).requires_grad_(), (ONE * 0).requires_grad_()
    result = bilateral(x, 2, sigma, 2, guide=x if guided else None)
    assert torch.equal(result, x)
    assert all(g.isfinite().all() for g in torch.autograd.grad(result.square().sum(), (x, sigma)))


def test_a_huge_value_that_marks_missing_data_does_not_leak():
    x = torch.rand(9, 9)
    marked, moderate = x.clone(), x.clone()
    marked[4, 4], moderate[4, 4] = -3e38, -100
    torch.testing.assert_close(bilateral(marked, 2, 0.1)[:4], bilateral(moderate, 2, 0.1)[:4])


def test_the_definitions_gradients_pass_gradcheck():
    shapes = [(2, 2, 3, 3), (2, 2, 3, 3), (), (2, 3, 3), (2, 3, 3)]
    inputs = [(torch.rand(s, dtype=torch.float64) + 0.5).requires_grad_() for s in shapes]

    def filtered(x, guide, deep, down, range_):
        return bilateral(x, (deep, down, 1), range_, 1, guide=guide, dims=3)

    assert torch.autograd.gradcheck(filtered, inputs, fast_mode=True)


def test_each_pixel_of_a_map_gets_the_filter_of_its_own_sigma():
    x, wide = torch.rand(2, 3, 9, 11), torch.rand(2, 1, 9, 11) < 0.5
    mixed = bilateral(x, (wide + 1.0, 1), wide * 0.2 + 0.1, 2)
    expected = bilateral(x, (2, 1), 0.3, 2).where(wide, bilateral(x, 1, 0.1, 2))
    torch.testing.assert_close(mixed, expected, atol=2e-5, rtol=0)


def test_an_image_that_guides_itself_gets_what_a_copy_would_give():
    x = torch.rand(2, 3, 9, 11, requires_grad=True)
    results = [bilateral(x, 1, 0.4, 2, guide=guide) for guide in (x, x.clone())]
    torch.testing.assert_close(*[(y, *torch.autograd.grad(y, x, x)) for y in results])


def test_channels_under_one_guide_may_have_their_own_sigma():
    x, guide, sigmas = torch.rand(2, 2, 9, 11), torch.rand(3, 9, 11), torch.tensor([0.2, 0.6])
    expected = [bilateral(x[:, [n]], 1, sigmas[n], 2, guide=guide) for n in range(2)]
    found = bilateral(x, 1, sigmas[:, None, None], 2, guide=guide)
    torch.testing.assert_close(found, torch.cat(expected, 1))


def test_the_layer_filters_each_volume_as_the_function_does_and_learns_each_axis():
    x, layer = torch.rand(2, 1, 4, 9, 11), volume_layer()
    torch.testing.assert_close(layer(x), bilateral(x, (1, 2, 1.5), 40 / 255, 2, dims=3))
    layer(x).square().sum().backward()
    assert [bool(value.grad.any()) for value in layer.parameters()] == [True] * 4
    assert layer((x * 255).byte()).dtype == torch.uint8
    assert layer(x[:0]).shape == (0, 1, 4, 9, 11)


def test_colour_volumes_in_a_batch_or_in_tiles_do_not_mix():
    x, layer = torch.rand(2, 3, 3, 8, 150), volume_layer()
    whole = layer(x)
    torch.testing.assert_close(whole[1], layer(x[1]))
    torch.testing.assert_close(path.run(layer, x, tile=32), whole)


def test_one_slice_beyond_the_range_opens_it_for_the_whole_volume():
    x = torch.ones(1, 3, 4, 4)
    x[:, 0] = 1.1
    torch.testing.assert_close(volume_layer()(x), bilateral(x, (1, 2, 1.5), 40 / 255, 2, dims=3))


def test_a_preset_keeps_each_axis_and_an_override_replaces_them(tmp_path):
    x, layer, file = torch.rand(1, 4, 9, 11), volume_layer(), tmp_path / "volume.json"
    layer.sigma_space["z"].move_to(3, 32, chroma=False)
    td.save_preset(layer, file)
    loaded = td.create("bilateral", file)
    torch.testing.assert_close(loaded(x), layer(x))
    assert loaded.describe()["sigma_space.z/luma"] == pytest.approx(3)
    assert "sigma_space.z=3.0" in repr(loaded)
    assert "sigma_space=" not in repr(loaded)
    changed = td.create("bilateral", file, sigma_space=(0.5, 1, 1))
    assert changed.describe()["sigma_space.z/luma"] == 0.5


def test_a_preset_for_jpeg_leaves_a_volumes_starting_values_alone():
    assert td.create("bilateral", dims=3).describe() == td.Bilateral(dims=3).describe()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: td.Bilateral(sigma_range=torch.rand(1, 1, 8, 8)), "td.functional.bilateral"),
        (lambda: td.Bilateral(sigma_space=torch.ones((), requires_grad=True)), "td.functional"),
        (lambda: td.Bilateral(sigma_space=(1, 2, 2)), "dims=3"),
        (lambda: td.Bilateral(dims=4), "dims must be"),
        (lambda: volume_layer()(torch.rand(4, 8, 8)), r"x\[None\]"),
        (lambda: volume_layer(quality=10)(torch.rand(1, 4, 8, 8)), "no JPEG table"),
        (lambda: volume_layer()(td.JPEG(10).encode(torch.rand(1, 8, 8))), "no JPEG table"),
        (lambda: td.Chain(volume_layer(), td.Fuzzy())(torch.rand(1, 4, 8, 8)), "no JPEG table"),
        (lambda: bilateral(torch.rand(8, 8), 1, 1, dims=3), "a volume"),
        (lambda: bilateral(torch.rand(8, 8), 1, np.ones((8, 8))), "a number or a tensor"),
    ],
)
def test_wrong_use_names_the_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()
