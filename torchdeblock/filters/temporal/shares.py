"""The blend weight of the network's change in a frame, in luma and in chroma.

Where a codec left little error, the network's own would outweigh what it removes.
"""

from torch import Tensor

from torchdeblock.codec.sampling import SUBSAMPLINGS
from torchdeblock.filters.temporal.estimator import Estimate
from torchdeblock.video.clip import UNKNOWN_TYPE, Clip

# Where the weight begins to rise, and where it is whole. QPs are H.263's.
_QPS, _DEBLOCKED_QPS = (1.5, 7.0), (2.5, 8.0)
# A deblocking codec leaves less to remove in chroma, whose weight rises later and less far.
_DEBLOCKED_CHROMA_QPS, _DEBLOCKED_CHROMA = (6.0, 16.0), 0.8
# The same for the estimator's log odds. A file that predicts nothing may well be an original.
_ODDS, _ODDS_OF_ORIGINALS = (0.5, 3.0), (3.5, 4.5)
# And for its error, in gray levels, which it overrates in a fine coding of rich detail.
_ERRORS, _ERRORS_OF_ORIGINALS = (1.5, 3.0), (5.0, 6.5)
_CHROMA_ERRORS = (3.5, 8.0)
# And for a stream's bits per pixel. With more, what the estimator sees is older than this coding.
_BITS = (0.35, 0.15)
# The network knows chroma at 4:2:0 only.
_OTHER_LAYOUTS = 0.5


def by_qp(qp: Tensor, clip: Clip) -> tuple[Tensor, Tensor]:
    """``qp`` is ``(N, 2, rows, columns)``, and each weight ``(N, 1, 1, 1)``."""
    typical = qp.clamp(min=0.1).log().mean((1, 2, 3), keepdim=True).exp()
    if not clip.traits.deblocks:
        return _by_plane(_rising(typical, _QPS), clip)
    _, chroma = _by_plane(_DEBLOCKED_CHROMA * _rising(typical, _DEBLOCKED_CHROMA_QPS), clip)
    return _rising(typical, _DEBLOCKED_QPS), chroma


def by_estimate(estimate: Estimate, clip: Clip) -> tuple[Tensor, Tensor]:
    bare = UNKNOWN_TYPE in clip.types
    coded = _rising(estimate.odds, _ODDS_OF_ORIGINALS if bare else _ODDS)
    if clip.bits is not None:
        coded = coded * min(max((clip.bits - _BITS[0]) / (_BITS[1] - _BITS[0]), 0), 1)
    error = estimate.log_error.exp()
    luma, chroma = _by_plane(
        coded * _rising(error, _ERRORS_OF_ORIGINALS if bare else _ERRORS), clip
    )
    return luma, chroma * _DEBLOCKED_CHROMA * _rising(error, _CHROMA_ERRORS)


def _rising(values: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((values - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)


def _by_plane(weight: Tensor, clip: Clip) -> tuple[Tensor, Tensor]:
    return weight, weight * (1 if clip.ratio == SUBSAMPLINGS["420"] else _OTHER_LAYOUTS)
