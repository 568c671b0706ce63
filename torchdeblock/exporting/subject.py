"""The module that a file holds: a private copy of the filter, made ready for a graph."""

import copy
import logging
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchdeblock.codec.pixel_layer import PixelLayer
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import fit_to, pad_to_multiple
from torchdeblock.core.value_range import UNIT, ValueRange, checked_range
from torchdeblock.exporting.config import ExportOptions
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.values import plain_parameters

logger = logging.getLogger(__name__)

#: The batch, height and width that are traced. They have nothing in common that a graph could keep.
EXAMPLE = (2, 75, 101)
# A network that halves its input up to six times takes multiples of this.
_HALVABLE = 64


class Subject(nn.Module):
    """From pixels ``(N, C, H, W)``, and with ``quality_input`` qualities ``(N,)``, to pixels."""

    def __init__(self, model: nn.Module, options: ExportOptions) -> None:
        super().__init__()
        self.model = copy.deepcopy(model).cpu().float()
        self.channels, self.quality_input = 1 if options.gray else 3, options.quality_input
        self.eval().requires_grad_(False)
        if isinstance(self.model, Filter):
            self.model.subsampling = options.subsampling or self.model.subsampling
            if options.quality is not None:
                self.model.quality = options.quality
        elif options.quality_input:
            raise UsageError(
                f"--quality-input needs a td.Filter, and {type(model).__name__} is not one"
            )
        for layer in self.model.modules():
            if isinstance(layer, Filter):
                if layer.dims != 2:
                    raise UsageError(
                        "an exported file takes pictures, not volumes; make the filter with dims=2"
                    )
                layer.register_forward_pre_hook(_require_table, with_kwargs=True)
        self.value_range = _range_of(self.model)
        self.multiple = 1
        self._find_multiple()

    def forward(self, image: Tensor, quality: Tensor | None = None) -> Tensor:
        if quality is not None:
            return self.model(image, quality=quality)
        if self.multiple == 1:
            return self.model(image)
        padded = pad_to_multiple(image, self.multiple, self.multiple)
        result = self.model(padded).reshape(padded.shape)
        return fit_to(result, (image.shape[-2], image.shape[-1]))

    @property
    def tables(self) -> Tensor | None:
        """The tables that are fixed in the file."""
        fixed = isinstance(self.model, Filter) and not self.quality_input
        return self.model.tables if fixed else None  # type: ignore[return-value]

    @property
    def input_names(self) -> list[str]:
        return ["image", "quality"][: 1 + self.quality_input]

    def example(self) -> tuple[Tensor, ...]:
        """Inputs to trace."""
        count, height, width = EXAMPLE
        image = torch.zeros(count, self.channels, height, width)
        return (image, torch.full((count,), 50.0)) if self.quality_input else (image,)

    def weights(self) -> list[str]:
        """The names of the arrays that are parameters, but for those of settings."""
        return [name for name, each in plain_parameters(self).items() if each.numel() > 1]

    def halved(self) -> "Subject":
        """A copy that keeps its weights in float16, and widens them for each call."""
        subject = copy.deepcopy(self)
        for name in self.weights():
            owner, _, own_name = name.rpartition(".")
            module = subject.get_submodule(owner)
            setattr(module, own_name, nn.Parameter(getattr(module, own_name).half(), False))
            parametrize.register_parametrization(module, own_name, _Widened(), unsafe=True)
        return subject

    def filtered(self, image: Tensor, *quality: Tensor) -> Tensor:
        """The result in torch, with a fault of the model's as a plain error."""
        name, shape = type(self.model).__name__, tuple(image.shape)
        try:
            result = self(image, *quality)
        except UsageError:
            raise
        except Exception as error:  # A user's model may raise anything.
            cure = "only colour, drop" if self.channels == 1 else "only gray, give"
            raise UsageError(
                f"{name} fails on pixels of shape {shape}: {error}; if it takes {cure} --gray"
            ) from error
        if getattr(result, "shape", None) != shape:
            raise UsageError(f"{name} must return a tensor of its input's shape, {shape}")
        return result

    def _find_multiple(self) -> None:
        """Run the model once. One that refuses odd sizes gets padding, as it does in ``tune``."""
        try:
            self.filtered(*self.example())
        except UsageError as fault:
            if isinstance(self.model, Filter):
                raise
            self.multiple = _HALVABLE
            try:
                self.filtered(*self.example())
            except UsageError:
                raise fault from fault.__cause__
            note = "note: %s does not take every size, so the file pads to multiples of %d"
            logger.warning(note, type(self.model).__name__, _HALVABLE)


class _Widened(nn.Module):
    def forward(self, weight: Tensor) -> Tensor:
        return weight.float()


def _range_of(model: nn.Module) -> ValueRange:
    """A module may scale pixels on their way to its layers, so their range need not be its own."""
    if stated := checked_range(getattr(model, "value_range", None)):
        return stated
    layers = (layer for layer in model.modules() if isinstance(layer, PixelLayer))
    if any(layer.value_range not in (None, UNIT) for layer in layers):
        raise UsageError(
            f"{type(model).__name__} holds a layer with a value_range, and states none itself; "
            "set its attribute value_range to the black and white of its input"
        )
    return UNIT


def _require_table(layer: Filter, inputs: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    quality = keywords.get("quality", inputs[1] if len(inputs) > 1 else None)
    on_pixels = not inputs or isinstance(inputs[0], Tensor)
    if on_pixels and layer.needs_table and layer.tables is None and quality is None:
        raise UsageError(
            f"{type(layer).__name__} needs the pictures' quantization table, which an exported "
            "file cannot estimate; give --quality or --quality-input, or export blind, which "
            "needs none. A filter inside another module needs its own quality="
        )
