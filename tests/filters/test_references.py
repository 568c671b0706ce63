"""The filters against other libraries, the papers' figures and finite differences."""

import cv2
import numpy as np
import pytest
import scipy.ndimage
import torch
from kornia.filters import bilateral_blur, joint_bilateral_blur
from support import CLASSICAL, dataset, mean_psnr, photo, psnr

import torchdeblock as td
from torchdeblock.filters.apdct import all_phase_quadrant
from torchdeblock.filters.diffusion import diffuse
from torchdeblock.filters.fuzzy import fuzzy_mean
from torchdeblock.filters.wiener import wiener_mean


def test_bilateral_is_kornias():
    x = torch.rand(2, 1, 33, 37)
    expected = bilateral_blur(x, 9, 0.1, (2.0, 2.0))
    torch.testing.assert_close(td.functional.bilateral(x, 2, 0.1, 4), expected)


@pytest.mark.parametrize(("channels", "guides"), [(1, 3), (3, 1), (2, 4)])
def test_joint_bilateral_and_its_gradients_are_kornias(channels, guides):
    x, guide = (torch.rand(2, count, 13, 17, requires_grad=True) for count in (channels, guides))
    ours = td.functional.bilateral(x, (1.0, 2.5), 0.3, (2, 3), guide=guide)
    theirs = joint_bilateral_blur(x, guide, (5, 7), 0.3, (1.0, 2.5), color_distance_type="l2")
    found = [(y, *torch.autograd.grad(y.square().sum(), (x, guide))) for y in (ours, theirs)]
    torch.testing.assert_close(*found, atol=1e-4, rtol=0)


def test_a_plane_that_guides_itself_gets_the_plain_filter_in_any_shape_and_dtype():
    x = photo(20, 24, colour=False)
    for image, guide in ((x[0], x), (x, x[0]), (x.expand(2, 3, -1, -1), x), (x[:, :1, :2],) * 2):
        plain = td.functional.bilateral(image, 2, 20)
        assert psnr(td.functional.bilateral(image, 2, 20, guide=guide)[None], plain[None]) > 70
    with pytest.raises(ValueError, match="guide of shape"):
        td.functional.bilateral(x, 2, 20, guide=x.mT)


# The kernel's weights are right to 1e-4, and these pixels differ by about a third.
@pytest.mark.parametrize(("kernels", "atol"), [("0", 1e-5), ("1", 3e-5)])
def test_a_sigma_for_each_axis_is_scipys_gaussian_and_has_gradients(kernels, atol, monkeypatch):
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", kernels)
    x, sigmas = torch.rand(12, 14), [torch.tensor(s, requires_grad=True) for s in (0.7, 2.0)]
    expected = scipy.ndimage.gaussian_filter(x.numpy(), (0.7, 2), mode="mirror", radius=4)
    result = td.functional.bilateral(x, sigmas, 1e4)
    np.testing.assert_allclose(result.detach(), expected, atol=atol)
    assert all(gradient < 0 for gradient in torch.autograd.grad(result.var(), sigmas))


def test_bilateral_is_opencvs_where_its_round_window_does_not_matter():
    x = photo(colour=False)[0].float()
    expected = cv2.bilateralFilter(x.numpy(), 13, 25, 1.2)
    np.testing.assert_allclose(td.functional.bilateral(x, 1.2, 25, 6), expected, atol=0.02)


def test_bilateral_with_a_wide_range_is_scipys_gaussian_even_on_a_tiny_image():
    x = torch.rand(3, 2)
    expected = scipy.ndimage.gaussian_filter(x.numpy(), 2, mode="mirror", radius=4)
    np.testing.assert_allclose(td.functional.bilateral(x, 2, 1e4), expected, atol=1e-5)


def test_explicit_values_need_no_table_equal_the_function_and_stay_learnable():
    x, layer = torch.rand(2, 1, 33, 37), td.Bilateral(sigma_space=1.5, sigma_range=20)
    torch.testing.assert_close(layer(x), td.functional.bilateral(x, 1.5, 20 / 255))
    layer(x).square().sum().backward()
    assert all(parameter.grad.any() for parameter in layer.parameters())
    assert repr(layer) == "Bilateral(sigma_space=1.5, sigma_range=20.0)"
    assert torch.equal(td.Bilateral(sigma_range=0)(x), x)


def test_lowpass_is_scipys_box():
    x = torch.rand(1, 32, 40)
    expected = scipy.ndimage.uniform_filter(x[0].numpy(), 7, mode="mirror")
    np.testing.assert_allclose(td.LowPass(size=7, blend=1)(x)[0].detach(), expected, atol=1e-5)


def test_linear_diffusion_is_the_heat_equation():
    x = photo(64, 64, colour=False) / 255
    expected = scipy.ndimage.gaussian_filter(x[0].numpy(), (2 * 3.0) ** 0.5, mode="reflect")
    assert psnr(td.Diffusion(mode="linear", t=3.0)(x), torch.from_numpy(expected)[None]) > 55


def test_curvature_motion_keeps_a_straight_edge_and_shrinks_a_disc_by_2_pi_t():
    y, x = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
    layer = td.Diffusion(mode="curvature", t=5.0)
    edge, disc = torch.sigmoid(x - 30)[None], torch.sigmoid(15 - torch.hypot(x - 32, y - 32))[None]
    torch.testing.assert_close(layer(edge), edge)
    assert (disc - layer(disc)).sum().item() == pytest.approx(2 * np.pi * 2 * 5.0, rel=0.05)


def test_diffusion_is_continuous_in_t():
    x = photo(colour=False) / 255
    below, at, above = (td.Diffusion(t=t)(x) for t in (0.2999, 0.3, 0.3001))
    assert min(psnr(below, at), psnr(at, above)) > 85 > 60 > psnr(at, x)


def test_zero_masking_zeroes_the_step_between_two_flat_blocks():
    x = torch.tensor([0.3] * 8 + [0.6] * 8).expand(1, 8, 16)
    before, after = (td.BlockDCT()(y[..., 4:12]).flatten() for y in (x, td.ZeroMask(blend=1)(x)))
    torch.testing.assert_close(after, before * (torch.arange(64) < 3), atol=1e-6, rtol=0)


def test_the_all_phase_kernel_is_the_printed_one():
    quadrant = all_phase_quadrant(td.APDCT().response.start)
    assert quadrant[0].tolist() == pytest.approx([0.2500, 0.1288, 0.0183, -0.0221], abs=5e-5)


@pytest.mark.parametrize("name", [*CLASSICAL, "bilateral+lowpass"])
@torch.no_grad()
def test_the_projection_returns_to_the_files_cells(name):
    coded = td.JPEG(10).encode(photo(64, 64, colour=False) / 510 + 0.25)
    result = td.create(name, "handcrafted", project=True)(coded)
    offsets = td.BlockDCT()(result[0] * 255 - 128) / coded.tables[0] - coded.indices[0]
    assert offsets.abs().max() <= 0.5001


@pytest.mark.parametrize(
    ("layer", "figures"),
    [
        (td.Bilateral(), {10: 28.48, 20: 30.58, 30: 31.85, 40: 32.73}),
        (td.BlockWiener(stages=1), {10: 28.61, 30: 32.18}),
        (td.BlockWiener(), {10: 28.67, 30: 32.22}),
        (td.BlockWiener(apply_to="pilot"), {10: 28.57, 30: 32.16}),
        (td.Fuzzy(qp=15, dering=False), {10: 28.18}),
        (td.Fuzzy(qp=15), {10: 28.08}),
    ],
)
def test_handcrafted_values_give_the_reference_figures_on_classic5(layer, figures):
    scores = {
        quality: mean_psnr(layer, dataset("classic5"), td.JPEG(quality)) for quality in figures
    }
    assert scores == pytest.approx(figures, abs=0.03)


@pytest.mark.parametrize(
    ("layer", "figures"),
    [(td.LuoWard(), (34.349, 31.108, 28.741)), (td.APDCT(), (33.584, 31.6, 29.461))],
)
def test_handcrafted_values_give_the_reference_figures_on_lena(layer, figures):
    codecs = [td.JPEG(tables=td.codec.scaled_tables(k)) for k in (1, 4, 8)]
    scores = [mean_psnr(layer, dataset("classic5")[3:4], jpeg) for jpeg in codecs]
    assert scores == pytest.approx(figures, abs=0.02)


def test_luo_ward_in_one_direction_gives_the_reference_figures_on_lena():
    layers = [td.LuoWard(edges=edges) for edges in ("vertical", "horizontal")]
    jpeg = td.JPEG(tables=td.codec.scaled_tables(1))
    scores = [mean_psnr(layer, dataset("classic5")[3:4], jpeg) for layer in layers]
    assert scores == pytest.approx([34.86, 35.19], abs=0.02)


@pytest.mark.parametrize("name", CLASSICAL)
@pytest.mark.parametrize("quality", [10, 30, 50, 75, 90])
def test_tuned_is_no_worse_than_handcrafted_or_plain_on_classic5(name, quality):
    layers = (td.create(name), td.create(name, "handcrafted"), None)
    tuned, *others = (mean_psnr(layer, dataset("classic5"), td.JPEG(quality)) for layer in layers)
    assert tuned >= max(others) - 0.02


def test_the_best_tuned_filters_on_classic5():
    wiener, adaptive, bilateral = (
        mean_psnr(td.create(name), dataset("classic5"), td.JPEG(10))
        for name in ("wiener", "adaptive-bilateral", "bilateral")
    )
    assert wiener >= 28.90 and adaptive > bilateral


def levels(*shape, scale=40.0, start=0.0):
    return (start + scale * torch.rand(*shape, dtype=torch.float64)).requires_grad_()


@pytest.mark.parametrize(
    ("function", "shapes"),
    [
        (
            lambda x, a, b: td.functional.bilateral(x, a / 20 + 0.5, b + 5, 2),
            [(1, 6, 7), (1,), (6, 7)],
        ),
        (lambda x, sigma: fuzzy_mean(x, sigma + 5, (2, 1)), [(1, 1, 6, 7), (1, 1, 1, 1)]),
        (
            lambda x, t, a, k: diffuse(x, t / 150, a / 80, k / 4e3, 3),
            [(1, 1, 6, 7), (1,), (1,), (1,)],
        ),
        (lambda *v: wiener_mean(*v[:3], v[3] / 4e3, v[4], 3), [(1, 1, 8, 8)] * 3 + [(1, 8, 8)] * 2),
    ],
    ids=["bilateral", "fuzzy", "diffusion", "wiener"],
)
def test_gradcheck_of_the_smooth_parts(function, shapes):
    assert torch.autograd.gradcheck(function, [levels(*shape) for shape in shapes], fast_mode=True)


@pytest.mark.parametrize(
    "name",
    ["bilateral", "adaptive-bilateral", "diffusion", "lowpass", "zero-mask", "pocs", "learned"],
)
def test_gradcheck_of_the_parameters_of_filters_without_hard_decisions(name):
    layer = td.create(name).double()
    coded = td.JPEG(15).encode(photo(16, 24).double() / 510 + 0.25)
    parameters = dict(layer.named_parameters())

    def run(*values):
        return torch.func.functional_call(
            layer, dict(zip(parameters, values, strict=True)), (coded,)
        )

    assert torch.autograd.gradcheck(run, list(parameters.values()), fast_mode=True)
