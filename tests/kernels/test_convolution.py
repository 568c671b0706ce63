import pytest
import torch
from support import photo

import torchdeblock as td
from torchdeblock.filters.learned.layers import Conv, Pyramid, fold, unfold
from torchdeblock.kernels.convolution import convolve


def random_case(seed):
    torch.manual_seed(seed)
    images, height, width, inputs, outputs = (
        int(torch.randint(1, most, ())) for most in (4, 23, 70, 70, 70)
    )
    layer = Conv(inputs, outputs, size=1 if seed % 3 == 0 else 3).requires_grad_(False)
    layer.bias.normal_()
    shapes = [None, (images, height, width), (images, 1, 1), (1, 1, 1), (1, height, width)]
    plus = shapes[seed % 5] and torch.randn(*shapes[seed % 5], outputs)
    return layer, torch.randn(images, inputs, height, width).movedim(1, -1), plus, seed % 2 == 0


def test_the_kernel_is_torchs_convolution():
    for seed in range(90):
        layer, maps, plus, relu = random_case(seed)
        expected = layer(maps.double(), plus=plus, relu=relu).float()
        result = convolve(maps, layer.weight, layer.bias, plus, relu)
        torch.testing.assert_close(result, expected, atol=1e-4, rtol=0)


def gradients(layer, maps, plus, convolution, order):
    """Of a fixed mix of the results, or with order 2 of the squares of those gradients."""
    inputs = [x.requires_grad_() for x in (maps, layer.weight, layer.bias, plus) if x is not None]
    result = convolution()
    mix = torch.randn(result.shape, generator=torch.Generator().manual_seed(0))
    found = torch.autograd.grad((result**order * mix).sum(), inputs, create_graph=order == 2)
    if order == 2:
        found = torch.autograd.grad(sum(each.square().sum() for each in found), inputs)
    return [each.float() for each in found]


@pytest.mark.parametrize(
    ("order", "seed"), [(1, n) for n in range(30)] + [(2, n) for n in range(6)]
)
def test_the_kernels_gradients_are_torchs(order, seed):
    layer, maps, plus, relu = random_case(seed)
    # The kernel's own mask, since rounding may put a result on the other side of zero.
    mask = convolve(maps, layer.weight, layer.bias, plus, True) > 0 if relu else 1
    ours, theirs = (
        gradients(layer, maps, plus, convolution, order)
        for convolution in (
            lambda: convolve(maps, layer.weight, layer.bias, plus, relu),
            lambda: layer(maps.double(), plus=plus) * mask,
        )
    )
    for found, expected in zip(ours, theirs, strict=True):
        torch.testing.assert_close(found, expected, atol=1e-4 * expected.abs().max(), rtol=0)


@pytest.mark.parametrize("widths", [(8, 5), (24, 40), (7, 16)])
def test_a_pyramid_goes_down_and_up_as_defined(widths):
    torch.manual_seed(0)
    pyramid = Pyramid([(width, 0, 0, 1) for width in widths])
    for parameter in pyramid.requires_grad_(False).parameters():
        parameter.normal_(std=0.2)
    for coarse in ((1, 1), (9, 17)):
        features = [torch.randn(3, 18, 34, widths[0]), torch.randn(3, *coarse, widths[1])]
        expected = [maps.float() for maps in pyramid([maps.double() for maps in features])]
        torch.testing.assert_close(pyramid(features), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("cell", [1, 2, 4])
@pytest.mark.parametrize("size", [(4, 4), (12, 40)])
def test_folding_is_pixel_unshuffle(cell, size):
    planes = torch.randn(2, 1, *size)
    folded = fold(planes.movedim(1, -1), cell)
    assert torch.equal(folded.movedim(-1, 1), torch.pixel_unshuffle(planes, cell))
    assert torch.equal(unfold(folded, cell).movedim(-1, 1), planes)


def test_the_threads_change_nothing():
    before = torch.get_num_threads()
    for layer, maps, plus, relu in map(random_case, range(6)):
        results = []
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(convolve(maps, layer.weight, layer.bias, plus, relu))
        torch.set_num_threads(before)
        assert torch.equal(*results)


@pytest.mark.parametrize("size", [1, 3])
def test_one_image_does_not_spoil_another(size):
    layer, maps = Conv(5, 7, size).requires_grad_(False), torch.randn(3, 18, 19, 5)
    maps[1] = torch.nan
    result = layer(maps, relu=True)
    assert result[::2].isfinite().all() and result[1].isnan().all()


def test_a_network_gives_the_same_with_and_without_the_kernel(monkeypatch):
    def run():
        with torch.no_grad(), torch.autograd.profiler.profile() as profile:
            result = layer(coded)
        return result, any("convolve" in event.name for event in profile.function_events)

    layer, coded = td.create("learned"), td.JPEG(10).encode(photo(70, 90) / 255)
    ours, used = run()
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "0")
    theirs, still_used = run()
    assert used and not still_used
    torch.testing.assert_close(ours, theirs, atol=0.01 / 255, rtol=0)
