"""The adaptive bilateral filter (Zhang and Gunturk)."""

from typing import Any

import torch
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import average_down, repeat_up
from torchdeblock.core.precision import exact_product
from torchdeblock.core.tensors import Constant
from torchdeblock.filters.bilateral import bilateral
from torchdeblock.layer.filter import Filter, check_whole
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.setting import LEVELS, PIXELS, Setting
from torchdeblock.layer.window import MAX_RADIUS

_EACH_BLOCK = (BLOCK, BLOCK)
_DISTANCE_FROM_EDGE = Constant([0, 1, 2, 3, 4, 5, 6, 7])


class AdaptiveBilateral(Filter):
    """A bilateral filter whose σ_range rises at block steps and whose σ_space falls in texture.

    ``σ_range = sigma_range + step_gain·step``, where each step across a block edge is capped at
    ``step_limit·sigma_range`` and fades into the block over ``step_reach`` pixels.
    ``σ_space = sigma_space_min + sigma_space / (1 + s / texture)``, where s is the block's standard
    deviation. The paper gives no constants, so the handcrafted ones are ours.
    """

    batches = True

    def __init__(
        self,
        *,
        sigma_space: float | None = None,
        sigma_space_min: float | None = None,
        texture: float | None = None,
        sigma_range: float | None = None,
        step_gain: float | None = None,
        step_limit: float | None = None,
        step_reach: float | None = None,
        radius: int = 4,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_whole("radius", radius, 0, MAX_RADIUS)
        self.radius = radius
        self.sigma_space = Setting(2.5, explicit=sigma_space, unit=PIXELS)
        self.sigma_space_min = Setting(0.8, explicit=sigma_space_min, unit=PIXELS)
        self.texture = Setting(10.0, explicit=texture, unit=LEVELS)
        self.sigma_range = Setting(2.0, per_step=0.25, explicit=sigma_range, unit=LEVELS)
        self.step_gain = Setting(0.5, explicit=step_gain)
        self.step_limit = Setting(1.5, explicit=step_limit, unit="× sigma_range")
        self.step_reach = Setting(1.5, explicit=step_reach, unit=PIXELS)

    @property
    def reach(self) -> int:
        return BLOCK + self.radius

    def filter_plane(self, plane: Plane) -> Tensor:
        pixels, floor = plane.pixels, self.sigma_range(plane)
        fading = torch.exp(-_DISTANCE_FROM_EDGE.like(pixels) / (self.step_reach(plane) + 1e-6))
        profile, limit = self.step_gain(plane) * fading, self.step_limit(plane) * floor
        steps = _spread_steps(pixels, profile, limit) + _spread_steps(pixels.mT, profile, limit).mT
        centred = pixels - plane.middle
        variance = average_down(centred**2, _EACH_BLOCK) - average_down(centred, _EACH_BLOCK) ** 2
        flatness = 1 / (1 + (variance.clamp(min=0) + 0.25).sqrt() / (self.texture(plane) + 1e-6))
        sigma_space = self.sigma_space_min(plane) + self.sigma_space(plane) * flatness
        return bilateral(pixels, repeat_up(sigma_space, _EACH_BLOCK), floor + steps, self.radius)


def _spread_steps(pixels: Tensor, profile: Tensor, limit: Tensor) -> Tensor:
    """The steps across vertical block edges, times ``profile`` into the block on each side."""
    steps = (pixels[..., BLOCK::BLOCK] - pixels[..., BLOCK - 1 : -1 : BLOCK]).abs().minimum(limit)
    steps = torch.nn.functional.pad(steps, (1, 1))
    sides = torch.stack([steps[..., :-1], steps[..., 1:]], dim=-1).flatten(2, 3)
    return exact_product(sides, torch.cat([profile, profile.flip(-1)], dim=-2)).reshape(
        pixels.shape
    )
