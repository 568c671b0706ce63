"""Correcting less where clipping to the RGB cube already removes most of the error."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchdeblock.codec.colour import ycbcr_to_rgb
from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import average_down, repeat_up
from torchdeblock.core.tensors import PEAK
from torchdeblock.filters.learned.layers import within_intervals
from torchdeblock.layer.plane import Plane

_EACH_BLOCK = (BLOCK, BLOCK)
# Luma's Q_av up to which this acts fully, and from which it does not: qualities 85 and 65 or so.
_FINE, _COARSE = 4.0, 9.0
# In gray levels: a channel this near to 0 or 255 is clipped, and channels this far apart are vivid.
_NEAR_EDGE, _VIVID = 2.5, 200.0


def hold_at_gamut(planes: Sequence[Plane]) -> list[Plane]:
    """Return restored 4:4:4 planes toward their plain decoding in saturated, finely coded blocks.

    The colours of graphics lie on the faces of the RGB cube, so their plain decoding is often exact
    to a gray level, which is finer than the networks work. Both ends of the blend are inside the
    quantization intervals, so the result is too.
    """
    rgb = ycbcr_to_rgb([plane.decoded[:, 0] for plane in planes], planes[0].middle).detach()
    low, high = rgb.amin(1, keepdim=True), rgb.amax(1, keepdim=True)
    at_edge = (low < _NEAR_EDGE) | (high > PEAK - _NEAR_EDGE)
    fineness = ((_COARSE - planes[0].mean_step) / (_COARSE - _FINE)).clamp(0, 1)

    def plain_weight(pixels: Tensor) -> Tensor:
        by_block = (2 * average_down(pixels.to(rgb.dtype), _EACH_BLOCK)).clamp(max=1)
        return repeat_up(by_block * fineness, _EACH_BLOCK)

    of_luma, of_chroma = plain_weight(at_edge & (high - low > _VIVID)), plain_weight(at_edge)
    results = []
    for plane in planes:
        plain = within_intervals(plane.decoded - plane.middle, plane) + plane.middle
        held = of_chroma if plane.chroma else of_luma
        # What libjpeg's rounding and clipping add lies outside the intervals, so it goes in detail.
        detail = held * (plane.decoded - plain)
        results.append(replace(plane, pixels=plane.pixels.lerp(plain, held), detail=detail))
    return results
