"""A kernel's first use on a device, which compares it with its definition on a small input."""

import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from torchdeblock.core.compat import constant_result
from torchdeblock.kernels.gpu import installed

#: Gives a tensor of a shape, uniform between two numbers, whose gradient is then compared too.
Draw = Callable[[Sequence[int], float, float], Tensor]
#: Calls a function that has a kernel, in each of the kernel's forms, on what it draws.
Trial = Callable[[Draw], list[Tensor]]

# Shares of a tensor's largest value. One gray level of a JPEG is well above the first.
_VALUE_TOLERANCE, _GRADIENT_TOLERANCE = 2e-4, 5e-3

_verdicts: dict[tuple[Trial, torch.device], bool] = {}
_lock = threading.Lock()
_on_trial = threading.local()


@constant_result
def passes(trial: Trial, device: torch.device) -> bool:
    """Whether the kernels that ``trial`` calls may be used. If they fail, it warns, once."""
    if hasattr(_on_trial, "with_kernels"):
        return _on_trial.with_kernels
    if (trial, device) not in _verdicts:
        if not _can_try(device):
            return False
        # A new thread is outside the caller's autocast, inference mode, checkpoints and tracers.
        with _lock, ThreadPoolExecutor(1) as thread:
            if (trial, device) not in _verdicts:
                fault = thread.submit(_fault, trial, device).result()
                _verdicts[trial, device] = fault is None
                if fault:
                    warnings.warn(
                        f"the Triton kernel of {trial.__module__} {fault} on {device}, so plain "
                        "torch takes its place, which is slower; TORCHDEBLOCK_KERNELS=0 skips it",
                        stacklevel=2,
                    )
    return _verdicts[trial, device]


def results(trial: Trial, device: torch.device, with_kernels: bool) -> list[list[Tensor]]:
    """What ``trial`` returns, and the gradients of all that it drew."""
    generator, drawn = torch.Generator().manual_seed(0), []

    def draw(shape: Sequence[int], low: float, high: float) -> Tensor:
        values = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
        drawn.append((low + values * (high - low)).to(device).requires_grad_())
        return drawn[-1]

    _on_trial.with_kernels = with_kernels
    try:
        with torch.autograd.set_multithreading_enabled(False):
            values = trial(draw)
            inputs = list(drawn)
            pulls = [draw(value.shape, -1, 1).detach() for value in values]
            return [values, list(torch.autograd.grad(values, inputs, pulls))]
    finally:
        del _on_trial.with_kernels


def _can_try(device: torch.device) -> bool:
    # Tensors may be fake, and a graph that is being captured allows no other work.
    if device.type == "cuda" and (
        not torch.cuda.is_available() or torch.cuda.is_current_stream_capturing()
    ):
        return False
    return installed()


def _fault(trial: Trial, device: torch.device) -> str | None:
    try:
        found, expected = (results(trial, device, wanted) for wanted in (True, False))
        tolerances = (_VALUE_TOLERANCE, _GRADIENT_TOLERANCE)
        for ours, theirs, tolerance in zip(found, expected, tolerances, strict=True):
            for mine, true in zip(ours, theirs, strict=True):
                if not (mine - true).abs().max() <= tolerance * true.abs().max():
                    return "differs from its definition"
    except Exception as error:  # Triton's compiler, the C compiler and the driver each have theirs.
        last_line = str(error).strip().rpartition("\n")[2]
        return f"fails ({type(error).__name__}: {last_line})"
    return None
