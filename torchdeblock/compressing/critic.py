"""What SSIMULACRA 2 holds against a trial file, in terms of its coefficients."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.dct import BLOCK, block_dct
from torchdeblock.codec.sampling import average_down, plane_size, repeat_up
from torchdeblock.compressing.importance import block_means, masked_energies, plane_colours
from torchdeblock.core.precision import exact_product
from torchdeblock.core.tensors import PEAK, fit_to
from torchdeblock.metrics.perceptual import (
    Scale,
    compare,
    linear_light,
    norms,
    scale_count,
    scales,
    to_xyb,
)

_SCALES = 5
# A larger picture is scored in strips, each as a picture of its own, which bounds the memory.
_PIXELS_AT_ONCE, _FEWEST_ROWS = 1_500_000, 256

# These did best on training images, by the score and by Butteraugli together.
# The 4-norms weigh a place by its own error. A trial moves the masks only this far toward that,
# from an even start, because the next trial's errors answer to the masks.
_TRUST, _EVEN_ERROR, _LEAST_ERROR = 0.5, 0.6, 0.4
_EDGE_GAIN = 3.0
# Plain squared error in X, Y and B, at full and at half size. The metric alone lets strong contrast
# hide any error, and is blind to fine colour.
_UNMASKED = torch.tensor([[0.0, 2500.0, 0.0], [4000.0, 17000.0, 1500.0]])
# Steps show in a clean gradient, such as a sky or a shadow, long before the metric minds them. So
# that error counts this much more where luma's texture, in squared levels, is under the second.
_CLEAN_GAIN, _CLEAN_TEXTURE = 80.0, 0.2
# How far to follow the weights that the metric gives a small picture, by its number of scales. The
# whole way gains more points, but spoils the detail.
_MISPLACED = {6: 0.0, 5: 0.2}
_MISPLACED_IN_TINY = 0.05
_LEAST_WEIGHT = 1e-9

_LEVELS = torch.arange(256) / PEAK
_LINEAR = linear_light(_LEVELS)
_LINEAR_SLOPE = torch.gradient(_LINEAR)[0]


class Critic:
    """Learns from trial files how much each block of ``pixels (C, H, W)``, uint8, can hide.

    The loss is the metric's weighted sum of norms, times the number of pixels. The work is done on
    the device of ``pixels``. Coefficients come from the CPU, and results go there.

    Args:
        luma: the picture's luma coefficients.
    """

    def __init__(self, pixels: Tensor, luma: Tensor) -> None:
        self.pixels, self.colours = pixels, plane_colours(len(pixels)).to(pixels.device)
        height, width = pixels.shape[-2:]
        count = max(1, min(height * width // _PIXELS_AT_ONCE, height // (2 * _FEWEST_ROWS)))
        rows = 32 * -(-height // (32 * count))
        self._misplaced = _MISPLACED.get(scale_count(height, width), _MISPLACED_IN_TINY)
        self._strips = [
            (top, [scale.xyb() for scale in self._scales(part)], part)
            for top, part in zip(range(0, height, rows), pixels.split(rows, 1), strict=True)
        ]
        means = torch.cat([block_means(part / PEAK, 0) for _, _, part in self._strips], 1)
        nudge = self.colours[..., None, None] * (4 / PEAK)
        above, below = (to_xyb(linear_light(means + n), slice(3)) for n in (nudge, -nudge))
        # (planes, XYB, rows, columns): the square of what one level in a plane does.
        self._gains = ((above - below) / 8).square()
        self._masks: Tensor | None = None
        self._unmasked = torch.einsum("sx,pxrc->psrc", _UNMASKED, self._gains.cpu())
        self._unmasked *= 1 + _CLEAN_GAIN / (1 + (_texture(luma) / _CLEAN_TEXTURE) ** 2)

    def study(self, trial: Coded) -> None:
        """Raise the weights where the trial's errors stand out, and lower them elsewhere."""
        masks = self._gains.new_zeros(2, len(self._gains), 2 * _SCALES, *self._gains.shape[2:])
        for top, references, decoded in self._decoded(trial):
            rows = slice(top // BLOCK, -(-(top + decoded.shape[1]) // BLOCK))
            for scale, reference in zip(self._scales(decoded), references, strict=True):
                gains = self._gains[:, scale.channels, rows]
                slopes = fit_to(_slopes(scale, reference), (gains.shape[2], gains.shape[3]))
                by_plane = (slopes[:, None] * gains[:, None]).sum(3)
                masks[:, :, scale.number :: _SCALES, rows] = by_plane
        even, seen = masks.cpu()
        self._masks = (even if self._masks is None else self._masks) ** (1 - _TRUST) * seen**_TRUST

    def weights(self, transformed: Coded, *, fine_only: bool = False) -> list[Tensor]:
        """For each plane, the loss of a unit of squared error in each coefficient.

        Args:
            fine_only: leave out what :meth:`gradient` covers.
        """
        assert self._masks is not None
        coarse = torch.arange(2 * _SCALES) % _SCALES > 0
        masks = self._masks * ~(coarse & fine_only)[:, None, None]
        masks[:, : len(_UNMASKED)] += self._unmasked
        planes = zip(masks, transformed.ratios, transformed.indices, strict=True)
        return [masked_energies(*plane).add_(_LEAST_WEIGHT) for plane in planes]

    def gradient(self, trial: Coded) -> tuple[float, list[Tensor]]:
        """The loss at the coarse scales, and its gradient by each plane's coefficients.

        At the full scale the errors of coefficients hardly interact, so their weights tell all.
        """
        total, parts = 0.0, []
        for top, references, decoded in self._decoded(trial):
            original = self.pixels[:, top : top + decoded.shape[1]]
            loss, by_light = _coarse_gradient(self._scales(decoded), references, decoded.shape)
            # Where the decoder rightly clips, going farther changes nothing.
            free = (decoded != original) | ((decoded != 0) & (decoded != 255))
            by_level = by_light * _looked_up(_LINEAR_SLOPE, decoded) * free
            parts.append(exact_product(self.colours, by_level.flatten(1)).view_as(by_level).cpu())
            total += loss
        gradients = []
        for plane, (down, across) in zip(torch.cat(parts, 1), trial.ratios, strict=True):
            padding = (0, -plane.shape[1] % (BLOCK * across), 0, -plane.shape[0] % (BLOCK * down))
            samples = average_down(F.pad(plane, padding), (down, across))
            gradients.append(block_dct(samples * (down * across)))
        return total, gradients

    def _scales(self, pixels: Tensor) -> Iterator[Scale]:
        return scales(_looked_up(_LINEAR, pixels)[None], self._misplaced)

    def _decoded(self, trial: Coded) -> Iterator[tuple[int, list[Tensor], Tensor]]:
        for top, references, part in self._strips:
            yield top, references, trial.crop(top, 0, *part.shape[1:]).to(part.device).decode()


def _coarse_gradient(
    pyramid: Iterator[Scale], references: list[Tensor], shape: torch.Size
) -> tuple[float, Tensor]:
    """The loss of an image ``(C, H, W)`` without the full scale, and its gradient by light."""
    total, gradients = 0.0, {}
    for scale, reference in zip(pyramid, references, strict=True):
        if scale.number:
            with torch.enable_grad():
                leaf = scale._replace(linear=scale.linear.detach().requires_grad_())
                loss = (norms(compare(leaf.xyb(), reference)[0]) * scale.weights).sum()
                loss = loss * shape[1:].numel()
            gradients[scale.number] = torch.autograd.grad(loss, leaf.linear)[0][0]
            total += loss.item()
    # By hand, because autograd's way back through the halvings is several times slower.
    gradient = references[0].new_zeros(shape[0], 1, 1)
    for number in reversed(range(_SCALES)):
        size = plane_size((shape[1], shape[2]), (1 << number, 1 << number))
        gradient = fit_to(repeat_up(gradient / 4, (2, 2)), size)
        if number in gradients:
            gradient = gradient + fit_to(gradients[number], size)
    return total, gradient


def _slopes(scale: Scale, reference: Tensor) -> Tensor:
    """The loss's slopes against the error's variance and detail in each block.

    Returns:
        ``(2, 2, channels, rows, columns)``: as if the errors were even, then as they are.
    """
    errors, masking = (maps[0] for maps in compare(scale.xyb(), reference))
    one_norm, four_norm = scale.weights[..., None, None].unbind(1)
    size = norms(errors[None])[0, :, 1, :, None, None] + 1e-6
    relative = (errors / size).square_()
    openness = masking.reciprocal_()
    cubes = block_means(relative[:, 0] * errors[:, 0] / size[:, 0] * openness, scale.number)
    squares, openness = (block_means(maps, scale.number) for maps in (relative[:, 1:], openness))
    edge_weights = _EDGE_GAIN * four_norm[:, 1:] / (4 * size[:, 1:])
    slopes = [
        torch.stack(
            [one_norm[:, 0] * openness + four_norm[:, 0] * cubed, (edge_weights * squared).sum(1)]
        )
        for cubed, squared in (
            (_EVEN_ERROR * openness, torch.full_like(squares, _EVEN_ERROR)),
            (cubes + _LEAST_ERROR * openness, squares + _LEAST_ERROR),
        )
    ]
    return torch.stack(slopes)


def _texture(blocks: Tensor) -> Tensor:
    """Each block's variance about the quadratic that fits it, roughly."""
    frequencies = torch.arange(BLOCK)
    return (blocks.square() * (frequencies[:, None] + frequencies > 2)).mean((-2, -1))


def _looked_up(table: Tensor, levels: Tensor) -> Tensor:
    return table.to(levels.device).index_select(0, levels.flatten().int()).reshape(levels.shape)
