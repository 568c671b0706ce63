import pytest
import torch
from support import photo

import torchdeblock as td
from torchdeblock.kernels import diffusion, wiener, window
from torchdeblock.kernels.cpu import threads

WITH_KERNELS = ["bilateral", "adaptive-bilateral", "fuzzy", "wiener", "diffusion"]


def rand(*shape, scale=1.0):
    return (torch.rand(shape) * scale + scale / 10).requires_grad_()


def op_cases():
    planes, tables = (
        [rand(2, 24, 32, scale=99) for _ in range(3)],
        [rand(2, 8, 8) for _ in range(2)],
    )
    no_guide, volumes = torch.empty(2, 0, 5, 9), [rand(1, 2, 3, 4, 5) for _ in range(2)]
    return {
        "gaussian": (
            window.window_mean,
            (rand(2, 1, 5, 9), no_guide, rand(2, 1, 1, 1), rand(2, 1, 5, 9), [2, 1], False, True),
        ),
        "fuzzy": (
            window.window_mean,
            (rand(2, 1, 5, 9), no_guide, rand(2, 1, 1, 1), rand(2, 1, 1, 1), [2, 0], True, True),
        ),
        "guided": (
            window.window_mean,
            (*volumes, rand(1, 3, 1, 1, 1), rand(1, 1, 1, 1, 1), [1, 1, 2], False, True),
        ),
        "requantize": (wiener.requantize_grids, (planes[0], tables[0], [0, 0, 3, 5])),
        "shrink": (wiener.shrink_grids, (*planes, *tables, [0, 0, 3, 5])),
        "diffuse": (
            diffusion.diffuse,
            (planes[0], rand(2, 3, scale=0.1), rand(2), rand(2, scale=1e-3)),
        ),
    }


@pytest.mark.parametrize("case", ["gaussian", "fuzzy", "guided", "requantize", "shrink", "diffuse"])
def test_opcheck(case):
    assert set(torch.library.opcheck(*op_cases()[case]).values()) == {"SUCCESS"}


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_the_switch_turns_kernels_off(name, monkeypatch):
    def uses_kernel():
        with torch.autograd.profiler.profile() as profile:
            td.create(name, quality=10)(torch.rand(1, 16, 16))
        return any("torchdeblock" in event.name for event in profile.function_events)

    assert uses_kernel()
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "0")
    assert not uses_kernel()


@pytest.mark.parametrize("name", WITH_KERNELS)
@pytest.mark.parametrize("openmp", [True, False])
def test_results_do_not_depend_on_the_threads(name, openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    layer, results, before = td.create(name, quality=10), [], torch.get_num_threads()
    for count in (1, 3):
        torch.set_num_threads(count)
        x = td.JPEG(10)(photo(200, 40, colour=False) / 255).requires_grad_()
        result = layer(x)
        results.append((result, *torch.autograd.grad(result.square().sum(), x)))
    torch.set_num_threads(before)
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("name", WITH_KERNELS)
def test_second_derivatives_raise_through_a_kernel_and_work_without(name, monkeypatch):
    def second_derivative():
        x = td.JPEG(10)(photo(16, 16, colour=False) / 255).requires_grad_()
        (first,) = torch.autograd.grad(
            td.create(name, quality=10)(x).square().sum(), x, create_graph=True
        )
        return torch.autograd.grad(first.square().sum(), x)[0]

    with pytest.raises(RuntimeError, match="torchdeblock"):
        second_derivative()
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "0")
    assert 0 < second_derivative().norm() < torch.inf


def test_second_derivatives_of_the_definition_are_right():
    x = torch.rand(5, 6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda x: td.functional.bilateral(x, 1, 0.3, 1), x, fast_mode=True
    )


def test_function_transforms_take_the_definition():
    x, tangent, layer = torch.rand(2, 1, 8, 8), torch.rand(2, 1, 8, 8), td.Bilateral(sigma_range=60)
    (gradient,) = torch.autograd.grad(layer(x.requires_grad_()).sum(), x)
    torch.testing.assert_close(
        torch.func.vmap(torch.func.grad(lambda x: layer(x).sum()))(x), gradient, atol=1e-4, rtol=0
    )
    derivative = torch.func.jvp(lambda x: layer(x).sum(), (x.detach(),), (tangent,))[1]
    assert derivative.item() == pytest.approx((gradient * tangent).sum().item(), rel=1e-4)
