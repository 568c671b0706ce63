"""What the network sees of a frame and its neighbours, for each cell of 4×4 pixels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import Ratio, average_down, interpolate_up, repeat_up
from torchdeblock.codec.video import MACROBLOCK
from torchdeblock.core.tensors import fit_to, pad_to_multiple
from torchdeblock.filters.learned.layers import fold, unfold
from torchdeblock.filters.temporal.motion import (
    CELL,
    cell_mean,
    cells_of,
    in_view,
    smoothed,
    warped_cells,
)
from torchdeblock.filters.temporal.neighbours import COUNT, Neighbours
from torchdeblock.video.clip import Clip

HALVED = (2, 2)
#: A cell's samples of luma, and of both chroma planes.
LUMA, CHROMA = CELL**2, CELL**2 // 2
FACTS = 64
_FACTS_OF_A_NEIGHBOUR = 6
# Where the three planes' local means lie among the facts.
_MEANS = slice(3, 6)
_FINEST_QP = 0.25


class Inputs(NamedTuple):
    """Each is ``(N, rows, columns, ...)``.

    Attributes:
        detail: the cell's samples less their local mean, in units of ``scale``.
        luma: each neighbour's difference from it, ``(..., COUNT, LUMA)``, damped where large.
        chroma: the same, ``(..., COUNT, CHROMA)``.
        facts: quantizers, frame types, and how well each neighbour matches.
        scale: in gray levels, about the size of the error that the quantizer leaves.
    """

    detail: Tensor
    luma: Tensor
    chroma: Tensor
    facts: Tensor
    scale: Tensor

    def turned(self, turn: Callable[[Tensor, int, int], Tensor]) -> "Inputs":
        """Those of a mirrored or transposed clip. ``turn`` gets the dimensions of y and x."""

        def luma(samples: Tensor) -> Tensor:
            return turn(samples.unflatten(-1, (CELL, CELL)), -2, -1).flatten(-2)

        def chroma(samples: Tensor) -> Tensor:
            return turn(samples.unflatten(-1, (CELL // 2, CELL // 2, 2)), -3, -2).flatten(-3)

        detail = torch.cat([luma(self.detail[..., :LUMA]), chroma(self.detail[..., LUMA:])], -1)
        parts = detail, luma(self.luma), chroma(self.chroma), self.facts, self.scale
        return Inputs(*(turn(part, 1, 2) for part in parts))

    def negated(self) -> "Inputs":
        """Those of the clip whose samples are 256 less this one's."""
        facts = self.facts.clone()
        facts[..., _MEANS] *= -1
        return Inputs(-self.detail, -self.luma, -self.chroma, facts, self.scale)


def read_inputs(
    clip: Clip,
    wanted: range | None,
    qp: Tensor,
    neighbours: Neighbours | None,
    *,
    estimated: bool = False,
) -> Inputs:
    """``qp`` takes the place of the clip's own; ``estimated`` says that it is only an estimate.

    With None for ``wanted``, the planes hold any number of pictures of the clip's one type.
    """
    chosen = slice(None) if wanted is None else slice(wanted.start, wanted.stop, wanted.step)
    wanted = range(1) if wanted is None else wanted
    luma, chroma = at_420([plane[chosen] for plane in clip.planes], clip.ratio)
    size = (luma.shape[-2] // CELL, luma.shape[-1] // CELL)
    codec = clip.traits
    # A deblocking codec leaves about the error that the others do at half its QP.
    octaves = qp.to(luma).clamp(min=_FINEST_QP).log2() - int(codec.deblocks and not estimated)
    stated, finest = _by_cell(octaves[chosen], clip, size).unbind(1)
    scale = (2 + 0.87 * (0.4 * (stated + finest)).exp2())[..., None]
    own = cells_of(luma), cells_of_chroma(chroma)
    means = smoothed(cell_mean(own[0])[:, None]), smoothed(average_down(chroma, HALVED))
    detail = [
        own[0] - cells_of(interpolate_up(means[0], (CELL, CELL))),
        own[1] - cells_of_chroma(interpolate_up(means[1], HALVED)),
    ]
    contrast = _contrast(own[0] / scale)
    flags = [codec.deblocks, codec.table == "weighted", codec.table == "flat"]
    flags += [estimated, clip.field is not None, estimated and codec.smooths_ringing]
    by_frame = [[*(clip.types[n] == letter for letter in "IPB"), *flags] for n in wanted]
    maps = [stated / 2 - 1.5, finest / 2 - 1.5, contrast / 2]
    maps += [*(torch.cat(means, dim=1) / 64 - 2).unbind(1), _log(scale[..., 0] / 8)]
    facts = [torch.stack(maps, dim=-1), _spread(by_frame, scale)]
    if neighbours is None:
        shape = (*scale.shape[:-1], COUNT)
        others = [scale.new_zeros(*shape, n) for n in (LUMA, CHROMA, _FACTS_OF_A_NEIGHBOUR)]
    else:
        own_qp = (stated + finest) / 2
        columns = []
        for column in range(COUNT):
            numbers = [row[column] for row in neighbours.numbers]
            theirs = _by_cell(octaves[numbers].mean(1, keepdim=True), clip, size)[:, 0]
            finer = (own_qp - theirs) * (not estimated)
            present = [other != n for other, n in zip(numbers, wanted, strict=True)]
            seen = _Seen(own[0], own[1], scale, contrast)
            columns.append(
                _compared(clip, numbers, present, neighbours.motion[:, column], seen, finer)
            )
        others = [torch.stack(same, dim=3) for same in zip(*columns, strict=True)]
    facts.append(others[2].flatten(3))
    return Inputs(torch.cat(detail, -1) / scale, others[0], others[1], torch.cat(facts, -1), scale)


def at_420(planes: Sequence[Tensor], ratio: Ratio) -> tuple[Tensor, Tensor]:
    """Luma in whole blocks, and both chroma planes in one tensor of half its size."""
    luma, *chroma = (p if p.dtype == torch.float64 else p.float() for p in planes)
    luma = pad_to_multiple(luma, BLOCK, BLOCK)
    height, width = luma.shape[-2:]
    if not chroma:
        return luma, luma.new_full((luma.shape[0], 2, height // 2, width // 2), 128)
    both = torch.cat(chroma, dim=1)
    if ratio != HALVED:
        both = average_down(fit_to(repeat_up(both, ratio), (height, width)), HALVED)
    return luma, fit_to(both, (height // 2, width // 2))


def planes_like(cells: Tensor, planes: Sequence[Tensor], ratio: Ratio) -> list[Tensor]:
    """The network's cells as planes of the sizes of ``planes``."""
    luma, chroma = unfold(cells[..., :LUMA], CELL), unfold(cells[..., LUMA:], CELL // 2)
    luma, chroma = luma.permute(0, 3, 1, 2), chroma.permute(0, 3, 1, 2)
    if len(planes) > 1 and ratio != HALVED:
        chroma = average_down(pad_to_multiple(interpolate_up(chroma, HALVED), *ratio), ratio)
    pairs = zip((luma, *chroma.split(1, dim=1)), planes, strict=False)
    return [fit_to(new, (old.shape[-2], old.shape[-1])) for new, old in pairs]


def cells_of_chroma(chroma: Tensor) -> Tensor:
    return fold(chroma.permute(0, 2, 3, 1), CELL // 2)


class _Seen(NamedTuple):
    """The frame that its neighbours are compared with."""

    luma: Tensor
    chroma: Tensor
    scale: Tensor
    contrast: Tensor


def _compared(
    clip: Clip, numbers: list[int], present: list[bool], motion: Tensor, own: _Seen, finer: Tensor
) -> list[Tensor]:
    """One neighbour of each frame: its differences in luma and chroma, and its facts."""
    luma, chroma = at_420([plane[numbers] for plane in clip.planes], clip.ratio)
    motion = motion.to(luma.dtype)
    luma = warped_cells(luma, motion, "bicubic")[:, 0]
    chroma = warped_cells(chroma, motion).permute(0, 2, 3, 4, 1).flatten(3)
    differences = (luma - own.luma) / own.scale, (chroma - own.chroma) / own.scale
    energies = [cell_mean(difference.square()) for difference in differences]
    kinds = [{"I": 1, "B": -1}.get(clip.types[n], 0) for n in numbers]
    exists, kind = _spread(list(zip(present, kinds, strict=True)), own.scale).unbind(-1)
    valid = exists * in_view(motion)
    sharper = _contrast(luma / own.scale) - own.contrast
    facts = [torch.ones_like(valid), _log(energies[0]) / 2, _log(4 * energies[1]) / 2]
    facts += [sharper, finer, kind]
    weight = (valid / (1 + energies[0] / 2 + energies[1] / 2))[..., None]
    return [*(weight * d for d in differences), valid[..., None] * torch.stack(facts, dim=-1)]


def _contrast(cells: Tensor) -> Tensor:
    return _log(cell_mean((cells - cell_mean(cells)[..., None]).square()))


def _log(energy: Tensor) -> Tensor:
    return (energy + 0.01).log() + 1


def _by_cell(maps: Tensor, clip: Clip, size: tuple[int, int]) -> Tensor:
    """Maps with a value for each macroblock, or one for all, drawn smoothly over the cells."""
    if maps.shape[-2:] == (1, 1):
        return maps.expand(-1, -1, *size)
    across = MACROBLOCK // CELL
    down = across if clip.field is None else across // 2
    return fit_to(F.interpolate(maps, scale_factor=(down, across), mode="bilinear"), size)


def _spread(rows: Sequence[Sequence[float]], like: Tensor) -> Tensor:
    """Numbers for each frame, at all of its cells."""
    values = torch.tensor(rows, dtype=like.dtype).to(like.device, non_blocking=like.is_cuda)
    return values[:, None, None].expand(*like.shape[:-1], -1)
