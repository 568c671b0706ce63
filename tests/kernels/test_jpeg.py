import pytest
import torch
from support import photo

import torchdeblock as td
from torchdeblock.kernels.jpeg import round_trip_op

SIZES = [(1, 1), (2, 4), (3, 5), (16, 32), (17, 64), (33, 37), (70, 95), (66, 130)]


def harsh(*shape):
    """Pixels that reach past black and white, so that every clip matters."""
    generator = torch.Generator().manual_seed(sum(shape))
    return torch.rand(shape, generator=generator) * 1.2 - 0.1


def by_definition(layer):
    return lambda x: layer.encode(x).decode()


def value_and_gradients(function, x, parameters):
    result = function(x := x.clone().requires_grad_())
    return result, *torch.autograd.grad(result, [x, *parameters], harsh(*x.shape) - 0.5)


@pytest.mark.parametrize("subsampling", ["444", "422", "420", "440", "411", "gray"])
@pytest.mark.parametrize("rounding", ["straight-through", "soft"])
@pytest.mark.parametrize("learnable", [True, False])
def test_the_kernel_is_the_definition(subsampling, rounding, learnable):
    channels, subsampling = (1, "420") if subsampling == "gray" else (3, subsampling)
    layer = td.JPEG([8, 93], subsampling, learnable=learnable, rounding=rounding)
    for size in SIZES:
        ours, theirs = (
            value_and_gradients(function, harsh(2, channels, *size), layer.parameters())
            for function in (layer, by_definition(layer))
        )
        assert torch.equal(ours[0], theirs[0]), size
        for mine, true in zip(ours[1:], theirs[1:], strict=True):
            torch.testing.assert_close(mine, true, atol=2e-4 * true.abs().max() + 1e-6, rtol=0)


@pytest.mark.parametrize("tables", [0.37, 12.3, 4000, td.codec.scaled_tables(1.7)])
def test_steps_that_no_file_holds(tables):
    x, layer = photo(200, 200) / 255, td.JPEG(tables=tables)
    assert td.metrics.psnr(layer(x), by_definition(layer)(x)) > 70


def test_every_dtype_range_and_memory_layout():
    x = harsh(2, 40, 50, 3).clamp(0, 1).movedim(-1, 1)
    cases = [(x, None), (x.half(), None), ((x * 255).byte(), None), (x * 2 - 1, (-1, 1))]
    for pixels, value_range in cases:
        layer = td.JPEG(30, value_range=value_range)
        assert torch.equal(layer(pixels), by_definition(layer)(pixels))


@pytest.mark.parametrize("value_range", [None, (-1, 1)])
def test_a_gradient_penalty_works(value_range):
    def penalty_gradient(function):
        x = harsh(3, 20, 20).requires_grad_()
        (first,) = torch.autograd.grad(function(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)[0]

    layer = td.JPEG(30, rounding="soft", value_range=value_range)
    ours, theirs = penalty_gradient(layer), penalty_gradient(by_definition(layer))
    torch.testing.assert_close(ours, theirs, atol=1e-4 * theirs.abs().max(), rtol=0)


def test_input_and_result_may_be_changed_in_place():
    leaf = harsh(3, 16, 16).requires_grad_()
    x = leaf * 1
    x += td.JPEG(30)(x).mul_(2)
    x.sum().backward()
    assert leaf.grad.isfinite().all()


def test_the_threads_change_nothing():
    layer, before, results = td.JPEG(20, learnable=True), torch.get_num_threads(), []
    for count in (1, 3):
        torch.set_num_threads(count)
        results.append(value_and_gradients(layer, harsh(3, 150, 40), layer.parameters()))
    torch.set_num_threads(before)
    assert all(map(torch.equal, *results))


def test_opcheck():
    inputs = harsh(2, 3, 9, 11).requires_grad_(), torch.full((2, 3, 8, 8), 9.0, requires_grad=True)
    report = torch.library.opcheck(round_trip_op, (*inputs, 1.0, 2, 2, True))
    assert set(report.values()) == {"SUCCESS"}
