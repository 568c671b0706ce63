"""What stands in an evaluation without being a module: a function, or another program's files."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.edits import with_channels
from torchdeblock.data.originals import Images
from torchdeblock.data.pairs import by_name, size_of
from torchdeblock.experiments.cases import Case, Cases
from torchdeblock.metrics.inputs import unit_range

# An output that is this many times brighter than white was meant to be in gray levels.
_FAR_TOO_BRIGHT = 4


class Function(nn.Module):
    """A function that gets one image, as floats ``(1, C, H, W)`` on the CPU.

    It returns a tensor or an array of that image, in floats or uint8. An array may also have its
    channels last. With the attribute ``dims = 3`` it gets a volume, ``(1, C, D, H, W)``.
    """

    def __init__(self, function: Callable[[Tensor], Any], name: str) -> None:
        super().__init__()
        self.function, self.name = function, name
        self.dims = getattr(function, "dims", 2)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """It has nothing that we change, and may hold an object that cannot be copied."""
        return self

    def forward(self, pixels: Tensor) -> Tensor:
        results = [self._one(image) for image in pixels]
        return torch.stack(results).to(pixels)

    def _one(self, image: Tensor) -> Tensor:
        found = self.function(image[None].to("cpu", copy=True))  # It may work in place.
        if isinstance(found, np.ndarray):
            found = torch.from_numpy(found.copy())
            if found.shape != image.shape and found.shape == image.movedim(0, -1).shape:
                found = found.movedim(-1, 0)
        if not isinstance(found, Tensor) or found.squeeze().shape != image.squeeze().shape:
            what = tuple(found.shape) if isinstance(found, Tensor) else type(found).__name__
            raise UsageError(
                f"{self.name} turned pixels of shape {(1, *image.shape)} into {what}; a filter "
                "must return a tensor or an array of its input's size"
            )
        result = unit_range(found.reshape(image.shape))
        if result.median() > _FAR_TOO_BRIGHT * max(1.0, image.max().item()):
            raise UsageError(
                f"{self.name} returned values up to {result.max():.3g}; return floats in [0, 1], "
                "or uint8"
            )
        return result


def to_suit(runners: Iterable[object]) -> list[nn.Module]:
    """The modules that the images must suit. A function is not tried on made-up images."""
    return [m for m in runners if isinstance(m, nn.Module) and not isinstance(m, Function)]


class Outputs:
    """A folder with a restored picture for each original, under that one's name.

    It has a subfolder for each damage, named as in the results, unless there is only one damage.
    """

    def __init__(self, folder: Path, cases: Cases) -> None:
        if cases.of_clips or not cases.paths:
            raise UsageError(f"the pictures in {folder} are matched by name; give files as --data")
        self._files: dict[tuple[str, Path], Path] = {}
        originals = by_name(cases.config.data or cases.paths)
        for label in (damage.label for damage in cases.damages):
            if not (own := folder / label).is_dir() and len(cases.damages) > 1:
                raise UsageError(
                    f"{folder} has no subfolder {label!r}; make one for each damage, or give only "
                    "the --quality, --damage or --damaged that its pictures were restored from"
                )
            outputs = by_name([own := own if own.is_dir() else folder])
            for name, original in originals.items():
                if name not in outputs:
                    raise UsageError(f"{own} has no output for {original}; give it the same name")
                self._files[label, original] = outputs[name]
        self._cases = cases

    def of(self, number: int, case: Case) -> Tensor:
        """The output for an original. Raises ``InputError`` if it cannot be used."""
        path = self._files[case.damage.label, self._cases.paths[number]]
        try:
            pixels = Images([path], form=self._cases.images.form).read(0)
        except InputError as error:
            raise InputError(f"its output {path}: {error}") from None
        if size_of(pixels) != size_of(case.reference):
            found, wanted = ("×".join(map(str, size_of(x))) for x in (pixels, case.reference))
            raise InputError(f"its output {path} is {found}, but must be {wanted}")
        return with_channels(pixels, case.reference.shape[-3])
