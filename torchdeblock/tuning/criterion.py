"""How far an output is from its reference, as ``--loss`` says."""

import torch
from torch import Tensor

from torchdeblock import metrics
from torchdeblock.core.errors import UsageError
from torchdeblock.data.sample import folded
from torchdeblock.metrics.own import OwnMetric


class Criterion:
    """A named loss, a mix of them or a user's callable, as one value for each image or volume.

    A metric that says it is ``higher_is_better`` is turned around.
    """

    def __init__(self, loss: object, device: torch.device) -> None:
        loss = metrics.Loss(loss) if isinstance(loss, str) else loss
        if not callable(loss):
            raise UsageError(f"a loss is a name such as 'psnr', or a callable; got {loss!r}")
        self.metric = OwnMetric(loss, device)
        self._named = loss if isinstance(loss, metrics.Loss) else None
        #: The names in it, or none for a callable.
        self.terms = [*loss.weights] if isinstance(loss, metrics.Loss) else []
        #: Its terms that cost too much to be reported unless they are fitted for.
        self.perceptual = [name for name in ("ms-ssim", "ssimulacra2") if name in self.terms]

    def __call__(self, pixels: Tensor, reference: Tensor) -> Tensor:
        count = len(pixels) if pixels.ndim == 5 else pixels.shape[:-3].numel()
        if self._named is not None:
            if pixels.ndim == 5 and "ssimulacra2" in self.terms:
                return self._named.per_image(pixels, reference).mean(1)
            return self._named.per_image(folded(pixels), folded(reference))
        loss = self.metric(pixels, reference)
        if not isinstance(loss, Tensor) or (pixels.requires_grad and not loss.requires_grad):
            raise UsageError("the loss must return a tensor that has a gradient; use torch in it")
        by_image = loss.shape[:1] == (count,)
        loss = -loss if self.metric.higher_is_better else loss
        return loss.reshape(count, -1).mean(1) if by_image else loss.mean().expand(count)

    def apart(self, pixels: Tensor, reference: Tensor) -> Tensor:
        """One call for each image of a batch, since a callable may give one value for them all."""
        return torch.cat([*map(self, pixels.split(1), reference.split(1))])
