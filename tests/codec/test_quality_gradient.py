"""A quality can be learned."""

import io

import pytest
import torch
from PIL import Image
from support import photo, to_image, to_tensor

import torchdeblock as td


def error_by_libjpeg(pixels, quality):
    to_image(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    return ((to_tensor(Image.open(file)) / 255 - pixels / 255) ** 2).mean().item()


@pytest.mark.parametrize("quality", [8, 20, 40, 60, 85, 95])
def test_the_gradient_follows_libjpegs_error(quality):
    pixels, q = photo(), torch.tensor(float(quality), requires_grad=True)
    result = td.JPEG()(pixels / 255, quality=q)
    assert torch.equal(result, td.JPEG(quality)(pixels / 255))
    (result - pixels / 255).square().mean().backward()
    slope = (error_by_libjpeg(pixels, quality + 4) - error_by_libjpeg(pixels, quality - 4)) / 8
    assert 0.5 < q.grad / slope < 4


@pytest.mark.parametrize("rounding", ["straight-through", "soft", "noise"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_image_gets_its_own_and_the_ends_can_be_left(rounding, dtype):
    x, q = (photo(32, 32).to(dtype) / 255).expand(3, -1, -1, -1), torch.tensor([1.0, 50, 100])
    coded = td.JPEG(rounding=rounding).encode(x, quality=q.requires_grad_())
    assert (torch.autograd.grad(coded.estimated_bits().sum(), q)[0] > 0).all()
    (td.JPEG(rounding=rounding)(x, quality=q) - x)[:2].square().mean().backward()
    assert (q.grad[:2] != 0).all() and q.grad[2] == 0


def test_a_parameter_is_learned_saved_and_loaded():
    x, layer = photo(32, 32) / 255, td.JPEG(torch.nn.Parameter(torch.tensor(20.0)))
    optimizer = torch.optim.Adam(layer.parameters(), lr=3)
    for _ in range(10):
        optimizer.zero_grad()
        (layer(x) - x).square().mean().backward()
        optimizer.step()
    assert layer.quality > 35
    assert torch.equal(layer.tables, td.codec.quality_tables(layer.quality))
    other = td.JPEG(torch.nn.Parameter(torch.tensor(90.0)))
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other(x), td.JPEG(layer.quality.item())(x))


def test_a_filters_quality_gets_one_too():
    x, q = td.JPEG(20)(photo(32, 32) / 255), torch.tensor(20.0, requires_grad=True)
    results = td.Bilateral(quality=q)(x), td.Bilateral()(x, quality=q)
    own, for_call = (torch.autograd.grad(result.var(), q)[0] for result in results)
    assert own == for_call != 0


def test_a_parameter_can_be_assigned_and_replaced():
    x, layer, q = photo(32, 32) / 255, td.JPEG(30), torch.nn.Parameter(torch.tensor(40.0))
    layer.quality = q
    assert [*layer.parameters()] == [q] and "quality=40.0," in repr(layer)
    assert torch.equal(layer(x), td.JPEG(40)(x))
    assert torch.autograd.grad((layer(x) - x).square().mean(), q)[0] < 0
    layer.quality = 20
    assert layer.state_dict().keys() == td.JPEG(20).state_dict().keys()
    assert torch.equal(layer(x), td.JPEG(20)(x))


@pytest.mark.parametrize("kind", [td.JPEG, td.Bilateral])
@pytest.mark.parametrize(("end", "move"), [(1.0, -0.5), (100.0, 0.5)])
def test_a_learned_quality_may_step_past_its_ends(kind, end, move):
    x, q = photo(32, 32) / 255, torch.nn.Parameter(torch.tensor(end))
    layer = kind(quality=q)
    q.data += move
    torch.testing.assert_close(layer(x), kind(quality=end)(x))
