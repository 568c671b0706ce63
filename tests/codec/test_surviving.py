"""The surviving gradient: its definition, its kernel, and the signal that it carries."""

import runpy

import numpy as np
import pytest
import torch
from scipy.fft import dctn, idctn
from support import ROOT, dataset, photo

import torchdeblock as td
from torchdeblock.codec.surviving import surviving_slope


def gradient(layer, x, upstream):
    return torch.autograd.grad(layer(x := x.clone().requires_grad_()), x, upstream)[0]


def test_the_definition_against_scipy():
    x = photo(19, 29, colour=False).double() / 255
    y, change = td.JPEG(20)(x), torch.randn_like(x)
    error, expected = (y - x).square().mean().item(), np.zeros((19 + 16, 29 + 16))
    kept, padded = np.pad(y[0], 8, "edge"), np.pad(change[0], 8)
    for shift in (0, 2, 4, 6):
        for top in range(8 - shift, 19 + 8, 8):
            for left in range(8 - shift, 29 + 8, 8):
                block = np.s_[top : top + 8, left : left + 8]
                power = dctn(kept[block], norm="ortho") ** 2
                weights = power / (power + error)
                weights[0, 0] = 1
                expected[block] += idctn(weights * dctn(padded[block]) / 4)
    np.testing.assert_allclose(surviving_slope(change, x, y)[0], expected[8:-8, 8:-8], atol=1e-9)


@pytest.mark.parametrize("shape", [(2, 3, 75, 43), (1, 64, 8), (3, 1, 1), (2, 2, 5, 33, 3)])
@pytest.mark.parametrize("rounds", [False, True])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_kernel_equals_the_definition(shape, rounds, transposed):
    before = torch.rand(shape) * 1.2 - 0.1
    inputs = torch.randn(shape), before, (before * 40).round().clamp(0, 40) / 40
    expected = surviving_slope(*(x.double() for x in inputs), rounds, transposed)
    torch.testing.assert_close(
        surviving_slope(*inputs, rounds, transposed), expected.float(), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("value_range", [None, (-1, (1, 2, 3))])
def test_jpeg_has_the_gradient_of_damage_and_straight_throughs_for_its_tables(value_range):
    x, upstream = photo(33, 37) / 220 - 0.05, torch.randn(3, 33, 37)
    ours, plain = (
        td.JPEG(30, rounding=rounding, learnable=True, value_range=value_range)
        for rounding in ("surviving", "straight-through")
    )
    expected = gradient(td.Damage("jpeg:30", value_range=value_range), x, upstream)
    torch.testing.assert_close(gradient(ours, x, upstream), expected, atol=1e-4, rtol=0)
    results = [layer(x.requires_grad_()) for layer in (ours, plain)]
    assert torch.equal(*results)
    torch.autograd.backward(results, [upstream] * 2)
    torch.testing.assert_close(ours.quantizer.log_factor.grad, plain.quantizer.log_factor.grad)


def test_a_quantizer_passes_the_coefficients_that_it_keeps():
    coefficients = torch.full((8, 8), 2.0)
    coefficients[1] = 12
    slopes = gradient(td.Quantizer(10, rounding="surviving"), coefficients, torch.ones(8, 8))
    expected = torch.zeros(8, 8)
    expected[0, 0], expected[1] = 1, 10**2 / (10**2 + 2**2)
    torch.testing.assert_close(slopes, expected)


@pytest.mark.parametrize("codec", ["jpeg:30", "webp:40", "h264:35"])
def test_it_carries_more_of_a_key_than_straight_through(codec):
    trial = runpy.run_path(str(ROOT / "examples" / "hide_a_key.py"))
    x, key = trial["crops_and_keys"](dataset("live1-colour"))
    ours, plain = td.Damage(codec), td.Damage(codec, "straight-through")
    assert trial["carried"](ours, ours, x, key) > 1.7 * trial["carried"](plain, ours, x, key)
