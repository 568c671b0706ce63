import numpy as np
import pytest
import torch
from support import dataset, libjpeg, mean_psnr, photo, psnr

import torchdeblock as td


@pytest.mark.parametrize("subsampling", ["444", "422", "420"])
@pytest.mark.parametrize("size", [(1, 1), (3, 4), (17, 5), (33, 37), (64, 48)])
@pytest.mark.parametrize("colour", [False, True])
def test_lands_on_libjpegs_pixels(subsampling, size, colour):
    x = photo(*size, colour=colour)
    for quality in (1, 10, 50, 90, 100):
        assert torch.equal(td.JPEG(quality, subsampling)(x), libjpeg(x, quality, subsampling))


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_agrees_with_libjpeg_on_live1(quality):
    assert all(
        torch.equal(td.JPEG(quality)(x), libjpeg(x, quality)) for x in dataset("live1-colour")
    )


@pytest.mark.parametrize(
    ("name", "published", "psnr_b"),
    [
        ("classic5", (27.82, 30.12, 31.48, 32.43), 25.21),
        ("live1-gray", (27.77, 30.07, 31.41, 32.35), 25.33),
        ("live1-colour", (25.69, 28.06, 29.37, 30.28), None),
    ],
)
def test_reproduces_the_published_scores_of_plain_jpeg(name, published, psnr_b):
    images = dataset(name)
    scores = [mean_psnr(None, images, td.JPEG(quality)) for quality in (10, 20, 30, 40)]
    assert scores == pytest.approx(published, abs=0.02)
    if psnr_b:
        blocky = np.mean([td.metrics.psnr_b(td.JPEG(10)(x), x) for x in images])
        assert blocky == pytest.approx(psnr_b, abs=0.02)


def test_annex_k_times_k_gives_the_printed_scores_on_lena():
    lena = dataset("classic5")[3:4]
    scores = [mean_psnr(None, lena, td.JPEG(tables=td.codec.scaled_tables(k))) for k in (1, 4, 8)]
    assert scores == pytest.approx([35.787, 31.255, 28.449], abs=0.025)


def test_an_asymmetric_table_is_not_transposed():
    x, table = photo(colour=False), np.outer(np.ones(8, int), np.arange(2, 130, 16))
    expected = libjpeg(x, qtables=[table.ravel().tolist()])
    assert torch.equal(td.JPEG(tables=table)(x), expected)
    assert not torch.equal(td.JPEG(tables=table.T)(x), expected)


def test_one_step_is_a_uniform_table():
    x = photo()
    assert torch.equal(td.JPEG(tables=12)(x), libjpeg(x, qtables=[[12] * 64] * 2))


def test_each_image_can_have_its_own_quality():
    x = photo(33, 37).expand(2, 4, -1, -1, -1)
    result = td.JPEG(torch.tensor([10, 80]))(x)
    assert torch.equal(result[0, 3], libjpeg(x[0, 0], 10))
    assert torch.equal(result[1, 0], libjpeg(x[0, 0], 80))
    with pytest.raises(ValueError, match="one for each"):
        td.JPEG([10, 20, 30])(x)


def test_a_wide_picture():
    x = photo(360, 360).tile(3, 6)
    assert x.shape == (3, 1080, 2160)
    assert torch.equal(td.JPEG(50)(x), libjpeg(x, 50))


@pytest.mark.parametrize("rounding", ["straight-through", "soft", "noise"])
@pytest.mark.parametrize("quality", [1, 100])
@pytest.mark.parametrize("flat", [False, True])
def test_gradients_are_finite_at_the_extremes(rounding, quality, flat):
    x = (torch.full((2, 3, 33, 37), 0.4) if flat else torch.rand(2, 3, 33, 37)).requires_grad_()
    jpeg = td.JPEG(quality, learnable=True, rounding=rounding)
    result = jpeg(x)
    result.square().sum().backward()
    assert torch.equal(result, td.JPEG(quality).eval()(x.detach()))
    assert x.grad.isfinite().all() and jpeg.quantizer.log_factor.grad.isfinite().all()
    assert flat or x.grad.abs().sum() > 0


def test_the_straight_through_gradient_of_gray_is_the_identity():
    x = (0.3 + 0.3 * torch.rand(1, 16, 16)).requires_grad_()
    upstream = torch.randn(1, 16, 16)
    td.JPEG(50)(x).backward(upstream)
    torch.testing.assert_close(x.grad, upstream, atol=2e-3, rtol=0)


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_pure_black_and_white_keep_their_gradient(level):
    x = torch.full((1, 16, 16), level, requires_grad=True)
    td.JPEG(100)(x).sum().backward()
    torch.testing.assert_close(x.grad, torch.ones_like(x), atol=2e-3, rtol=0)


def test_learnable_tables_lower_the_error():
    x, jpeg = photo() / 255, td.JPEG(10, learnable=True)
    before, optimizer = psnr(jpeg(x), x), torch.optim.Adam(jpeg.parameters(), lr=0.1)
    for _ in range(10):
        optimizer.zero_grad()
        td.metrics.mse(jpeg(x), x).backward()
        optimizer.step()
    assert psnr(jpeg(x), x) > before + 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_dtypes_and_autocast(dtype):
    x = (photo() / 255).to(dtype)
    with torch.autocast("cpu", torch.bfloat16):
        result = td.JPEG(30)(x)
    assert result.dtype == dtype
    torch.testing.assert_close(result, td.JPEG(30)(x.float()).to(dtype), atol=1e-6, rtol=0)


@pytest.mark.parametrize("quality", [0, 101, float("nan"), [10, -1], torch.tensor(0.5)])
def test_a_wrong_quality_is_refused(quality):
    with pytest.raises(ValueError, match="from 1 to 100"):
        td.JPEG(quality)


@pytest.mark.parametrize("tables", [0, np.ones((7, 8)), np.ones((4, 8, 8)), float("inf")])
def test_wrong_tables_are_refused(tables):
    with pytest.raises(ValueError, match="table"):
        td.JPEG(tables=tables)


@pytest.mark.parametrize(
    ("shape", "cure"), [((2, 16, 16), "alpha"), ((4, 16, 16), "alpha"), ((16, 16, 3), "movedim")]
)
def test_a_wrong_layout_says_what_is_expected(shape, cure):
    with pytest.raises(ValueError, match=rf"\(\.\.\., C, H, W\) with 1 or 3 channels.*{cure}"):
        td.JPEG()(torch.rand(shape))
