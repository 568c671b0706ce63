"""The op of fuzzy deblocking, whose many small decisions are worth a kernel only on a GPU.

Settings are ``(N, 5)``: 1/σ, the limit of a flat line's range, ``flat_step``, ``flat_count`` and
the blend.
"""

from torch import Tensor
from torch.library import custom_op

from torchdeblock.kernels import gpu
from torchdeblock.kernels.registration import register_backward


@custom_op("torchdeblock::fuzzy_deblock", mutates_args=())
def fuzzy_deblock(planes: Tensor, settings: Tensor) -> Tensor:
    """The planes, filtered across their horizontal block edges and then their vertical ones."""
    return gpu.kernel_of("fuzzy_deblock")(planes, settings)


@custom_op("torchdeblock::fuzzy_deblock_backward", mutates_args=())
def _fuzzy_deblock_backward(
    grad: Tensor, planes: Tensor, settings: Tensor
) -> tuple[Tensor, Tensor]:
    return gpu.kernel_of("fuzzy_deblock_backward")(grad, planes, settings)


register_backward(fuzzy_deblock, _fuzzy_deblock_backward)
