"""Trying a filter from a user's preset, before files are written with it."""

import torch

from torchdeblock.codec.jpeg import JPEG
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import run

# In gray levels, as a root mean square. The strongest blur of the trial picture stays below it.
_MOST_CHANGE = 64.0


@torch.no_grad()
def check_makes_pictures(model: Filter, preset: object) -> None:
    """Raise if values that are each allowed together turn a picture into something else."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(3, 32, 32, generator=generator, device="cpu")
    coded = JPEG(20).cpu().encode(0.4 + 0.2 * noise)
    change = (run(model, coded, strength=1) - coded.decode()).square().mean().sqrt().item() * PEAK
    if not change < _MOST_CHANGE:
        raise UsageError(
            f"{preset}: these values destroy a trial picture; correct them, or tune again"
        )
