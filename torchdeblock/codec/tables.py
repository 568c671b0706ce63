"""Quantization tables. A set of them is ``(..., planes, 8, 8)``: luma first, then chroma."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from torchdeblock.codec.dct import BLOCK
from torchdeblock.core.errors import UsageError
from torchdeblock.core.notices import Notices
from torchdeblock.core.recording import has_values, needs_gradient
from torchdeblock.core.surrogates import with_gradient_of
from torchdeblock.core.tensors import Constant

Quality = float | Sequence[float] | Tensor
Tables = Tensor | ArrayLike

MAX_BASELINE_STEP = 255

#: The 64 frequencies in the order in which a file holds them: along the diagonals, back and forth.
ZIGZAG = np.array(
    sorted(range(64), key=lambda n: (n // 8 + n % 8, n // 8 if (n // 8 + n % 8) % 2 else n % 8))
)

# ITU-T T.81, tables K.1 and K.2.
ANNEX_K = np.array(
    [
        [
            [16, 11, 10, 16, 24, 40, 51, 61],
            [12, 12, 14, 19, 26, 58, 60, 55],
            [14, 13, 16, 24, 40, 57, 69, 56],
            [14, 17, 22, 29, 51, 87, 80, 62],
            [18, 22, 37, 56, 68, 109, 103, 77],
            [24, 35, 55, 64, 81, 104, 113, 92],
            [49, 64, 78, 87, 103, 121, 120, 101],
            [72, 92, 95, 98, 112, 100, 103, 99],
        ],
        [
            [17, 18, 24, 47, 99, 99, 99, 99],
            [18, 21, 26, 66, 99, 99, 99, 99],
            [24, 26, 56, 99, 99, 99, 99, 99],
            [47, 66, 99, 99, 99, 99, 99, 99],
            *[[99] * BLOCK] * 4,
        ],
    ]
)
_ANNEX_K = Constant(ANNEX_K)


def quality_tables(quality: Quality) -> Tensor:
    """libjpeg's tables ``(..., 2, 8, 8)`` for a quality from 1 to 100, or one for each image.

    >>> quality_tables(10)[0, 0, :4]
    tensor([80., 55., 50., 80.])
    """
    values = _numbers(quality, "quality")
    wrong = values[~((values >= 1) & (values <= 100))]
    if wrong.size:
        raise UsageError(f"quality must be from 1 to 100, got {wrong[0]:g}")
    return torch.tensor(_scaled_by_quality(ANNEX_K, values), dtype=torch.float32)


def tables_for_call(quality: Quality, device: torch.device, notices: Notices) -> Tensor:
    """:func:`quality_tables` on ``device``, without making the host wait for it.

    Qualities that are on a GPU, in a graph or being learned are clamped to 1…100, and checked only
    in the first calls. Their gradient is that of libjpeg's scaling without its rounding.
    """
    if not isinstance(quality, Tensor):
        if not torch.compiler.is_compiling():
            return quality_tables(quality).to(device, non_blocking=device.type == "cuda")
        quality = torch.tensor(quality, device=device)
    elif has_values(quality):
        free_to_read = quality.is_cpu and not quality.requires_grad
        if free_to_read or notices.checks("quality", quality):
            quality_tables(quality)
    given = quality.float().to(device, non_blocking=device.type == "cuda")
    values = given.detach().clamp(1, 100)
    steps = _scaled_by_quality(_ANNEX_K.like(values), values)
    if not needs_gradient(given):
        return steps
    return with_gradient_of(steps, _smoothly_scaled(with_gradient_of(values, given)))


def is_learned(quality: object) -> bool:
    """Whether a layer's own quality must be read anew in each call, for its value and gradient."""
    return isinstance(quality, nn.Parameter) or getattr(quality, "requires_grad", False)


def quality_for_call(given: Quality | None, own: Quality | None) -> Quality | None:
    """The call's quality, or else a layer's learned one, which an optimizer may take past 1…100."""
    if given is None and isinstance(own, Tensor) and is_learned(own):
        return with_gradient_of(own.detach().clamp(1, 100), own)
    return given


def quality_of(tables: Tensor) -> int | list[Any] | None:
    """The whole quality, or those for each image, that gives exactly these tables."""
    if tables.shape[-3] != 2:
        return None
    known = _scaled_by_quality(ANNEX_K, np.arange(1, 101))
    equal = (_numbers(tables, "tables")[..., None, :, :, :] == known).all((-3, -2, -1))
    return (equal.argmax(-1) + 1).tolist() if equal.any(-1).all() else None


def scaled_tables(multiplier: float) -> Tensor:
    """Annex K's tables times ``multiplier``, in whole steps that a baseline file can hold."""
    _check_positive(multiplier, "the table multiplier")
    steps = np.floor(ANNEX_K * multiplier + 0.5)
    return torch.tensor(steps.clip(1, MAX_BASELINE_STEP), dtype=torch.float32)


def uniform_tables(step: float) -> Tensor:
    """Tables with one step for every frequency."""
    _check_positive(step, "the quantization step")
    return torch.full((2, BLOCK, BLOCK), float(step))


def as_steps(table: Tables) -> Tensor:
    """Check steps given as ``(..., 8, 8)`` or as one number, and copy them into a tensor."""
    values = _numbers(table, "a quantization table")
    if values.ndim == 0:
        values = np.full((BLOCK, BLOCK), values)
    if values.shape[-2:] != (BLOCK, BLOCK):
        raise UsageError(f"a quantization table must be 8×8, got shape {values.shape}")
    if not (np.isfinite(values) & (values > 0)).all():
        raise UsageError("every step of a quantization table must be positive and finite")
    if isinstance(table, Tensor) and table.is_floating_point():
        # A module that holds float64 cannot move to MPS.
        lossless = not table.requires_grad and (values.astype(np.float32) == values).all()
        return (table.float() if lossless else table).expand(values.shape).clone()
    return torch.tensor(values, dtype=torch.float32)


def choose_tables(quality: Quality | None, tables: Tables | None) -> Tensor | None:
    """The set of tables that a layer's ``quality`` or ``tables`` argument stands for."""
    if quality is not None and tables is not None:
        raise UsageError("give either quality or tables, not both")
    if quality is not None:
        return quality_tables(quality)
    if tables is None:
        return None
    steps = as_steps(tables)
    steps = steps[None] if steps.ndim == 2 else steps
    if steps.shape[-3] not in (1, 2, 3):
        raise UsageError(
            "tables must be 8×8, or (..., planes, 8, 8) with 1, 2 or 3 planes, "
            f"got shape {tuple(steps.shape)}"
        )
    return steps


def plane_table(tables: Tensor, plane: int, leading: Sequence[int]) -> Tensor:
    """One plane's table ``(*leading, 8, 8)`` for each image. The last table serves later planes."""
    table = tables[..., min(plane, tables.shape[-3] - 1), :, :]
    given = tuple(table.shape[:-2])
    # One value for each item of the batch also covers that item's frames or crops.
    if len(given) > len(leading) or any(
        count not in (1, images) for count, images in zip(given, leading[: len(given)], strict=True)
    ):
        if math.prod(given) != 1:
            raise ValueError(
                f"got qualities or tables for {given} images but pixels of {tuple(leading)} "
                "images; give one for all of them, or one for each"
            )
        given = ()
    table = table.reshape(*given, *[1] * (len(leading) - len(given)), BLOCK, BLOCK)
    return table.expand(*leading, BLOCK, BLOCK)


def mean_step(table: Tensor) -> Tensor:
    """Q_av, the mean of the nine lowest frequencies' steps: one number for a table's coarseness."""
    return table[..., :3, :3].mean(dim=(-2, -1))


def _scaled_by_quality(base: Any, quality: Any) -> Any:
    """libjpeg's scaling, for arrays and tensors alike."""
    percent = (quality < 50) * (5000 // quality) + (quality >= 50) * ((200 - 2 * quality) // 1)
    return ((base * percent[..., None, None, None] + 50) // 100).clip(1, MAX_BASELINE_STEP)


def _smoothly_scaled(quality: Tensor) -> Tensor:
    """The limit of 255 is approached and never reached, so that quality 1 still has a gradient."""
    factor = torch.where(quality < 50, 50 / quality, 2 - quality / 50)
    steps = _ANNEX_K.like(quality) * factor[..., None, None, None]
    return steps * (1 + (steps / MAX_BASELINE_STEP) ** 4) ** -0.25


def _numbers(values: object, name: str) -> np.ndarray:
    if isinstance(values, Tensor):
        values = values.tolist()
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise UsageError(f"{name} must be a number or an array of them, got {values!r}") from None


def _check_positive(value: float, name: str) -> None:
    if not 0 < value < math.inf:
        raise UsageError(f"{name} must be positive and finite, got {value:g}")
