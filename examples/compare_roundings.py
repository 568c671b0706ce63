"""Which gradient of JPEG's rounding serves which purpose. Every score is after the real JPEG.

    python examples/compare_roundings.py TRAINING_FOLDER TEST_FOLDER

Needs kornia, and timm, which downloads ResNet-18's weights from huggingface.co.
"""

import sys
from typing import get_args

import numpy as np
import timm.data
import torch
import torch.nn.functional as F
import watermark
from hide_a_key import Layer, carried, crops_and_keys
from kornia.enhance import jpeg_codec_differentiable
from torch import Tensor, nn
from torchvision.transforms import v2

import torchdeblock as td
from torchdeblock.codec.quantizer import Rounding

QUALITY = 30
REAL = td.JPEG(QUALITY)


def kornia(x: Tensor) -> Tensor:
    return jpeg_codec_differentiable(x, torch.tensor([float(QUALITY)]))


def attack(layer: Layer, classifier: nn.Module, x: Tensor) -> str:
    """Ten signed gradient steps within ±2 gray levels, against the classifier's own answers."""
    labels, change = classifier(REAL(x)).argmax(1), torch.zeros_like(x)
    for _ in range(10):
        changed = (x + change).clamp(0, 1).requires_grad_()
        F.cross_entropy(classifier(layer(changed)), labels).backward()
        assert changed.grad is not None
        change = (change + changed.grad.sign() * 0.5 / 255).clamp(-2 / 255, 2 / 255)
    scores = classifier(REAL((x + change).clamp(0, 1)))
    fooled = (scores.argmax(1) != labels).sum()
    return f"loss {F.cross_entropy(scores, labels):.1f}, {fooled} of {len(x)} fooled"


def trained_watermark(layer: Layer, training: list[Tensor], held_out: list[Tensor]) -> str:
    encoder, decoder = watermark.train(training, layer, seed=0, iterations=500)
    return f"{watermark.test(held_out, encoder, decoder, [f'jpeg:{QUALITY}'])[1]:.1f}% right"


def learned_tables(rounding: Rounding, training: list[Tensor], x: Tensor) -> str:
    """The gain in PSNR over the standard tables, at the same size."""
    torch.manual_seed(0)
    jpeg = td.JPEG(QUALITY, learnable=True, rounding=rounding)
    optimizer = torch.optim.Adam(jpeg.parameters(), lr=0.02)
    for _ in range(150):
        crops, _ = watermark.crops_and_bits(training, 16)
        coded = jpeg.encode(crops)
        error = td.metrics.mse(coded.decode(), crops).mean()
        optimizer.zero_grad()
        (error + 2e-3 * coded.estimated_bits().mean() / crops[0, 0].numel()).backward()
        optimizer.step()

    @torch.no_grad()
    def bits_and_psnr(layer: td.JPEG) -> tuple[float, float]:
        return float(layer.encode(x).bits().sum()), td.metrics.psnr(layer(x), x).mean().item()

    standard = np.array([bits_and_psnr(td.JPEG(quality)) for quality in range(2, 100, 4)])
    bits, psnr = bits_and_psnr(jpeg)
    return f"{psnr - np.interp(bits, *standard.T):+.2f} dB at {bits / x[:, 0].numel():.2f} bpp"


def main(training: list[Tensor], held_out: list[Tensor]) -> None:
    normalize = v2.Normalize(timm.data.IMAGENET_DEFAULT_MEAN, timm.data.IMAGENET_DEFAULT_STD)
    resnet = timm.create_model("resnet18.a1_in1k", pretrained=True)
    classifier = nn.Sequential(normalize, resnet).eval().requires_grad_(False)
    small = v2.Compose([v2.Resize(112), v2.CenterCrop(112)])
    x = torch.stack([small(image) for image in held_out]) / 255
    crops, keys = crops_and_keys(held_out)
    layers: dict[str, Layer] = {r: td.JPEG(QUALITY, rounding=r) for r in get_args(Rounding)}
    del layers["noise"]  # For pixels it is straight-through.
    for rounding in get_args(Rounding):
        print(f"tables, {rounding}: {learned_tables(rounding, training, crops)}", flush=True)
    for name, layer in {**layers, "kornia": kornia}.items():
        print(f"key, {name}: {carried(layer, REAL, crops, keys):.2f} gray levels")
        print(f"attack, {name}: {attack(layer, classifier, x)}")
        print(f"watermark, {name}: {trained_watermark(layer, training, held_out)}", flush=True)


if __name__ == "__main__":
    main(watermark.read(sys.argv[1]), watermark.read(sys.argv[2]))
