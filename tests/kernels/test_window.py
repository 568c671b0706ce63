"""The CPU's window kernel against its definition, in each form."""

import random

import pytest
import torch

from torchdeblock.kernels import window as op
from torchdeblock.kernels.cpu import pairs
from torchdeblock.layer.window import window_mean


def assert_is_the_definition(size, radii, *, channels=1, guides=0, axes=1, maps=(), fuzzy=False):
    def drawn(count, low, high, varies=True):
        shape = size if varies else [1] * len(size)
        return torch.empty(2, count, *shape).uniform_(low, high).requires_grad_()

    def results(images, space, sigma, guide=None):
        mean = window_mean(images, space, sigma, radii, guide=guide, fuzzy=fuzzy)
        found = torch.autograd.grad(mean, inputs, pull.to(mean), materialize_grads=True)
        return mean.float(), *found

    inputs = [drawn(channels, 0, 40), drawn(axes, 0.02, 0.5, "space" in maps)]
    inputs += [drawn(1, 8, 30, "sigma" in maps), *[drawn(guides, 0, 20)] * (guides > 0)]
    pull = torch.randn_like(inputs[0])
    for ours, true in zip(results(*inputs), results(*(v.double() for v in inputs)), strict=True):
        torch.testing.assert_close(ours, true, atol=5e-4 * true.abs().max().item() + 1e-3, rtol=0)


@pytest.mark.parametrize("seed", range(24))
def test_random_forms(seed):
    choose, dims = random.Random(seed).choice, 2 + seed % 2
    size = [choose([1, 2, 7]), choose([1, 3, 34]), choose([1, 2, 32, 37])][-dims:]
    guides = choose([0, 0, 1, 2, 3, 4])
    assert_is_the_definition(
        size,
        [choose([0, 1, 2]) for _ in size],
        channels=choose([1, 1, 2, 3, 4]),
        guides=guides,
        axes=choose([1, dims]),
        maps=choose([(), ["space"], ["sigma"], ["space", "sigma"]]),
    )


@pytest.mark.parametrize("in_pairs", [False, True])
@pytest.mark.parametrize(
    ("size", "radii"),
    [((67, 5), (16, 0)), ((2, 550), (1, 16)), ((35, 33), (2, 3)), ((1, 1), (1, 1))],
)
def test_both_loops_for_uniform_planes(size, radii, in_pairs, monkeypatch):
    monkeypatch.setattr(pairs, "FASTER", in_pairs)
    assert_is_the_definition(size, radii, axes=2)


@pytest.mark.parametrize(("channels", "guides"), [(3, 0), (3, 3), (1, 3)])
def test_the_colour_forms(channels, guides):
    assert_is_the_definition((5, 37), (1, 2), channels=channels, guides=guides)


def test_fuzzy_weights():
    assert_is_the_definition((34, 37), (2, 1), maps=["sigma"], fuzzy=True)


def test_a_volumes_gradient_does_not_depend_on_the_threads():
    x, results, before = (
        torch.rand(1, 1, 13, 97, 8, requires_grad=True),
        [],
        torch.get_num_threads(),
    )
    setting = torch.full((1, 1, 1, 1, 1), 0.3)
    for count in (1, 3):
        torch.set_num_threads(count)
        results.append(torch.autograd.grad(window_mean(x, setting, setting, (2, 2, 1)), x, x)[0])
    torch.set_num_threads(before)
    assert torch.equal(*results)


def test_the_op_refuses_shapes_that_its_loops_would_overrun():
    x, setting = torch.rand(2, 1, 5, 5), torch.ones(2, 1, 1, 1)
    with pytest.raises(ValueError, match="cannot take"):
        op.window_mean(x, x[:, :, :4], setting, setting, [1, 1], False, False)
