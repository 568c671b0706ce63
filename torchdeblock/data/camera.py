"""Short shots to train on, taken by a camera that moves over a photo or a video."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from torchdeblock.codec.colour import rgb_to_ycbcr
from torchdeblock.core.tensors import PEAK, fit_to
from torchdeblock.data.clips import Planes, rounded

FRAMES = 24
# How often the camera rests over a photo and over a video. Filters harm still scenes the most.
_AT_REST = (0.15, 0.45)
_SOFT, _GRAINY, _NOISY = 0.1, 0.15, 0.45
# In pixels a frame: the range of the camera's speed.
_SLOWEST, _FASTEST = 0.15, 5.0


class _View(NamedTuple):
    """For each frame and each of a few places in it, the scene's pixel ``(frames, 2, 5, 5)``."""

    places: Tensor
    moves: bool


def scene_of(pixels: Tensor) -> Planes:
    """A photo as a video of one frame, in video's limited range."""
    luma, *chroma = rgb_to_ycbcr(pixels.float().expand(3, -1, -1))
    small = [F.avg_pool2d(plane[None, None], 2, ceil_mode=True) for plane in chroma]
    limited = [(plane - 128) * (224 / PEAK) + 128 for plane in small]
    return [rounded(plane) for plane in (16 + luma[None, None] * (219 / PEAK), *limited)]


def shoot(scene: Planes, passing: Planes | None, side: int, rng: Generator) -> Planes:
    """:data:`FRAMES` square frames of a scene, with parts of another ``passing`` in front."""
    luma, chroma = _film(scene, side, rng)
    if passing is not None:
        blobs = torch.from_numpy(rng.normal(-0.5, 1, (1, 1, *rng.integers(4, 14, 2)))).float()
        view = _view(side, 0.0, rng)
        front = _film(passing, side, rng, view)
        shape = F.interpolate(blobs, (2 * side, 2 * side), mode="bicubic")
        cover = (40 * _sampled(shape, view.places + side / 2, 2 * side, side)).clamp(0, 1)
        luma, chroma = luma.lerp(front[0], cover), chroma.lerp(front[1], F.avg_pool2d(cover, 2))
    contrast, light = np.exp(rng.normal(0, 0.2)), rng.normal(0, 0.003) * (rng.random() < 0.25)
    gain = 1 + light * torch.arange(FRAMES)[:, None, None, None]
    luma = (luma.mean().lerp(luma, contrast) + rng.normal(0, 8)) * gain
    chroma = 128 + (chroma - 128) * np.exp(rng.normal(-0.1, 0.35)) * rng.choice([1, 1, -1])
    luma, chroma = _with_noise(luma, chroma, rng)
    return [rounded(plane) for plane in (luma, *chroma.split(1, dim=1))]


def cut_out(scene: Planes, side: int, rng: Generator) -> Planes:
    """A scene's own samples, as a program renders them: still, or sliding by whole pixels."""
    first = int(rng.integers(max(len(scene[0]) - FRAMES, 0) + 1))
    speed = rng.integers(-2, 3, 2) * (len(scene[0]) == 1 and rng.random() < 0.3)
    spare = np.maximum(np.array(scene[0].shape[-2:]) - side, 0) // 2
    corners = (rng.integers(spare + 1) + speed * np.arange(FRAMES)[:, None]).clip(0, spare)
    return [
        torch.stack(
            [
                fit_to(
                    plane[min(first + t, len(plane) - 1), :, n * y :, n * x :],
                    (n * side // 2, n * side // 2),
                )
                for t, (y, x) in enumerate(corners)
            ]
        )
        for plane, n in zip(scene, (2, 1, 1), strict=True)
    ]


def interlaced(shot: Planes) -> Planes:
    """Each frame's lower field is taken from the frame after it."""
    woven = [plane[:-1].clone() for plane in shot]
    for plane, later in zip(woven, shot, strict=True):
        plane[..., 1::2, :] = later[1:, :, 1::2]
    return woven


def _film(scene: Planes, side: int, rng: Generator, view: _View | None = None) -> list[Tensor]:
    """Luma ``(frames, 1, side, side)``, and both chroma planes in one tensor."""
    count, (height, width) = len(scene[0]), scene[0].shape[-2:]
    view = view or _view(side, _AT_REST[count > 1], rng)
    places = view.places - view.places.amin((0, 2, 3), keepdim=True)
    span = int(places.max().ceil())
    widest = max(min(height, width) / span, 1)
    # The scene's pixels for one of the shot's. Below 1 it is enlarged, and looks soft.
    zoom = rng.uniform(0.4, 1) if rng.random() < _SOFT else widest ** max(rng.uniform(-0.3, 1), 0)
    size = 2 * max(min(round(span * zoom), height, width) // 2, 1)
    top, left = (2 * rng.integers((length - size) // 2 + 1) for length in (height, width))
    # A short video plays to and fro.
    pace = rng.choice([1, 1, 1, 2, -1])
    first = rng.integers(max(count - abs(pace) * FRAMES, 0) + 1)
    times = (first + abs(pace) * np.arange(FRAMES if count > 1 else 1)) % max(2 * count - 2, 1)
    times = np.minimum(times, 2 * count - 2 - times)[:: np.sign(pace)].tolist()
    turns, mirrored = int(rng.choice([0, 0, 1, 2, 3])), rng.random() < 0.5
    # A moving camera samples a finer picture, and so gives each frame detail of its own.
    finer = min(max(size / span, 1), rng.uniform(1, 1.7)) if view.moves else 1
    results = []
    for planes, n in ((scene[:1], 1), (scene[1:], 2)):
        cut = [p[..., top // n :, left // n :][times, :, : size // n, : size // n] for p in planes]
        part = torch.cat(cut, dim=1).float().rot90(turns, (2, 3))
        new = round(span * finer) // n
        part = F.interpolate(part, (new, new), mode="bicubic", antialias=True)
        results.append(_sampled(part.flip(3) if mirrored else part, places, span, side // n))
    return results


def _view(side: int, at_rest: float, rng: Generator) -> _View:
    """A pan that drifts, shakes, zooms and turns, over a scene that may bend."""
    line = np.linspace(0, side, 5)
    start = np.stack(np.meshgrid(line, line))[None]
    if rng.random() < at_rest:
        return _View(torch.tensor(start.repeat(FRAMES, 0)).float(), moves=False)
    speed = _SLOWEST * (_FASTEST / _SLOWEST) ** rng.random()
    angle, shake = rng.uniform(0, 2 * np.pi), rng.choice([0.02, 0.1, 0.5])
    velocity = speed * np.array([np.cos(angle), np.sin(angle)])
    velocity = velocity + rng.normal(0, shake * speed**0.5 / 2, (FRAMES, 2)).cumsum(0)
    time = np.arange(FRAMES)[:, None, None, None] - FRAMES / 2
    zoom, turn = rng.normal(0, 0.003, 2) * rng.random(2)
    matrix = np.array([[zoom, -turn], [turn, zoom]])
    spread = np.einsum("ij,tjyx->tiyx", matrix, start - side / 2) * time
    phases = time * rng.uniform(0.05, 0.4) + rng.uniform(0, 2 * np.pi, start.shape)
    bending = rng.choice([0, 0.5, 2]) * rng.normal(0, 1, start.shape) * np.sin(phases)
    places = start + velocity.cumsum(0)[..., None, None] + spread + bending
    return _View(
        torch.tensor(places - places.mean((0, 2, 3), keepdims=True) + side / 2).float(), True
    )


def _sampled(picture: Tensor, places: Tensor, span: int, side: int) -> Tensor:
    """Frames of ``side`` samples, from a picture that is ``span`` of the places' pixels wide."""
    # The places lie on the frame's edges, and the samples half a sample inside them.
    centres = (torch.arange(side) + 0.5) * (places.shape[-1] - 1) / side
    weights = (1 - (centres[:, None] - torch.arange(places.shape[-1])).abs()).clamp(min=0)
    grid = (weights @ (2 * places / span - 1) @ weights.T).permute(0, 2, 3, 1)
    frames = picture.expand(len(places), -1, -1, -1)
    return F.grid_sample(frames, grid, "bicubic", "reflection", align_corners=False)


def _with_noise(luma: Tensor, chroma: Tensor, rng: Generator) -> list[Tensor]:
    """A sensor's faint noise, or grain, which may also stand still."""
    chance = rng.random()
    if chance > _GRAINY + _NOISY:
        return [luma, chroma]
    sigma = rng.uniform(2, 7) if chance < _GRAINY else rng.uniform(0.3, 2)
    frames = 1 if chance < _GRAINY / 3 else FRAMES
    return [
        plane
        + fraction * sigma * torch.from_numpy(rng.standard_normal((frames, *plane.shape[1:]), "f"))
        for plane, fraction in ((luma, 1), (chroma, min(rng.uniform(0.1, 1.3), 1)))
    ]
