"""Whether each layer and metric gives on a device what its definition gives on the CPU."""

import copy
import math
import os
import platform
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn

from torchdeblock import __version__, metrics
from torchdeblock.benchmark.measure import photo
from torchdeblock.codec import JPEG, BlockDCT
from torchdeblock.core.hardware import processor
from torchdeblock.core.tensors import PEAK
from torchdeblock.filters.temporal import TemporalDeblock
from torchdeblock.kernels import gpu
from torchdeblock.presets.registry import list_filters
from torchdeblock.presets.store import create

HEADER = ["layer", "value", "gradient of pixels", "gradient of parameters", "agrees", "note"]
#: A correction or a score, and a gradient, may be off by these fractions of their size.
VALUE_TOLERANCE, GRADIENT_TOLERANCE = 0.001, 0.01
# A network's convolutions are left to TF32, like those of any other.
_NETWORK_TOLERANCES = 0.02, 0.1
# Neither side is a multiple of a block.
_SIZE = 75, 93
_QUALITY, _QP, _FRAMES = 20, 12, 3


@dataclass(frozen=True)
class Case:
    """``call(layer, pixels, reference)`` gives what is compared. A metric has no layer."""

    name: str
    layer: nn.Module | None
    call: Callable[[Any, Tensor, Tensor], Tensor]
    pixels: Tensor
    reference: Tensor

    def results(self, device: torch.device) -> list[Tensor]:
        """The value, and the gradients of the pixels and of the parameters, flat and on the CPU."""
        layer = copy.deepcopy(self.layer or nn.Module()).to(device)
        pixels = self.pixels.detach().to(device).requires_grad_()
        value = self.call(layer, pixels, self.reference.to(device))
        if value.requires_grad:
            pull = torch.rand(value.shape, generator=torch.Generator().manual_seed(0))
            value.backward(pull.to(device) - 0.25)
        return [_flat(value), _flat(pixels.grad), _flat(*(p.grad for p in layer.parameters()))]

    @property
    def tolerances(self) -> tuple[float, ...]:
        names = [name for name, _ in self.layer.named_parameters()] if self.layer else []
        is_network = any(name.endswith("weight") for name in names)
        value, gradient = (
            _NETWORK_TOLERANCES if is_network else (VALUE_TOLERANCE, GRADIENT_TOLERANCE)
        )
        return value, gradient, gradient


@dataclass(frozen=True)
class Agreement:
    """The norm of each difference over that of the CPU's result, or None where there is none."""

    name: str
    errors: list[float | None]
    agrees: bool
    note: str

    def cells(self) -> list[str]:
        errors = [
            "" if error is None else f"{error:.0e}" if error else "0" for error in self.errors
        ]
        return [self.name, *errors, "yes" if self.agrees else "NO", self.note]


def cases(size: tuple[int, int] = _SIZE) -> Iterator[Case]:
    """A filter is compared in its correction, which a filter that does nothing gets all wrong."""
    from torchdeblock.data.damage_layer import Damage  # torchvision is slow to import.

    height, width = size
    scene = photo(100 + height + _FRAMES, 160 + width + _FRAMES, colour=True)[0, :, 100:, 160:]
    clip = torch.stack([scene[:, n : n + height, n : n + width] for n in range(_FRAMES)])
    original, damaged = clip[:1], JPEG(_QUALITY)(clip)

    def correction(layer: nn.Module, pixels: Tensor, _: Tensor) -> Tensor:
        return layer(pixels) - pixels.detach()

    def bits(layer: JPEG, pixels: Tensor, _: Tensor) -> Tensor:
        return layer.encode(pixels).estimated_bits()

    def on_clip(layer: TemporalDeblock, frames: Tensor, _: Tensor) -> Tensor:
        return layer.video(frames, qp=_QP) - frames.detach()

    soft = JPEG(_QUALITY, "444", learnable=True, rounding="soft")
    yield Case("JPEG", JPEG(_QUALITY), correction, original, original)
    yield Case("JPEG, learnable", soft, correction, original, original)
    yield Case("JPEG, estimated bits", soft, bits, original, original)
    yield Case("BlockDCT", BlockDCT(), lambda layer, pixels, _: layer(pixels), original, original)
    # A codec comes first: after another stage, one level of float error would change its output.
    for text in ("jpeg:20", "webp:40", "shrink:0.7 blur:1"):
        yield Case(f"Damage, {text}", Damage(text), correction, original, original)
    for name in list_filters():
        yield Case(name, create(name, quality=_QUALITY), correction, damaged[:1], original)
    yield Case("temporal, a clip", create("temporal"), on_clip, damaged, clip)

    # Slight damage is the hard case for a metric, which then takes small differences of large sums.
    slight = (original + (damaged[:1] - original) / 4).clamp(0.5 / PEAK, 1)
    for name, score in _SCORES.items():
        yield Case(name, None, lambda _, x, y, f=score: f(x, y), slight, original)  # type: ignore[misc]


_SCORES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "mse": metrics.mse,
    "l1": metrics.l1,
    "psnr": metrics.psnr,
    "psnr_b": metrics.psnr_b,
    "bef": lambda pixels, _: metrics.bef(pixels),
    "gbim": lambda pixels, _: metrics.gbim(pixels),
    "1 - ssim": lambda *pair: 1 - metrics.ssim(*pair),
    "1 - ms_ssim": lambda *pair: 1 - metrics.ms_ssim(*pair),
    "100 - ssimulacra2": lambda *pair: 100 - metrics.ssimulacra2(*pair),
    "mdc": lambda pixels, reference: metrics.mdc(pixels, reference.roll(1, -1), reference),
    "edge_validity": metrics.edge_validity,
}


def compared(case: Case, device: torch.device) -> Agreement:
    """An error on the device, or a kernel that gave way to its definition, is told in the note."""
    with mock.patch.dict(os.environ, TORCHDEBLOCK_KERNELS="0"):
        expected = case.results(torch.device("cpu"))
    try:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", UserWarning)
            found = case.results(device)
    except Exception as error:  # Whatever it is, the other rows are still wanted.
        return Agreement(case.name, [None] * 3, False, f"{type(error).__name__}: {_line(error)}")
    errors = [*map(_relative_error, found, expected)]
    pairs = zip(errors, case.tolerances, strict=True)
    agrees = all(error is None or error <= tolerance for error, tolerance in pairs)
    notes = (_line(w.message) for w in said if issubclass(w.category, UserWarning))
    return Agreement(case.name, errors, agrees, "; ".join(dict.fromkeys(notes)))


def setup(device: torch.device) -> str:
    """What someone who reads the table needs to know about where it was made."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else processor()
    parts = [
        f"torchdeblock {__version__} on {device} ({name})",
        f"torch {torch.__version__}",
        f"Triton {version('triton')}" if device.type == "cuda" and gpu.installed() else "",
        f"Python {platform.python_version()}",
        platform.platform(),
    ]
    return ", ".join(filter(None, parts))


def _relative_error(found: Tensor, expected: Tensor) -> float | None:
    if found.shape != expected.shape:
        return math.inf
    if not expected.numel():
        return None
    return ((found - expected).norm() / expected.norm().clamp(min=1e-30)).item()


def _flat(*tensors: Tensor | None) -> Tensor:
    parts = [tensor.detach().cpu().flatten() for tensor in tensors if tensor is not None]
    return torch.cat(parts).double() if parts else torch.empty(0)


def _line(message: object) -> str:
    return str(message).strip().partition("\n")[0]
