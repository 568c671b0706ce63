"""The Triton kernels against their definitions. ``test_triton`` runs this in the interpreter."""

import pytest
import torch
from support import photo

import torchdeblock as td
from torchdeblock.codec import jpeg
from torchdeblock.codec.sampling import SUBSAMPLINGS
from torchdeblock.core.surrogates import round_through
from torchdeblock.filters import diffusion, fuzzy, wiener
from torchdeblock.kernels import gpu
from torchdeblock.kernels.gpu import trials
from torchdeblock.layer import window

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture(autouse=True)
def _a_kernel_runs_each_way(monkeypatch):
    names, find = [], gpu.kernel_of
    monkeypatch.setattr(gpu, "kernel_of", lambda name: names.append(name) or find(name))
    yield
    assert {name.endswith("_backward") for name in names} == {False, True}


def assert_equal_to_the_definition(trial, value_tolerance=2e-6):
    ours, theirs = (trials.results(trial, torch.device("cpu"), use) for use in (True, False))
    for tolerance, found, expected in zip((value_tolerance, 5e-5), ours, theirs, strict=True):
        for mine, true in zip(found, expected, strict=True):
            atol = tolerance * (true.abs().max().item() + 0.01)
            torch.testing.assert_close(mine, true, atol=atol, rtol=0)


@pytest.mark.parametrize("is_fuzzy", [False, True])
@pytest.mark.parametrize(("size", "radii"), [((1, 3), (1, 1)), ((5, 1), (0, 2)), ((7, 39), (1, 0))])
def test_window_mean(size, radii, is_fuzzy):
    def trial(draw):
        planes, range_ = draw((1, 1, *size), 0, 40), draw((1, 1, *size), 5, 20)
        space = torch.zeros(1, 1, 1, 1) if is_fuzzy else draw((1, 1, 1, 1), 0.1, 1)
        return [window.window_mean(planes, space, range_, radii, fuzzy=is_fuzzy)]

    assert_equal_to_the_definition(trial)


@pytest.mark.parametrize(
    ("size", "radii", "channels", "guides", "axes"),
    [((3, 2, 4), (1, 0, 0), 2, 0, 3), ((2, 1, 3), (2, 0, 0), 2, 1, 1), ((3, 5), (1, 0), 1, 3, 2)],
)
def test_window_mean_of_volumes_and_with_guides(size, radii, channels, guides, axes):
    count = 2 if len(size) == 2 else 1  # The interpreter is slow.

    def trial(draw):
        images, space = draw((count, channels, *size), 0, 40), draw((count, axes, *size), 0.1, 1)
        guide = draw((count, guides, *size), 0, 40) if guides else None
        sigma = draw((count, 1, *[1] * len(size)), 10, 30)
        return [window.window_mean(images, space, sigma, radii, guide=guide)]

    assert_equal_to_the_definition(trial)


@pytest.mark.parametrize(
    ("size", "t"), [((1, 1), 0.15), ((2, 3), 0.1), ((5, 1), 0), ((9, 31), 0.17)]
)
def test_diffusion(size, t):
    def trial(draw):
        planes, settings = draw((1, 1, *size), 0, 40), (draw((1,), 0, 0.4), draw((1,), 0, 0.01))
        return [diffusion.diffuse(planes, draw((1,), t, t), *settings, steps=3)]

    assert_equal_to_the_definition(trial)


def test_wiener_on_an_odd_number_of_blocks():
    def trial(draw):
        source, pilot, error = (draw((1, 1, 16, 8), low, 30) for low in (-30, -30, 0))
        steps, slope, floor = (draw((1, 8, 8), low, 2 * low) for low in (10, 0.01, 1))
        shrunken = wiener.wiener_mean(source, pilot, error, slope, floor, 4)
        return [wiener.requantized_mean(source, steps, 4), shrunken]

    assert_equal_to_the_definition(trial)


@pytest.mark.parametrize("size", [(8, 24), (40, 8)])
def test_fuzzy_deblocking_with_ties_and_a_side_without_edges(size):
    def trial(draw):
        pixels = round_through(draw((1, 1, *size), 0, 7))
        values = fuzzy._Deblocking(*(draw((1, 1, 1, 1), v, v) for v in (0.9, 2, 2, 6, 0.8)))
        return [fuzzy._deblock(pixels, draw((1, 1, 1, 1), 3, 3), values, False)]

    assert_equal_to_the_definition(trial)


@pytest.mark.parametrize("layout", SUBSAMPLINGS)
def test_jpeg_is_exact(layout):
    def trial(draw):
        results = []
        for size, rounding in (((3, 4), "straight-through"), ((18, 11), "soft")):
            pixels, steps = draw((3, *size), -0.1, 1.1), round_through(draw((2, 8, 8), 1, 60))
            results.append(jpeg.round_trip(pixels, steps, SUBSAMPLINGS[layout], rounding))
        return results

    assert_equal_to_the_definition(trial, value_tolerance=0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bilateral", {"radius": 1}),
        ("wiener", {"grids": 2}),
        ("diffusion", {"steps": 2}),
        ("fuzzy", {"dering": False}),
    ],
)
def test_layers_pass_their_trials_and_agree(name, options, monkeypatch):
    model = torch.nn.Sequential(
        td.JPEG([10, 40]), td.create(name, "handcrafted", quality=[10, 40], **options)
    )
    x = torch.stack([photo(9, 13), photo(9, 13).flip(-1)]) / 255
    with torch.inference_mode(), torch.autocast("cpu"):
        model(x[:, :1, :1, :1])  # A first use may come anywhere.
    results = []
    for switch in ("triton", "0"):
        monkeypatch.setenv("TORCHDEBLOCK_KERNELS", switch)
        result = model(x.requires_grad_())
        results.append(
            (result, *torch.autograd.grad(result.square().sum(), [x, *model.parameters()]))
        )
    assert all(trials._verdicts.values())
    torch.testing.assert_close(*results, atol=2e-4, rtol=1e-3)
