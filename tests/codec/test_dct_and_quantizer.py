import numpy as np
import pytest
import scipy.fft
import torch

import torchdeblock as td
from torchdeblock.codec.sampling import libjpeg_up, undo_libjpeg_up


def test_block_dct_is_scipys():
    x = torch.rand(2, 16, 24, dtype=torch.float64)
    expected = scipy.fft.dctn(x[1, 8:, 8:16].numpy(), norm="ortho")
    np.testing.assert_allclose(td.BlockDCT()(x)[1, 1, 1], expected, atol=1e-12)


def test_inverse_is_the_adjoint():
    dct, x, c = td.BlockDCT(), torch.rand(16, 8).double(), torch.rand(2, 1, 8, 8).double()
    assert (dct(x) * c).sum().item() == pytest.approx((x * dct.inverse(c)).sum().item())


def test_ties_round_away_from_zero():
    coefficients = torch.tensor([-25.0, -15, -5, -4.9, 4.9, 5, 15, 25]).expand(8, 8)
    assert td.Quantizer(10)(coefficients)[0].tolist() == [-30, -20, -10, 0, 0, 10, 20, 30]


@pytest.mark.parametrize(
    ("rounding", "slope"), [("straight-through", 1), ("soft", 0.48), ("noise", 1)]
)
def test_roundings_are_exact_with_their_own_slope(rounding, slope):
    coefficients = torch.full((8, 8), 12.0, requires_grad=True)
    result = td.Quantizer(10, rounding=rounding)(coefficients)
    result.sum().backward()
    assert (result == 10).all()
    torch.testing.assert_close(coefficients.grad, torch.full((8, 8), float(slope)))


def test_noise_gives_the_table_the_gradient_of_uniform_noise():
    quantizer = td.Quantizer(10, learnable=True, rounding="noise")
    quantizer(torch.full((4000, 8, 8), 10.1)).mean(0).sum().backward()
    assert quantizer.log_factor.grad.mean().item() == pytest.approx(-10 / 4, abs=0.02)


@pytest.mark.parametrize("direction", [-1, 1])
def test_a_learnable_table_stays_one_that_a_file_can_hold(direction):
    quantizer = td.Quantizer(16, learnable=True)
    (direction * quantizer.table.sum()).backward()
    torch.optim.SGD(quantizer.parameters(), lr=100).step()
    assert (quantizer.table == (1 if direction > 0 else 255)).all()


@pytest.mark.parametrize("ratio", [(1, 2), (2, 1), (2, 2), (1, 4)])
@pytest.mark.parametrize("cut", [0, 1])
def test_upsampling_can_be_undone(ratio, cut):
    samples = torch.randint(256, (9, 11)).float()
    large = libjpeg_up(samples, ratio)
    large = large[: large.shape[0] - cut * (ratio[0] > 1), : large.shape[1] - cut * (ratio[1] > 1)]
    assert (undo_libjpeg_up(large, ratio) - samples).abs().max() <= 2
