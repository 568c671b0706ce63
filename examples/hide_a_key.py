"""How much of a hidden signal each gradient carries through a codec, at equal PSNR.

    python examples/hide_a_key.py FOLDER

A random key of ±1 is hidden in a crop of every third image, by gradient ascent on the part of it
that arrives. The table gives that part, in gray levels. Needs PyAV.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor
from torchvision.io import decode_image

import torchdeblock as td

Layer = Callable[[Tensor], Tensor]

CODECS = ["jpeg:30", "webp:40", "h264:35", "hevc:35", "avif:40", "jxl:40"]
ITERATIONS, RATE = 30, 0.3
BUDGET = 10 ** (-38 / 20)  # The change's RMS at 38 dB.


def at_budget(change: Tensor) -> Tensor:
    return change * BUDGET / change.square().mean((1, 2, 3), keepdim=True).sqrt().clamp(min=1e-20)


def carried(layer: Layer, codec: Layer, x: Tensor, key: Tensor) -> float:
    """Hide the key with the gradient of ``layer``, and measure it after the real ``codec``."""
    change = torch.zeros_like(x)
    for _ in range(ITERATIONS):
        marked = (x + change).clamp(0, 1).requires_grad_()
        (gradient,) = torch.autograd.grad((layer(marked) * key).sum(), marked)
        change = at_budget(change + RATE * at_budget(gradient))
    return 255 * (key * (codec((x + change).clamp(0, 1)) - codec(x))).mean().item()


def crops_and_keys(images: list[Tensor]) -> tuple[Tensor, Tensor]:
    x = torch.stack([image[:, 128:256, 256:384] for image in images[::3]]) / 255
    torch.manual_seed(0)
    return x, torch.randint(2, (len(x), 1, 128, 128)) * 2.0 - 1


def main(folder: Path) -> None:
    x, key = crops_and_keys([decode_image(str(path), "RGB") for path in sorted(folder.iterdir())])
    for codec in CODECS:
        surviving, straight = td.Damage(codec), td.Damage(codec, "straight-through")
        plain, ours = (carried(layer, surviving, x, key) for layer in (straight, surviving))
        print(f"{codec:8} straight-through {plain:.3f}, surviving {ours:.3f}: {ours / plain:.2f}×")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
