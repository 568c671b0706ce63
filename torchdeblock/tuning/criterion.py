"""How far an output is from its reference, as ``--loss`` says."""

import copy

import torch
from torch import Tensor, nn

from torchdeblock import metrics
from torchdeblock.core.errors import UsageError
from torchdeblock.metrics.inputs import unit_range


class Criterion:
    """A named loss, a mix of them or a user's callable, as one value for each image."""

    def __init__(self, loss: object, device: torch.device) -> None:
        loss = metrics.Loss(loss) if isinstance(loss, str) else loss
        if isinstance(loss, nn.Module):
            loss = copy.deepcopy(loss).requires_grad_(False).to(device)
        if not callable(loss):
            raise UsageError(f"a loss is a name such as 'psnr', or a callable; got {loss!r}")
        self._loss = loss
        #: The names in it, or none for a callable.
        self.terms = [*loss.weights] if isinstance(loss, metrics.Loss) else []
        #: Its terms that cost too much to be reported unless they are fitted for.
        self.perceptual = [name for name in ("ms-ssim", "ssimulacra2") if name in self.terms]

    def __call__(self, pixels: Tensor, reference: Tensor) -> Tensor:
        if isinstance(self._loss, metrics.Loss):
            return self._loss.per_image(pixels, reference)
        loss, count = self.as_returned(pixels, reference), pixels.shape[:-3].numel()
        if not isinstance(loss, Tensor) or (pixels.requires_grad and not loss.requires_grad):
            raise UsageError("the loss must return a tensor that has a gradient; use torch in it")
        by_image = loss.shape[:1] == (count,)
        return loss.reshape(count, -1).mean(1) if by_image else loss.mean().expand(count)

    def as_returned(self, pixels: Tensor, reference: Tensor) -> object:
        """Whatever the loss returns for floats ``(N, C, H, W)`` in [0, 1]."""
        return self._loss(*(unit_range(x).reshape(-1, *x.shape[-3:]) for x in (pixels, reference)))
