"""What can be known of other devices without one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from support import ROOT, one_error_line, table_rows

from torchdeblock.benchmark import agreement
from torchdeblock.codec import jpeg
from torchdeblock.filters.temporal.lookup import gathered
from torchdeblock.jobs.ranks import choose_device
from torchdeblock.kernels.gpu import trials


@pytest.mark.skipif(torch.accelerator.is_available(), reason="a process has one accelerator")
def test_layers_and_commands_on_a_stand_in_device():
    backends = pytest.importorskip("torch.utils.backend_registration")
    if not hasattr(backends, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this torch cannot register a device from Python")
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("on_stand_in.py")]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize("size", [(1, 1), (2, 7), (9, 5)])
def test_gathering_equals_grid_sample_in_value_and_gradient(mode, size):
    planes = torch.rand(2, 3, *size, dtype=torch.float64, requires_grad=True)
    grid = (3 * torch.rand(2, 6, 11, 2, dtype=torch.float64) - 1.5).requires_grad_()
    pull = torch.randn(2, 3, 6, 11, dtype=torch.float64)
    results = gathered(planes, grid, mode), F.grid_sample(planes, grid, mode, "border", False)
    torch.testing.assert_close(
        *([r, *torch.autograd.grad(r, [planes, grid], pull)] for r in results)
    )


@pytest.mark.parametrize(
    ("error", "passes"), [("an ulp up", True), ("an ulp down", True), ("a gray level", False)]
)
def test_the_jpeg_kernels_trial_allows_an_ulp_and_no_gray_level(error, passes, monkeypatch):
    """CUDA divides by a number through its reciprocal, and Triton fuses products with sums."""

    def off(values):
        if error == "a gray level":
            return values
        return values.nextafter(torch.tensor(9.0 if error == "an ulp up" else -9.0))

    def coded(pixels, tables, white, down, across, soft):
        rounding = "soft" if soft else "straight-through"
        return jpeg._plain_round_trip(pixels, tables, (down, across), rounding, None)

    def kernel(pixels, tables, *layout):
        result = coded(pixels + (off(pixels.detach()) - pixels.detach()), tables, *layout)
        change = off(result.detach()) - result.detach()
        change[0, 0, 0, 0] += (error == "a gray level") / 255
        return result + change

    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "triton")
    monkeypatch.setattr(jpeg, "jpeg_round_trip", kernel)
    monkeypatch.setattr(jpeg, "twice_differentiable", lambda fast, _, *inputs: fast(*inputs))
    expected = None if passes else "differs from its definition"
    assert trials._fault(jpeg._trial, torch.device("cpu")) == expected


def test_the_check_on_a_cpu_compares_the_kernels(cli, monkeypatch):
    some = [case for case in agreement.cases((35, 45)) if case.name in ("bilateral", "1 - ssim")]
    monkeypatch.setattr(agreement, "cases", lambda: some)
    status, out, _ = cli("benchmark", "--check", "--threads", torch.get_num_threads())
    assert status == 0 and torch.__version__ in out
    assert [0 < float(row["gradient of pixels"]) < 1e-3 for row in table_rows(out)] == [True] * 2
    one_error_line(cli("benchmark", "--check", "--only", "jpeg"), "--check")


def with_accelerator(monkeypatch, kind):
    found = kind and torch.device(kind)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: found)
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 1)
    monkeypatch.setattr(torch.accelerator, "current_device_index", lambda: 0)


@pytest.mark.parametrize("kind", [None, "cuda", "mps"])
def test_auto_takes_the_gpu_that_there_is(kind, monkeypatch):
    with_accelerator(monkeypatch, kind)
    expected = torch.device(kind, 0) if kind else torch.device("cpu")
    assert choose_device("auto") == choose_device(kind or "cpu") == expected


@pytest.mark.parametrize(
    ("name", "kind", "cuda", "says"),
    [
        ("cuda", None, None, "built without CUDA"),
        ("cuda", None, "13.0", "use --device cpu"),
        ("cuda", "mps", None, "use --device mps"),
        ("mps", "cuda", "13.0", "use --device cuda"),
        ("cuda:1", "cuda", "13.0", "no GPU number 1"),
        ("gpu", None, None, "mps or auto"),
    ],
)
def test_a_missing_device_is_refused_with_the_cure(name, kind, cuda, says, cli, monkeypatch):
    with_accelerator(monkeypatch, kind)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    one_error_line(cli("compress", "a.png", "-o", "a.jpg", "--bpp", 1, "--device", name), says)
