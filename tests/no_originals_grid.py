"""Tuning without originals against tuning with them: the table in docs/no-originals.md.

    python tests/no_originals_grid.py [FILTER...] [DAMAGE...] [--default-batch]

It needs the folders train/cid22 and test/live1-colour in TORCHDEBLOCK_DATA.
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import nn

import torchdeblock as td
from torchdeblock.data.edits import from_pillow, middle

FILTERS = ("bilateral", "diffusion", "network")
DAMAGES = ("noise:5", "noise:30", "photons:100", "jpeg:10", "jpeg:75")
FLAGS = {"crop": 64, "batch": 4, "validations": 3, "validation_size": 64, "ranges": False}


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        widths = ((3, 16), (16, 16), (16, 3))
        first, second, last = (nn.Conv2d(*pair, 3, padding=1) for pair in widths)
        self.layers = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last)
        nn.init.zeros_(last.weight), nn.init.zeros_(last.bias)

    def forward(self, pixels):
        return pixels + self.layers(pixels - 0.5)


def pictures(folder, every, side):
    paths = sorted(Path(os.environ["TORCHDEBLOCK_DATA"], folder).glob("*.png"))[::every]
    return torch.stack([middle(from_pillow(Image.open(p).convert("RGB")), side) for p in paths])


def with_noise(clean, kind, value):
    rng, levels = np.random.default_rng(len(clean)), clean.numpy().astype(float)
    if kind == "photons":  # So many at white, and a little noise from the sensor.
        levels, value = rng.poisson(levels / 255 * value) * 255 / value, 2
    return (
        torch.from_numpy(levels + rng.normal(0, value, levels.shape)).round().clamp(0, 255).byte()
    )


def compare(name, damage, train, test, folder):
    """The test pictures' PSNR with no filter, tuned with originals, and tuned without."""
    kind, value = damage.split(":")[0], int(damage.split(":")[1])
    if kind == "jpeg":
        for number, picture in enumerate(train):
            image = Image.fromarray(picture.permute(1, 2, 0).numpy())
            image.save(folder / f"{number}.jpg", quality=value)
        damaged, given = folder, td.JPEG(value)(test) if name == "network" else None
        given = td.JPEG(value).encode(test) if given is None else given
        ways = [{"data": train, "damage": damage}, {"damaged": damaged}]
    else:
        damaged, given = with_noise(train, kind, value), with_noise(test, kind, value)
        ways = [{"data": train, "damaged": damaged}, {"damaged": damaged}]
    outputs = [given if isinstance(given, torch.Tensor) else given.decode()]
    for way in ways:
        torch.manual_seed(0)
        start, steps = (Network(), 600) if name == "network" else (name, 200)
        tuned = td.tune(start, steps=steps, **FLAGS, **way).filter
        with torch.no_grad():
            outputs.append(tuned(given / 255).clamp(0, 1) if name == "network" else tuned(given))
    return [td.metrics.psnr(output, test).mean().item() for output in outputs]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if "--default-batch" in sys.argv:
        del FLAGS["batch"], FLAGS["crop"]
    train, test = pictures("train/cid22", 14, 384), pictures("test/live1-colour", 3, 192)
    for name in [word for word in sys.argv[1:] if word in FILTERS] or FILTERS:
        for damage in [word for word in sys.argv[1:] if ":" in word] or DAMAGES:
            with tempfile.TemporaryDirectory() as folder:
                plain, known, alone = compare(name, damage, train, test, Path(folder))
            print(f"{name} {damage}: {plain:.2f} {known:.2f} {alone:.2f} {alone - known:+.2f}")
