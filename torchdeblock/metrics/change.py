"""Where a filter lowered the error, and where it raised it."""

from typing import NamedTuple

from torch import Tensor

from torchdeblock.metrics.inputs import IMAGE_DIMENSIONS, unit_pair


class DistortionChange(NamedTuple):
    """Maps ``(..., C, H, W)`` of the fall and the rise in squared error, and their means."""

    decrease: Tensor
    increase: Tensor

    @property
    def mdd(self) -> Tensor:
        return self.decrease.mean(IMAGE_DIMENSIONS)

    @property
    def mdi(self) -> Tensor:
        return self.increase.mean(IMAGE_DIMENSIONS)

    @property
    def mdc(self) -> Tensor:
        return self.mdd - self.mdi


def distortion_change(filtered: Tensor, decoded: Tensor, reference: Tensor) -> DistortionChange:
    """Compare each pixel's squared error before filtering (``decoded``) and after."""
    before, after = (unit_pair(image, reference) for image in (decoded, filtered))
    change = (before[0] - before[1]).square() - (after[0] - after[1]).square()
    return DistortionChange(change.clamp(min=0), (-change).clamp(min=0))


def mdd(filtered: Tensor, decoded: Tensor, reference: Tensor) -> Tensor:
    """Mean distortion decrease: the sum of the falls in squared error, over all pixels."""
    return distortion_change(filtered, decoded, reference).mdd


def mdi(filtered: Tensor, decoded: Tensor, reference: Tensor) -> Tensor:
    """Mean distortion increase: the sum of the rises in squared error, over all pixels."""
    return distortion_change(filtered, decoded, reference).mdi


def mdc(filtered: Tensor, decoded: Tensor, reference: Tensor) -> Tensor:
    """Mean distortion change, MDD − MDI: positive where the filter helped."""
    return distortion_change(filtered, decoded, reference).mdc
