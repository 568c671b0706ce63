"""Trying a filter from a user's preset, before files are written with it.

No value is refused for its size alone, since a huge one may just turn a threshold off.
"""

import torch

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.jpeg import JPEG
from torchdeblock.core.errors import UsageError
from torchdeblock.core.tensors import PEAK
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.path import run
from torchdeblock.layer.setting import Setting

# In gray levels, as a root mean square over half the trial picture. No blur of it reaches this.
_MOST_CHANGE = 64.0
# The message names a signed setting beyond this, and a positive one over so many times its start.
_USUAL_SIGNED, _USUAL_FACTOR = 1e3, 1e5


@torch.no_grad()
def check_makes_pictures(model: Filter, preset: object) -> None:
    """Raise if the filter's values turn a picture into something else."""
    coded = _trial_picture()
    try:
        result = run(model, coded, strength=1)
    except ValueError:  # It takes only certain pictures, as one with a QP map does.
        return
    halves = (result - coded.decode()).chunk(2, dim=-1)
    if not all(half.square().mean().sqrt() * PEAK < _MOST_CHANGE for half in halves):
        huge = [name for name, setting in model.settings() if _is_huge(setting)]
        raise UsageError(
            f"{preset}: these values destroy a trial picture; "
            f"correct {' and '.join(huge) or 'them'}, or tune again"
        )


def _is_huge(setting: Setting) -> bool:
    if setting.signed:
        return not setting.values().abs().max() <= _USUAL_SIGNED
    return not setting.bend.max().exp() <= _USUAL_FACTOR


def _trial_picture() -> Coded:
    """A smooth half and a busy one, since some filters change only one kind of block."""
    noise = torch.rand(3, 32, 32, generator=torch.Generator().manual_seed(0), device="cpu")
    ramp = torch.linspace(0, 0.05, 32, device="cpu")
    smooth = (0.45 + ramp + ramp[:, None]).expand_as(noise)
    return JPEG(20).cpu().encode(torch.cat([smooth, 0.3 + 0.4 * noise], dim=-1))
