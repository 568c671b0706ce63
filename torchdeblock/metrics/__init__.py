"""Image quality, one value for each image of ``(..., C, H, W)``.

The data range is fixed, never guessed: floats are in [0, 1] and uint8 is in [0, 255]. Errors are
reported for the range [0, 1]. Each metric has the attribute ``higher_is_better``, which ``tune``,
``sweep`` and ``evaluate`` follow.
"""

from torchdeblock.metrics.blockiness import bef, gbim, psnr_b
from torchdeblock.metrics.change import DistortionChange, distortion_change, mdc, mdd, mdi
from torchdeblock.metrics.edges import edge_validity
from torchdeblock.metrics.error import l1, mse, psnr
from torchdeblock.metrics.loss import Loss
from torchdeblock.metrics.perceptual import ssimulacra2
from torchdeblock.metrics.structural import ms_ssim, ssim

__all__ = [
    "DistortionChange",
    "Loss",
    "bef",
    "distortion_change",
    "edge_validity",
    "gbim",
    "l1",
    "mdc",
    "mdd",
    "mdi",
    "ms_ssim",
    "mse",
    "psnr",
    "psnr_b",
    "ssim",
    "ssimulacra2",
]

_metric: object
for _metric in (psnr, psnr_b, ssim, ms_ssim, ssimulacra2, edge_validity, mdd, mdc):
    vars(_metric)["higher_is_better"] = True
for _metric in (mse, l1, bef, gbim, mdi):
    vars(_metric)["higher_is_better"] = False
