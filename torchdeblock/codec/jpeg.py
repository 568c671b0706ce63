"""JPEG compression as a layer."""

from dataclasses import replace
from functools import partial
from typing import Any, get_args

import torch
from torch import Tensor

from torchdeblock import kernels
from torchdeblock.codec.coded import Coded
from torchdeblock.codec.colour import libjpeg_ycbcr
from torchdeblock.codec.dct import BLOCK, LEVEL_SHIFT, libjpeg_dct
from torchdeblock.codec.pixel_layer import PixelLayer
from torchdeblock.codec.quantizer import Quantizer, Rounding, nearest_index
from torchdeblock.codec.sampling import FULL, Ratio, libjpeg_down
from torchdeblock.codec.surviving import surviving_slope
from torchdeblock.codec.tables import (
    Quality,
    Tables,
    choose_tables,
    is_learned,
    plane_table,
    quality_for_call,
    quality_of,
    tables_for_call,
)
from torchdeblock.core.errors import unknown
from torchdeblock.core.lifetime import trainable_later, with_values
from torchdeblock.core.recording import has_values, needs_gradient
from torchdeblock.core.surrogates import clip, round_through, with_gradient_of, with_linear_gradient
from torchdeblock.core.tensors import PEAK, check_pixels, from_levels, to_levels, working_dtype
from torchdeblock.core.value_range import RangeLike, ValueRange, from_unit, to_unit
from torchdeblock.kernels.gpu.trials import Draw
from torchdeblock.kernels.jpeg import jpeg_round_trip
from torchdeblock.kernels.second_order import twice_differentiable

DEFAULT_QUALITY = 75


def transform(pixels: Tensor, ratio: Ratio, value_range: ValueRange | None = None) -> Coded:
    """The encoder up to quantization: a ``Coded`` whose indices are the coefficients themselves."""
    check_pixels(pixels)
    levels = round_through(clip(to_levels(pixels, value_range), PEAK))
    gray = levels.shape[-3] == 1
    planes = [levels[..., 0, :, :]] if gray else libjpeg_ycbcr(levels)
    samples = [
        libjpeg_down(plane, ratio if number else FULL) for number, plane in enumerate(planes)
    ]
    return Coded(
        indices=tuple(libjpeg_dct(plane - LEVEL_SHIFT) for plane in samples),
        tables=(levels.new_ones(BLOCK, BLOCK),) * len(planes),
        sampling=(FULL,) if gray else (ratio, FULL, FULL),
        size=(pixels.shape[-2], pixels.shape[-1]),
        colour="gray" if gray else "ycbcr",
        dtype=pixels.dtype,
        value_range=value_range,
    )


def quantized(transformed: Coded, tables: Tensor, rounding: Rounding = "straight-through") -> Coded:
    """The result of :func:`transform`, quantized with ``tables (..., planes, 8, 8)``."""
    planes = transformed.indices
    own = [plane_table(tables.to(plane), n, plane.shape[:-4]) for n, plane in enumerate(planes)]
    steps = [table[..., None, None, :, :] for table in own]
    scaled = tuple(plane / step for plane, step in zip(planes, steps, strict=True))
    return replace(
        transformed,
        indices=tuple(nearest_index(*pair, rounding) for pair in zip(scaled, steps, strict=True)),
        tables=tuple(own),
        unrounded=scaled if needs_gradient(tables, *planes) else None,
    )


def round_trip(
    pixels: Tensor,
    tables: Tensor,
    ratio: Ratio,
    rounding: Rounding = "straight-through",
    value_range: ValueRange | None = None,
) -> Tensor:
    """Pixels after :func:`transform`, :func:`quantized` and decoding, by a kernel if one fits."""
    tables = tables.to(pixels.device, working_dtype(pixels.dtype))
    if rounding == "surviving":
        result = round_trip(pixels.detach(), tables, ratio, value_range=value_range)
        wanted = needs_gradient(pixels) and pixels.is_floating_point()
        return _surviving(result, pixels, value_range) if wanted else result
    draws_noise = rounding == "noise" and needs_gradient(tables)
    if not kernels.usable(tables, trial=_trial) or draws_noise or not pixels.numel():
        return _plain_round_trip(pixels, tables, ratio, rounding, value_range)
    *leading, channels, height, width = pixels.shape
    in_unit = pixels.dtype == torch.float32 and value_range is None
    white = 1.0 if in_unit else PEAK
    values = pixels if in_unit else to_levels(pixels, value_range)
    if in_unit and needs_gradient(pixels) and not pixels.is_leaf:
        values = pixels.clone()  # The op keeps its input, which the caller may change in place.
    own = torch.stack([plane_table(tables, plane, leading) for plane in range(channels)], dim=-3)
    result = twice_differentiable(
        lambda x, own: jpeg_round_trip(x, own, white, *ratio, rounding == "soft"),
        lambda x, own: _plain_round_trip(x, own, ratio, rounding, None if in_unit else (0, PEAK)),
        values.reshape(-1, channels, height, width),
        own.reshape(-1, channels, BLOCK, BLOCK),
    ).reshape(pixels.shape)
    if in_unit or pixels.dtype == torch.uint8:
        return result.to(pixels.dtype)
    return from_levels(result, pixels.dtype, value_range)


def _surviving(result: Tensor, pixels: Tensor, value_range: ValueRange | None) -> Tensor:
    """``result`` with the surviving gradient for ``pixels``, beside any for the tables."""
    dtype = working_dtype(pixels.dtype)
    given = clip(to_unit(pixels.to(dtype), value_range), 1)
    # Both are copies, so the caller may change the input and the result in place.
    before, after = given.detach(), to_unit(result.detach().to(dtype, copy=True), value_range)
    slope = partial(surviving_slope, before=before, after=after)
    arrived = with_linear_gradient(after, given, slope, partial(slope, transposed=True))
    surrogate = from_unit(arrived, value_range).to(result.dtype)
    return with_gradient_of(
        result.detach(), result + surrogate if needs_gradient(result) else surrogate
    )


def _trial(draw: Draw) -> list[Tensor]:
    pixels, steps = draw((3, 19, 13), -0.1, 1.1), round_through(draw((2, BLOCK, BLOCK), 2, 40))
    return [round_trip(pixels, steps, (2, 2), "soft"), round_trip(pixels[:1], steps, FULL)]


def _plain_round_trip(
    pixels: Tensor, tables: Tensor, ratio: Ratio, rounding: Rounding, value_range: ValueRange | None
) -> Tensor:
    return quantized(transform(pixels, ratio, value_range), tables, rounding).decode()


class JPEG(PixelLayer):
    """A differentiable JPEG round trip of pixels ``(..., C, H, W)`` that lands on libjpeg's.

    ``quality``, ``tables``, ``subsampling``, ``rounding`` and ``value_range`` can be assigned.

    Args:
        quality: libjpeg's quality from 1 to 100, or one for each image. The default is 75.
            A tensor that requires a gradient gets one.
        subsampling: ``"444"``, ``"422"``, ``"420"``, ``"440"`` or ``"411"``.
        tables: instead of a quality, one step, one 8×8 table, or ``(..., planes, 8, 8)`` with
            luma first. See also ``scaled_tables``.
        learnable: make the tables parameters.
        rounding: the gradient of quantization; see ``Quantizer``.
        value_range: black and white in float pixels, such as ``(-1, 1)``. Each end may be one
            number for each channel. The default is ``(0, 1)``; uint8 is always 0 to 255.

    >>> import torch
    >>> jpeg, x = JPEG(quality=10), torch.rand(2, 3, 33, 37)
    >>> jpeg.encode(x)
    Coded(ycbcr, size=(33, 37), sampling=((2, 2), (1, 1), (1, 1)), batch=(2,))
    >>> torch.equal(jpeg.encode(x).decode(), jpeg(x))
    True
    """

    def __init__(
        self,
        quality: Quality | None = None,
        subsampling: str = "420",
        *,
        tables: Tables | None = None,
        learnable: bool = False,
        rounding: Rounding = "straight-through",
        value_range: RangeLike | None = None,
    ) -> None:
        super().__init__(subsampling, value_range)
        self._quality, steps = _chosen(quality, tables)
        self.quantizer = Quantizer(steps, learnable=learnable, rounding=rounding)
        self.register_load_state_dict_post_hook(_find_quality)

    @property
    def quality(self) -> Quality | None:
        """The quality of the tables before any learned factors, or None for other tables."""
        return self._quality

    @quality.setter
    def quality(self, quality: Quality | None) -> None:
        if quality is not None or self._quality is not None:
            self._start_from(*_chosen(quality, None))

    @property
    def tables(self) -> Tensor:
        """The steps in force, ``(..., planes, 8, 8)``."""
        return self._tables_at(None, self.quantizer.steps.device)

    @tables.setter
    def tables(self, tables: Tables) -> None:
        self._start_from(*_chosen(None, tables))
        if self.quantizer.log_factor is not None:
            self.quantizer.log_factor.detach().zero_()

    @property
    def rounding(self) -> Rounding:
        """The gradient of quantization."""
        return self.quantizer.rounding

    @rounding.setter
    def rounding(self, rounding: Rounding) -> None:
        if rounding not in get_args(Rounding):
            raise unknown("rounding", rounding, get_args(Rounding))
        self.quantizer.rounding = rounding

    def encode(self, pixels: Tensor, quality: Quality | None = None) -> Coded:
        """Compress pixels, rounded to 8 bits as an encoder would receive them.

        Args:
            pixels: ``(..., C, H, W)``.
            quality: for this call only: a number, or one for each image. Learned factors apply.
        """
        tables = self._tables_for(pixels, quality)
        return quantized(transform(pixels, self.ratio, self.value_range), tables, self.rounding)

    def forward(self, pixels: Tensor, quality: Quality | None = None) -> Tensor:
        """The decoding of what ``encode`` gives."""
        tables = self._tables_for(pixels, quality)
        return round_trip(pixels, tables, self.ratio, self.rounding, self.value_range)

    def extra_repr(self) -> str:
        shown = self.quality
        if isinstance(shown, Tensor) and has_values(shown):
            shown = shown.tolist()
        quality = "" if shown is None else f"quality={shown}"
        factors = self.quantizer.log_factor
        if quality and factors is not None and has_values(factors) and factors.any():
            quality += " × learned factors"
        value_range = self.value_range and f"value_range={self.value_range}"
        return ", ".join(filter(None, (quality, f"subsampling={self.subsampling!r}", value_range)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "quality":  # A module would take a parameter for itself, past the property.
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def _tables_for(self, pixels: Tensor, quality: Quality | None) -> Tensor:
        check_pixels(pixels)
        self.notices.check_range(self, pixels, self.value_range)
        return self._tables_at(quality, pixels.device)

    def _tables_at(self, quality: Quality | None, device: torch.device) -> Tensor:
        steps = self.quantizer.steps
        quality = quality_for_call(quality, self.quality)
        if quality is not None:
            steps = tables_for_call(quality, device, self.notices)
        return self.quantizer.learned_from(steps)

    def _start_from(self, quality: Quality | None, steps: Tensor) -> None:
        with trainable_later():
            steps = steps.to(self.quantizer.steps, copy=True)
        self.quantizer.learned_from(steps)  # It refuses a shape that the factors do not fit.
        del self._quality  # A parameter's name takes no number.
        self._quality, self.quantizer.steps = quality, steps


def _chosen(quality: Quality | None, tables: Tables | None) -> tuple[Quality | None, Tensor]:
    start = quality
    with with_values():
        # A learned quality is read in each call, and until it is loaded it may have no value.
        if isinstance(quality, Tensor) and quality.is_meta and is_learned(quality):
            start = torch.full(quality.shape, DEFAULT_QUALITY)
        steps = choose_tables(start, tables)
    return _chosen(DEFAULT_QUALITY, None) if steps is None else (quality, steps)


def _find_quality(layer: JPEG, _: object) -> None:
    """After a state dict was loaded, make ``quality`` that of the tables that came with it."""
    if is_learned(layer.quality):
        return
    steps = layer.quantizer.steps
    named = None if layer.quality is None else choose_tables(layer.quality, None)
    if has_values(steps) and (named is None or named.tolist() != steps.tolist()):
        layer._quality = quality_of(steps)
