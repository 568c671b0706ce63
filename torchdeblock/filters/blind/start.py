"""Starting an untrained blind filter from the learned one, whose task is much the same."""

import torch
from torch import Tensor, nn

from torchdeblock.codec.tables import quality_tables
from torchdeblock.filters.blind.networks import BlindChroma, BlindLuma
from torchdeblock.filters.learned import LearnedDeblock
from torchdeblock.filters.learned.chroma import AREA
from torchdeblock.filters.learned.luma import describe_table

_TYPICAL_QUALITY = 20


@torch.no_grad()
def start_from_learned(luma: BlindLuma, chroma: BlindChroma) -> None:
    """Copy the weights of the preset ``fast`` wherever the shapes agree."""
    fast = LearnedDeblock()
    luma_stage, chroma_stage = fast.luma.stages[0], fast.chroma.stages[0]
    if "read.weight" in _copy(luma, luma_stage):
        # Inputs 4 to 7 mean something else in the learned filter.
        luma.read.weight.unflatten(1, (9, -1))[..., 4:8] = 0
        # The blind filter reads no table, so what a typical one would add goes into its biases.
        table = describe_table(quality_tables(_TYPICAL_QUALITY)[0].reshape(1, 1, 1, 1, 8, 8))
        finest, second, _ = fast.luma.table(table).flatten().split(fast.luma.widths)
        luma.read.bias.add_(finest)
        if luma.pyramid.start[0].shape == second.shape:
            luma.pyramid.start[0] += second
    if "read.bias" in _copy(chroma, chroma_stage):
        blue, red = chroma_stage.get_parameter("read.weight").chunk(2, dim=1)
        of_luma = fast.chroma.guide.weight[:, : 2 * AREA + 1]
        columns = of_luma, blue[:, :AREA], red[:, :AREA], blue[:, -1:], red[:, -1:]
        chroma.read.weight.copy_(torch.cat(columns, dim=1))
        chroma.read.bias.add_(fast.chroma.guide.bias)


def _copy(target: nn.Module, source: nn.Module) -> set[str]:
    """Copy the weights that agree in name and shape, and return their names."""
    given: dict[str, Tensor] = dict(source.named_parameters())
    fitting = {
        name: given[name]
        for name, own in target.named_parameters()
        if name in given and given[name].shape == own.shape
    }
    target.load_state_dict(fitting, strict=False)
    return set(fitting)
