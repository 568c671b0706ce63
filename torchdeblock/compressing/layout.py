"""Whether an image has enough fine colour for 4:4:4 to be worth a trial."""

from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.jpeg import transform
from torchdeblock.codec.sampling import FULL
from torchdeblock.compressing.scores import score_of
from torchdeblock.core.tensors import PEAK
from torchdeblock.layer.tiles import decode_in_tiles

# On training images 4:4:4 gained nothing to speak of where the share was under these.
_LEAST_SHARES = {"psnr": 0.12, "ms-ssim": 0.12, "ssimulacra2": 0.3}


def misses_fine_colour(subsampled: Coded, pixels: Tensor, loss: str) -> bool:
    """Whether the chroma that 4:2:0 cannot hold is a fair share of this file's squared error."""
    lost = 0.0
    for blocks in transform(pixels, FULL).indices[1:]:
        blocks[..., :4, :4] = 0
        lost += blocks.square().sum().item() / pixels[0].numel()
    error = PEAK**2 / 10 ** (score_of(decode_in_tiles(subsampled), pixels, "psnr") / 10)
    return lost > _LEAST_SHARES[loss] * error
