"""Train a small watermark through real codecs with each gradient, and test it on others.

    python examples/watermark.py TRAINING_FOLDER TEST_FOLDER

An encoder hides 32 bits in a 48×48 crop, at exactly 36 dB before clipping, and a decoder reads them
after the codec. Both gradients get the same seeds, and so the same weights, crops and damage.
"""

import sys
from collections.abc import Callable
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.io import decode_image
from torchvision.transforms import v2

import torchdeblock as td

BITS, SIDE, PSNR = 32, 48, 36
ITERATIONS, BATCH, SEEDS, TEST_CROPS = 1000, 16, 3, 256
TRAINED_ON = ["jpeg:30-70", "webp:30-70", "h264:28-36"]
TESTED_ON = ["jpeg:20", "webp:20", "h264:39", "hevc:35", "vp9:45", "avif:40", "jxl:40"]


class Encoder(nn.Module):
    """Makes a few patterns of the message, and lets the picture say where each is used."""

    def __init__(self, patterns: int = 4) -> None:
        super().__init__()
        self.patterns = nn.Linear(BITS, patterns * (SIDE // 2) ** 2, bias=False)
        self.where = nn.Sequential(
            nn.Conv2d(3, 16, 4, 2, 1, padding_mode="replicate"),
            nn.ReLU(),
            nn.Conv2d(16, 16, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, patterns, 3, padding=1),
            nn.Sigmoid(),
        )
        self.draw = nn.ConvTranspose2d(patterns, 3, 4, 2, 1, bias=False)

    def forward(self, x: Tensor, bits: Tensor) -> Tensor:
        where = self.where(detail(x))
        mark = self.draw(where * self.patterns(2 * bits - 1).view_as(where))
        size = mark.square().mean((1, 2, 3), keepdim=True).sqrt()
        return (x + mark / size * 10 ** (-PSNR / 20)).clamp(0, 1)


class Decoder(nn.Module):
    """Weighs what it sees by how much it trusts each place, and reads the bits from that."""

    def __init__(self, features: int = 8) -> None:
        super().__init__()
        self.see = nn.Conv2d(3, features, 4, 2, 1)
        self.trust = nn.Sequential(
            nn.Conv2d(3, 16, 4, 2, 1),
            nn.ReLU(),
            nn.Conv2d(16, features, 3, padding=1),
            nn.Sigmoid(),
        )
        self.read = nn.Linear(features * (SIDE // 2) ** 2, BITS)

    def forward(self, x: Tensor) -> Tensor:
        x = detail(x)
        return self.read((self.see(x) * self.trust(x)).flatten(1))


def detail(x: Tensor) -> Tensor:
    """The picture less a blurred copy, at about unit size. Networks learn faster from that."""
    blurred = F.interpolate(F.avg_pool2d(x, 8), scale_factor=8, mode="bilinear")
    return 16 * (x - blurred)


def crops_and_bits(images: list[Tensor], count: int) -> tuple[Tensor, Tensor]:
    crop = v2.RandomCrop(SIDE)
    x = torch.stack([crop(images[n]) for n in torch.randint(len(images), (count,))]) / 255
    return x, torch.randint(2, (count, BITS)).float()


def train(
    images: list[Tensor],
    damage: Callable[[Tensor], Tensor],
    seed: int,
    iterations: int = ITERATIONS,
) -> tuple[Encoder, Decoder]:
    torch.manual_seed(seed)
    encoder, decoder = Encoder(), Decoder()
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, iterations, pct_start=0.1)
    for _ in range(iterations):
        x, bits = crops_and_bits(images, BATCH)
        loss = F.binary_cross_entropy_with_logits(decoder(damage(encoder(x, bits))), bits)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return encoder, decoder


@torch.no_grad()
def test(images: list[Tensor], encoder: Encoder, decoder: Decoder, codecs: list[str]) -> Tensor:
    """The marked crops' PSNR, and the percentage of right bits after each codec."""
    torch.manual_seed(100)
    x, bits = crops_and_bits(images, TEST_CROPS)
    marked = encoder(x, bits)
    right = [((decoder(td.Damage(codec)(marked)) > 0) == bits) for codec in codecs]
    return torch.stack(
        [td.metrics.psnr(marked, x).mean(), *(100 * r.float().mean() for r in right)]
    )


def read(folder: str) -> list[Tensor]:
    return [decode_image(str(path), "RGB") for path in sorted(Path(folder).iterdir())]


def main(training: list[Tensor], held_out: list[Tensor]) -> None:
    print(f"{'':24}", *(f"{name:>8}" for name in ("PSNR", *TESTED_ON, "mean")))
    for seed in range(SEEDS):
        for gradient in ("straight-through", "surviving"):
            networks = train(training, td.Damage(TRAINED_ON, gradient), seed)
            scores = test(held_out, *networks, TESTED_ON)
            cells = (f"{score:8.2f}" for score in (*scores, scores[1:].mean()))
            print(f"seed {seed}, {gradient:16}", *cells, flush=True)


if __name__ == "__main__":
    main(read(sys.argv[1]), read(sys.argv[2]))
