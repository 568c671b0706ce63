"""The bilateral filter (Tomasi and Manduchi), with Gurung's setting for JPEG."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import restore_dtype, working_dtype
from torchdeblock.layer.filter import Filter, check_whole
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import LEVELS, PIXELS, STEP_WITHOUT_TABLE, Setting
from torchdeblock.layer.window import MAX_RADIUS, window_mean

# In pixels. A σ_space of 0 is the identity; this stands in for it without dividing by zero.
_NARROWEST = 1e-6
_AXES = {2: "(vertical, horizontal)", 3: "(depth, vertical, horizontal)"}
# Gurung's values. σ_range rises with Q_av.
_SPACE, _RANGE, _RANGE_PER_STEP = 2.0, 3.1530, 0.3241

Sigma = float | Tensor


def bilateral(
    x: Tensor,
    sigma_space: Sigma | Sequence[Sigma],
    sigma_range: Sigma,
    radius: int | Sequence[int] = 4,
    *,
    guide: Tensor | None = None,
    dims: int = 2,
) -> Tensor:
    """Filter each channel of ``(..., H, W)`` by itself, with a mirrored border.

    A pixel becomes the mean of its window, weighted by
    ``exp(−‖Δposition‖² / 2σ_space²) · exp(−Δvalue² / 2σ_range²)``.

    Args:
        x: the images.
        sigma_space: in pixels; a number, or a tensor that broadcasts against ``x``, with a value
            for each image or each pixel. A tuple gives one for each axis, in the order of ``x``.
        sigma_range: a number or such a tensor, in the units of ``guide`` or else of ``x``.
        radius: the window is ``2·radius + 1`` pixels wide. It too may be a tuple.
        guide: ``(..., G, H, W)`` with any number of channels, for the joint bilateral filter.
            Δvalue is then the Euclidean distance over the guide's channels, and all channels of
            ``x`` share it. The guide gets a gradient.
        dims: 3 for volumes ``(..., D, H, W)``, whose guide is ``(..., G, D, H, W)``.

    >>> import torch
    >>> edge = torch.tensor([[0.0, 0.02, 1.0, 1.0]])
    >>> bilateral(edge, sigma_space=1, sigma_range=0.1, radius=1)
    tensor([[0.0109, 0.0125, 1.0000, 1.0000]])
    """
    radii = _checked_radii(radius, dims)
    if x.ndim < dims or 0 in x.shape[-dims:]:
        wanted = "an image of shape (..., H, W)" if dims == 2 else "a volume (..., D, H, W)"
        raise ValueError(f"expected {wanted}, got {tuple(x.shape)}")
    values = x.to(working_dtype(x.dtype))
    values = values if values.ndim > dims else values[None]
    spaces = [_tensor("sigma_space", s, values) for s in _by_axis("sigma_space", sigma_space, dims)]
    spaces = [0.5 / sigma.clamp(min=_NARROWEST).square() for sigma in spaces]
    range_ = _tensor("sigma_range", sigma_range, values)
    guides_itself = guide is x
    if guide is not None:
        guide = _fitted(guide, values, dims)
    # Channels share their weights if they share a guide and each σ. Otherwise each is an image.
    if guide is None or any(sigma.shape[-dims - 1] != 1 for sigma in (*spaces, range_)):
        values, range_, *spaces = (each.unsqueeze(-dims - 1) for each in (values, range_, *spaces))
        guide = None if guide is None else guide.unsqueeze(-dims - 2)
    elif guides_itself:
        guide = None  # The same result, from half as much to read.
    space = torch.cat(torch.broadcast_tensors(*spaces), -dims - 1) if spaces[1:] else spaces[0]
    images, space, range_ = (_by_image(each, values, dims) for each in (values, space, range_))
    guide = None if guide is None else _by_image(guide, values, dims)
    result = window_mean(images, space, range_, radii, guide=guide)
    return restore_dtype(result.reshape(x.shape), x.dtype)


def _by_axis(name: str, value: Any, dims: int) -> list[Any]:
    """One value for all axes, or one for each."""
    if not isinstance(value, (tuple, list)):
        return [value]
    if len(value) != dims:
        cure = "; for volumes give dims=3" if len(value) == 3 else ""
        raise UsageError(f"{name} must be one value or {_AXES[dims]}, got {value!r}{cure}")
    return list(value)


def _checked_radii(radius: int | Sequence[int], dims: int) -> list[int]:
    check_whole("dims", dims, 2, 3)
    radii = _by_axis("radius", radius, dims)
    for each in radii:
        check_whole("radius", each, 0, MAX_RADIUS)
    return radii * (dims // len(radii))


def _tensor(name: str, sigma: Sigma, like: Tensor) -> Tensor:
    """A σ with the dtype and the number of dimensions of ``like``."""
    if not isinstance(sigma, Tensor):
        if isinstance(sigma, (tuple, list)) or (isinstance(sigma, np.ndarray) and sigma.size != 1):
            raise UsageError(f"{name} must be a number or a tensor, got {type(sigma).__name__}")
        if not sigma >= 0:
            raise ValueError(f"{name} must be 0 or more, got {sigma}")
        sigma = like.new_full((), sigma)
    if not _broadcasts(sigma.shape, like.shape):
        raise ValueError(
            f"{name} of shape {tuple(sigma.shape)} does not broadcast against {tuple(like.shape)}; "
            f"for one value per image use shape (N{', 1' * (like.ndim - 1)}), "
            "and for one per axis a tuple"
        )
    return sigma.to(like)[(None,) * (like.ndim - sigma.ndim)]


def _by_image(values: Tensor, like: Tensor, dims: int) -> Tensor:
    """One batch of values for each image of ``like``, or for each pixel where they vary."""
    uniform = all(side == 1 for side in values.shape[-dims:])
    own = values.shape[-dims - 1], *(values if uniform else like).shape[-dims:]
    batch = like.shape[: -dims - 1]
    return values.expand(*batch, *own).reshape(math.prod(batch), *own)


def _fitted(guide: Tensor, images: Tensor, dims: int) -> Tensor:
    """The guide with the dtype and the number of dimensions of the images."""
    same_size = guide.shape[-dims:] == images.shape[-dims:]
    if not (same_size and _broadcasts(guide.shape[: -dims - 1], images.shape[: -dims - 1])):
        raise ValueError(
            f"a guide of shape {tuple(guide.shape)} does not fit {tuple(images.shape)}; "
            f"it needs their {'depth, ' * (dims == 3)}height and width, and their batch or none"
        )
    return guide.to(images.dtype)[(None,) * (images.ndim - guide.ndim)]


def _broadcasts(shape: torch.Size, to: torch.Size) -> bool:
    pairs = zip(shape[::-1], to[::-1][: len(shape)], strict=True)
    return len(shape) <= len(to) and all(own == 1 or own == other for own, other in pairs)


class Bilateral(Filter):
    """The bilateral filter, with σ_space = 2 and σ_range = 0.3241·Q_av + 3.153.

    Args:
        sigma_space: an explicit value, in pixels. A tuple gives one for each axis, and those are
            learned apart, as ``sigma_space.z``, ``sigma_space.y`` and ``sigma_space.x``.
        sigma_range: an explicit value, in gray levels.
        radius: of the window, or a tuple with one for each axis.
        dims: 3 for volumes ``(..., C, D, H, W)``. They have no table, so a σ that is not given
            starts from its value at Q_av = 32.

    >>> import torch
    >>> layer = Bilateral(sigma_space=2, sigma_range=20)
    >>> layer(torch.rand(2, 3, 33, 37)).shape
    torch.Size([2, 3, 33, 37])
    >>> Bilateral(sigma_space=(1, 2, 2), sigma_range=10, dims=3)(torch.rand(1, 5, 8, 8)).shape
    torch.Size([1, 5, 8, 8])
    """

    needs_blocks = False
    batches = True

    def __init__(
        self,
        *,
        sigma_space: float | Sequence[float] | None = None,
        sigma_range: float | None = None,
        radius: int | Sequence[int] = 4,
        dims: int = 2,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        _checked_radii(radius, dims)
        self.radius, self.dims = radius, dims
        if dims == 3:
            without_table = _RANGE + _RANGE_PER_STEP * STEP_WITHOUT_TABLE
            sigma_space = _SPACE if sigma_space is None else sigma_space
            sigma_range = without_table if sigma_range is None else sigma_range
        spaces = [
            Setting(_SPACE, explicit=_number("sigma_space", sigma), unit=PIXELS)
            for sigma in _by_axis("sigma_space", sigma_space, dims)
        ]
        self.sigma_space: nn.Module = spaces[0]
        if len(spaces) > 1:
            self.sigma_space = nn.ModuleDict(dict(zip("zyx"[-dims:], spaces, strict=True)))
        explicit = _number("sigma_range", sigma_range)
        self.sigma_range = Setting(_RANGE, _RANGE_PER_STEP, explicit=explicit, unit=LEVELS)

    def filter_plane(self, plane: Plane) -> Tensor:
        def shaped(values: Tensor) -> Tensor:
            return values if self.dims == 2 else plane.as_volumes(values)

        def value(setting: nn.Module) -> Tensor:
            # All the slices of a volume have the same value.
            return setting(plane) if self.dims == 2 else shaped(setting(plane))[:, :, :1]

        space = [value(axis) for axis in self.sigma_space.children()] or value(self.sigma_space)
        pixels, range_ = shaped(plane.pixels), value(self.sigma_range)
        result = bilateral(pixels, space, range_, self.radius, dims=self.dims)
        return result.reshape(plane.pixels.shape)


def _number(name: str, sigma: Any) -> Any:
    """A module's σ, which is its own parameter and so cannot be another's output."""
    if isinstance(sigma, (Tensor, np.ndarray)) and (
        sigma.ndim or getattr(sigma, "requires_grad", False)
    ):
        raise UsageError(
            f"Bilateral learns its own {name}, so it takes a number, or for sigma_space a tuple "
            "with one for each axis; for a σ for each image or pixel, or one that a network "
            "predicts, call td.functional.bilateral(x, sigma_space, sigma_range)"
        )
    return sigma
