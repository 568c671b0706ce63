"""A user's metric or loss: a function, a module, or an object of torchmetrics."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock.metrics.direction import higher_is_better
from torchdeblock.metrics.inputs import unit_range

# These take RGB in [−1, 1] unless they are told to normalize, and cannot notice [0, 1].
_LPIPS_OF_TORCHMETRICS, _LPIPS = "LearnedPerceptualImagePatchSimilarity", "LPIPS"


class OwnMetric:
    """Calls it on floats ``(N, C, H, W)`` in [0, 1]. A module is copied, and so stays as it is.

    Volumes ``(N, D, C, H, W)`` reach it as ``(N, C, D, H, W)``, and LPIPS as their slices.
    """

    def __init__(self, metric: Callable[..., Any], device: torch.device) -> None:
        self.higher_is_better = higher_is_better(metric)
        if isinstance(metric, nn.Module):
            metric = copy.deepcopy(metric).requires_grad_(False).to(device)
        self.metric: Any = metric
        self._call, kind = metric, type(metric)
        package = kind.__module__.partition(".")[0]
        self._keeps_state = any(base.__module__ == "torchmetrics.metric" for base in kind.__mro__)
        self._only_colour = False
        if (package, kind.__name__) == ("torchmetrics", _LPIPS_OF_TORCHMETRICS):
            self._only_colour = vars(metric)["normalize"] = True
        elif (package, kind.__name__) == ("lpips", _LPIPS):
            self._call, self._only_colour = partial(metric, normalize=True), True
            self.higher_is_better = bool(self.higher_is_better)  # It is a distance.

    def __call__(self, pixels: Tensor, reference: Tensor) -> object:
        """Whatever the metric returns."""
        images = [unit_range(x) for x in (pixels, reference)]
        if pixels.ndim == 5 and not self._only_colour:
            images = [x.transpose(1, 2).contiguous() for x in images]
        else:
            images = [x.reshape(-1, *x.shape[-3:]) for x in images]
        if self._only_colour:
            images = [x.expand(-1, 3, -1, -1).clamp(0, 1) for x in images]
        found = self._call(*images)
        if self._keeps_state:
            self.metric.reset()  # It would hold on to every image's score, with its graph.
        return found
