"""``Filter``: what the author of a filter writes, and what its user calls."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.grid import Grid
from torchdeblock.codec.pixel_layer import PixelLayer
from torchdeblock.codec.tables import (
    Quality,
    Tables,
    choose_tables,
    quality_for_call,
    quality_tables,
    tables_for_call,
)
from torchdeblock.core.constructors import RecordsArguments, option_names, record
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.core.lifetime import trainable_later, with_values
from torchdeblock.core.recording import is_traced, readable
from torchdeblock.core.tensors import Constant, check_pixels, full_precision
from torchdeblock.core.value_range import RangeLike, to_unit
from torchdeblock.forensics.estimate import estimate_grid
from torchdeblock.layer import batching, fading, path, volumes
from torchdeblock.layer.plane import Plane
from torchdeblock.layer.plane import Statistics as Statistics
from torchdeblock.layer.projection import FinalProjection
from torchdeblock.layer.setting import Setting
from torchdeblock.layer.sources import CodedSource
from torchdeblock.layer.taking_part import with_all_parameters
from torchdeblock.layer.values import luma_values, named_values, settings_of, steps_of

# These describe the input, not the filter, so a preset does not store them.
INPUT_OPTIONS = ("quality", "tables", "subsampling", "value_range")


class Filter(PixelLayer, RecordsArguments):
    """A layer that takes a ``Coded`` or pixels ``(..., C, H, W)``, and returns cleaner pixels.

    A subclass declares its parameters as ``Setting`` and writes ``filter_plane``. The arguments
    below can also be assigned later.

    Args:
        quality: the libjpeg quality that pixels were saved at, or one for each image.
        tables: their tables instead, as ``JPEG`` takes them. With neither, the tables are
            estimated, and an image that was never block-coded passes through with a warning.
            A ``Coded`` always brings its own.
        subsampling: the chroma layout that goes with ``quality`` or ``tables``.
        project: end by clipping each DCT coefficient into its quantization interval.
        strength: from 0, the plain decoding, to 1, the filter's result.
        fade: a mean of a table's 64 steps, above 1. Below it, each plane's change shrinks linearly
            to none at 1, so that quality 100 gives the plain decoding. It needs a table.
        value_range: black and white in float or 16-bit pixels, as ``JPEG`` takes it. The default is
            ``(0, 1)``, a 16-bit type's ends, or for a ``Coded`` the range that it was made with.
    """

    reads_table = False
    """Whether ``filter_plane`` reads the table itself, whatever values the filter was given."""
    needs_blocks = True
    """False if, given explicit values, it takes planes of any size and not only whole blocks."""
    dims = 2
    """3 if it takes volumes ``(..., C, D, H, W)``. A plane's images are then their slices."""
    batches = False
    """True to get Cb and Cr as one plane of twice the images, and to have all settings evaluated
    at once. That takes far fewer operations. A subclass does not inherit it."""

    not_recorded = INPUT_OPTIONS
    quality: Quality | None
    _tables: Constant | Tensor | None
    projection: FinalProjection | None

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.batches = vars(cls).get("batches", False)

    def __init__(
        self,
        *,
        quality: Quality | None = None,
        tables: Tables | None = None,
        subsampling: str = "420",
        project: bool = False,
        strength: float = 1.0,
        fade: float | None = None,
        value_range: RangeLike | None = None,
    ) -> None:
        super().__init__(subsampling, value_range)
        self.strength = strength
        self.fade = fade
        with with_values():
            self._keep_tables(quality, choose_tables(quality, tables))
        self.projection = FinalProjection() if project else None

    # What a subclass writes.

    def filter_plane(self, plane: Plane) -> Tensor:
        """The filtered ``plane.pixels``."""
        raise NotImplementedError

    def filter_planes(self, planes: Sequence[Plane]) -> list[Plane]:
        """Filter all the planes of an image. Override it where one plane guides another."""
        with full_precision(planes[0].pixels.device):
            return [replace(plane, pixels=self.filter_plane(plane)) for plane in planes]

    def survey(self, plane: Plane) -> Statistics:
        """What the filter needs to know of the whole decoded plane; tiles share one survey."""
        return {}

    @property
    def surveys(self) -> bool:
        """Whether there is anything to survey."""
        return type(self).survey is not Filter.survey

    @property
    def reach(self) -> int:
        """How far, in samples, a change of the input can move the output."""
        return 16

    def margin(self, ratio: int) -> int:
        """The pixels that a tile needs around it, where ``ratio`` pixels share a chroma sample."""
        # A block for the projection, and one for upsampling and its inverse.
        return (self.reach + 2 * BLOCK) * ratio

    # What its user calls.

    def forward(self, source: Tensor | Coded, quality: Quality | None = None) -> Tensor:
        """The filtered pixels.

        Args:
            source: a ``Coded``, or pixels ``(..., C, H, W)``.
            quality: of the pixels, for this call only: a number, or one for each image.
        """
        return with_all_parameters(self._filtered(source, quality), self)

    def _filtered(self, source: Tensor | Coded, quality: Quality | None) -> Tensor:
        if isinstance(source, Coded):
            if quality is not None:
                self.notices.warn("coded", "a Coded brings its own tables, so quality= is ignored")
            return path.run(self, source, value_range=self.value_range or source.value_range)
        pictures = volumes.as_slices(source) if self.dims == 3 else source
        check_pixels(pictures, any_channels=self.takes_any_channels)
        if self.dims == 3 and self.needs_table:
            raise volumes.no_table_error()
        if self.needs_table:
            self.notices.check_range(self, source, self.value_range)
        quality = quality_for_call(quality, self.quality)
        if quality is None:
            tables = self._tables_on(source.device)
        else:
            tables = tables_for_call(quality, source.device, self.notices)
        if grid := path.grid_for(self, tables):
            return path.run(self, source, grid, value_range=self.value_range)
        return self._with_estimated_tables(source)

    def coded_channels(self, coded: Coded, surveys: Sequence[Statistics] | None = None) -> Tensor:
        """The filtered gray, RGB or CMYK channels, in gray levels, unclipped."""
        source = CodedSource(coded, coded.dtype)
        return source.channels(self.restore(source.split(), surveys), self.strength)

    def correct(
        self, pixels: Tensor, grid: Grid, surveys: Sequence[Statistics] | None = None
    ) -> Tensor:
        """Filter pixels whose blocks lie on ``grid``, by adding the filter's correction to them."""
        result = path.run(self, pixels, grid, value_range=self.value_range, surveys=surveys)
        return with_all_parameters(result, self)

    def restore(
        self, planes: Sequence[Plane], surveys: Sequence[Statistics] | None = None
    ) -> list[Plane]:
        """Survey, filter, project and fade the planes."""
        if surveys is not None:
            planes = [replace(p, statistics=own) for p, own in zip(planes, surveys, strict=True)]
        if self.batches and batching.can_pair(planes):
            return batching.parted(self._restore(batching.paired(planes), not surveys), planes)
        return self._restore(planes, not surveys)

    def _restore(self, planes: Sequence[Plane], survey: bool) -> list[Plane]:
        # A compiler fuses the settings' operations by itself.
        if self.batches and not torch.compiler.is_compiling():
            planes = batching.with_values(planes, settings_of(self).values())
        if survey:
            planes = [replace(plane, statistics=self.survey(plane)) for plane in planes]
        filtered = self.filter_planes(planes)
        if self.projection is not None:
            filtered = [replace(plane, pixels=self.projection(plane)) for plane in filtered]
        return [self._faded(*pair) for pair in zip(planes, filtered, strict=True)]

    def _faded(self, before: Plane, after: Plane) -> Plane:
        weight = fading.weight_of(before, self.fade)
        return replace(fading.faded(before, after, weight), share=weight, known={})

    def _with_estimated_tables(self, pixels: Tensor) -> Tensor:
        if pixels.numel() == 0:
            return pixels.clone()
        images, value_range = pixels.reshape(-1, *pixels.shape[-3:]), self.value_range
        grids = [estimate_grid(to_unit(image, value_range)) for image in images]
        if passed := grids.count(None):
            self.notices.warn(
                "passed",
                f"{type(self).__name__} found no JPEG grid in {passed} of {len(images)} images and "
                "passes them through unchanged, with no gradient for its parameters; "
                f"give it quality= or a Coded{self._values_in_place_of_a_table()}",
            )
        results = [
            path.run(self, image, grid, value_range=value_range) if grid else image
            for image, grid in zip(images, grids, strict=True)
        ]
        return torch.stack(results).reshape(pixels.shape)

    def _values_in_place_of_a_table(self) -> str:
        names = " and ".join(f"{name}=" for name in self.in_place_of_a_table())
        return names and f", or an explicit {names} for any image"

    # Its parameters.

    def settings(self) -> Iterator[tuple[str, Setting]]:
        """Every setting, with its dotted name."""
        return iter(settings_of(self).items())

    @property
    def needs_table(self) -> bool:
        """False once explicit values have set the filter's strength."""
        settings = [setting for _, setting in self.settings()]
        explicit = any(s.explicit for s in settings) and not any(s.per_step for s in settings)
        return self.reads_table or self.projection is not None or not explicit

    @property
    def takes_any_channels(self) -> bool:
        """True if it needs no table and no plane guides another. Else it takes gray or RGB."""
        return not self.needs_table and type(self).filter_planes is Filter.filter_planes

    def in_place_of_a_table(self) -> list[str]:
        """The arguments whose explicit values would let it do without a table, if there are any."""
        settings, options = dict(self.settings()), option_names(type(self))
        by_table = [name for name, setting in settings.items() if setting.per_step]
        names = by_table or [name for name in settings if name in options][:1]
        return [] if self.reads_table or self.projection or set(names) - set(options) else names

    @torch.no_grad()
    def values(self, step: float, chroma: bool = False) -> dict[str, Tensor]:
        """Each setting's value, in gray levels and pixels, for a table whose Q_av is ``step``."""
        return {
            name: setting.at(torch.tensor(float(step), device=setting.bend.device), chroma)
            for name, setting in self.settings()
        }

    def describe(self, quality: float | None = None) -> dict[str, float]:
        """Every parameter as a number, under names such as ``"sigma_range/luma"``.

        A long array gives its mean, as ``"name.mean"``, and a network the root mean square of its
        weights. A plain ``nn.Parameter`` has no plane.

        Args:
            quality: libjpeg's quality. The default is the filter's own tables, or else Q_av = 32.
        """
        tables = self.tables if quality is None else quality_tables(quality)
        return named_values(self, steps_of(tables))

    def __repr__(self) -> str:
        """The options, and luma's values in gray levels and pixels."""
        values = luma_values(self, self.tables, self.needs_table)
        # An option that became several settings is shown by those.
        parted = {name.partition(".")[0] for name in values} - set(values)
        shown = {k: v for k, v in self.shown_options().items() if k not in parted} | values
        listed = ", ".join(f"{key}={value!r}" for key, value in shown.items())
        return f"{type(self).__name__}({listed})"

    # Its options.

    @property
    def tables(self) -> Tensor | None:
        """The tables that pixels are taken to have, on the filter's device."""
        return self._tables_on(self._device())

    @tables.setter
    def tables(self, tables: Tables | None) -> None:
        self._take_tables("tables", tables)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "strength" and not 0 <= value <= 1:
            raise UsageError(f"strength must be from 0 to 1, got {value}")
        if name == "fade" and value is not None:
            if not isinstance(value, Real) or not 1 < float(value) < math.inf:
                raise UsageError(f"fade must be a mean step above 1, or None, got {value!r}")
            value = float(value)
        if name in ("quality", "tables") and "_tables" in vars(self):
            self._take_tables(name, value)
        elif name == "project" and isinstance(value, bool):
            if value != (self.projection is not None):
                with trainable_later():
                    self.projection = FinalProjection().to(self._device()) if value else None
            record(self, {name: value})
        else:
            if name in vars(self) and name in ("strength", "fade", *option_names(type(self))):
                record(self, {name: value})
            super().__setattr__(name, value)

    def shown_options(self) -> dict[str, Any]:
        """The options that are not at their defaults, with those that describe the input."""
        tables = None if self.quality is not None else self.tables
        of_input = {
            "quality": self.quality,
            "tables": None if tables is None else "×".join(map(str, tables.shape)),
            "subsampling": None if self.subsampling == "420" else self.subsampling,
            "value_range": self._value_range,
        }
        return {key: value for key, value in (self.options | of_input).items() if value is not None}

    def _take_tables(self, name: str, value: Any) -> None:
        if name == "quality" and value is None and self.quality is None:
            return
        quality, tables = (value, None) if name == "quality" else (None, value)
        # A full set of tables is kept as it is, with its device and gradient.
        if not (isinstance(tables, Tensor) and tables.ndim > 2 and tables.shape[-2:] == (8, 8)):
            with with_values():
                tables = choose_tables(quality, tables)
        self._keep_tables(quality, tables)

    def _keep_tables(self, quality: Quality | None, tables: Tensor | None) -> None:
        """No state dict holds them, so in a buffer they would not outlive ``to_empty``."""
        kept: Constant | Tensor | None = tables
        if tables is not None and readable(tables) and not tables.requires_grad:
            kept = Constant(tables.tolist(), np.float32)  # `tables` is then a view of it, on a CPU.
        elif tables is not None and not is_traced() and tables.is_inference():
            with trainable_later():
                kept = tables.clone()
        vars(self).update(quality=quality, _tables=kept)

    def _tables_on(self, device: torch.device) -> Tensor | None:
        if isinstance(self._tables, Constant):
            return self._tables.like(torch.empty(0, device=device, dtype=torch.float32))
        return None if self._tables is None else self._tables.to(device)

    def _device(self) -> torch.device:
        first = next(itertools.chain(self.parameters(), self.buffers()), None)
        return torch.device("cpu") if first is None else first.device


def check_whole(name: str, value: object, lowest: int, highest: int) -> None:
    """Raise unless an option is a whole number in a range."""
    if not isinstance(value, int) or not lowest <= value <= highest:
        raise UsageError(f"{name} must be a whole number from {lowest} to {highest}, got {value!r}")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    """Raise unless an option is one of ``choices``."""
    if value not in choices:
        raise unknown(name, value, map(str, choices))
