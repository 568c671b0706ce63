"""Any damage as a layer: real codecs forward, and a gradient that knows what survives them."""

import math
from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from PIL import Image
from torch import Tensor
from torch.utils.data import get_worker_info
from torchvision import tv_tensors
from torchvision.transforms import v2

from torchdeblock.core.compat import uncompiled
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.core.notices import Notices
from torchdeblock.core.tensors import check_pixels, restore_dtype, working_dtype
from torchdeblock.core.value_range import RangeLike, checked_range, from_unit, range_for, to_unit
from torchdeblock.data.damage_ops import damaged
from torchdeblock.data.recipe import Draw, recipe_of, recipe_text
from torchdeblock.data.spawning import sendable
from torchdeblock.data.stages import Function, Spoiler
from torchdeblock.io.round_trips import require_encoder
from torchdeblock.jobs.damage_steps import listed
from torchdeblock.layer.transforming import on_pixels

Gradient = Literal["surviving", "straight-through"]

_SEEDS = 2**62
_GEOMETRY = (tv_tensors.Mask, tv_tensors.BoundingBoxes, tv_tensors.KeyPoints)


class Damage(v2.Transform):
    """Damage pixels ``(..., C, H, W)`` with real codecs, differentiably and on any device.

    The output is the libraries' own, bit for bit, in ``train()`` as in ``eval()``. Encoders run on
    the CPU, in as many threads as torch has. It is also a torchvision transform.

    Args:
        damage: stages from left to right, such as ``"shrink:0.5-1 blur:0-1.5 webp:40-80"``, where
            A-B is drawn for each image. They are ``jpeg``, ``webp``, ``avif`` and ``jxl`` with a
            quality; ``h264``, ``hevc``, ``vp9``, ``mpeg1``, ``mpeg2``, ``mpeg4``, ``h263`` and
            ``h263p`` with a QP; ``noise`` and ``blur`` with a σ; ``shrink`` and ``resize`` with a
            factor; and ``crop:X,Y``. Or any codec, as a function from floats ``(1, C, H, W)`` in
            [0, 1] to as many. Or a list of these, of which each image draws one.
        gradient: that of the codecs. ``"surviving"`` passes the frequencies that the output
            still has, and ``"straight-through"`` passes all.
        clips: take the pixels as ``(..., T, C, H, W)``. A clip's frames share one draw, and a
            video codec codes them together. A ``tv_tensors.Video`` is always a clip.
        subsampling: the chroma layout of ``jpeg``.
        value_range: black and white in float pixels, as ``JPEG`` takes it.
        generator: what to draw from, instead of torch's own generator.

    >>> layer = Damage("blur:0.5 webp:40-80")
    >>> layer(torch.rand(2, 3, 33, 37)).shape
    torch.Size([2, 3, 33, 37])
    >>> [str(draw)[:14] for draw in layer.drawn]
    ['blur:0.5 webp:', 'blur:0.5 webp:']
    """

    def __init__(
        self,
        damage: str | Spoiler | Sequence[str | Spoiler],
        gradient: Gradient = "surviving",
        *,
        clips: bool = False,
        subsampling: str = "420",
        value_range: RangeLike | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._damages: list[str | Function] = []
        for entry in listed(damage):
            entry.check_subsampling(subsampling, "the layer around it")
            each = entry.damage
            self._damages.append(each if isinstance(each, str) else Function(each))
        if not self._damages:
            raise UsageError("give at least one damage, such as 'jpeg:30-90'")
        self._subsampling = subsampling
        self._recipe = recipe_text(self._damages, subsampling)
        recipe = recipe_of(self._recipe)
        for name in sorted(recipe.names):
            require_encoder(name)
        self._length, self._is_random = recipe.length, recipe.is_random
        self._resizes, self._draws_size = recipe.resizes, recipe.draws_size
        self.gradient, self.clips, self.generator = gradient, clips, generator
        self.value_range = checked_range(value_range)
        self._notices = Notices()
        self._last: tuple[Tensor, int] | None = None

    @property
    def damages(self) -> list[str | Spoiler]:
        """The descriptions and functions that the images draw from."""
        return [each if isinstance(each, str) else each.function for each in self._damages]

    @property
    def subsampling(self) -> str:
        """The chroma layout of ``jpeg``."""
        return self._subsampling

    @property
    def gradient(self) -> Gradient:
        """The codecs' gradient. It can be assigned."""
        return self._gradient

    @gradient.setter
    def gradient(self, gradient: Gradient) -> None:
        if gradient not in get_args(Gradient):
            raise unknown("gradient", gradient, get_args(Gradient))
        self._gradient = gradient

    @property
    def drawn(self) -> list[Draw]:
        """What each image or clip of the last call got.

        Each has ``choice``, its damage's place in the list, and ``stages``, pairs of a name and
        its values. ``str`` of one is a description, such as ``"blur:0.731 webp:55"``.
        """
        if self._last is None:
            return []
        seed, count = self._last
        return [recipe_of(self._recipe).draw(int(seed), number) for number in range(count)]

    def check_inputs(self, flat_inputs: list[Any]) -> None:
        if not any(isinstance(item, (Tensor, Image.Image)) for item in flat_inputs):
            check_pixels(flat_inputs[0] if flat_inputs else None)

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        if not self._is_random:
            return {"seed": torch.zeros((), dtype=torch.int64, device="cpu")}
        if self.generator is None:
            return {"seed": torch.randint(_SEEDS, (), device="cpu")}
        return {"seed": uncompiled(self._own_seed)(self.generator)}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if self._resizes and isinstance(inpt, _GEOMETRY):
            self._notices.warn(
                "geometry",
                f"Damage changes the image's size but not the {type(inpt).__name__}; "
                "use shrink, or torchvision's own Resize and RandomCrop",
            )
        is_clip = self.clips or isinstance(inpt, tv_tensors.Video)
        return on_pixels(lambda pixels: self._damaged(pixels, params["seed"], is_clip), inpt)

    def extra_repr(self) -> str:
        names = [each if isinstance(each, str) else each.name for each in self._damages]
        parts = [repr(names if len(names) > 1 else names[0]), f"gradient={self.gradient!r}"]
        parts += ["clips=True"] * self.clips
        parts += [f"subsampling={self.subsampling!r}"] * (self.subsampling != "420")
        return ", ".join(parts + [f"value_range={self.value_range}"] * bool(self.value_range))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "generator": sendable(self.generator)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._recipe = recipe_text(self._damages, self._subsampling)  # The functions are new ones.

    def _damaged(self, pixels: Tensor, seed: Tensor, is_clip: bool) -> Tensor:
        check_pixels(pixels, any_channels=True)
        if is_clip and pixels.ndim < 4:
            raise ValueError(f"expected clips (..., T, C, H, W), got shape {tuple(pixels.shape)}")
        value_range = range_for(pixels.dtype, checked_range(self.value_range))
        self._notices.check_range(self, pixels, value_range)
        values = pixels if pixels.dtype == torch.uint8 else pixels.to(working_dtype(pixels.dtype))
        count = math.prod(pixels.shape[: -4 if is_clip else -3])
        frames = pixels.shape[-4] if is_clip else 1
        clips = to_unit(values, value_range).reshape(count, frames, *pixels.shape[-3:])
        run = uncompiled(damaged) if self._draws_size else damaged
        for place in range(self._length):
            clips = run(clips, seed, self._recipe, place, self.gradient == "surviving")
        if not torch.compiler.is_exporting():
            self._last = seed, count
        result = clips.reshape(*pixels.shape[:-2], *clips.shape[-2:])
        return (
            result
            if result.dtype == torch.uint8
            else restore_dtype(from_unit(result, value_range), pixels.dtype)
        )

    def _own_seed(self, generator: torch.Generator) -> Tensor:
        """Each DataLoader worker has a copy of the generator, so its own seed is mixed in."""
        seed = torch.randint(_SEEDS, (), generator=generator, device=generator.device).cpu()
        worker = get_worker_info()
        return seed if worker is None else seed ^ worker.seed % _SEEDS
