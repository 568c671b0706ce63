"""Score ``restore`` with no flags on real files with a history, written by Pillow.

python examples/score_histories.py FOLDER "jpeg:20 resize:1.5" "jpeg:10 crop:4,4 jpeg:30"
"""

import argparse
import logging
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from torchvision.transforms.v2.functional import pil_to_tensor

import torchdeblock as td


def scores(original: Image.Image, chain: str, folder: Path, preset: str) -> list[float]:
    """The PSNR of the damaged file and of its restoration. After an edit, it is a PNG."""
    picture, path = original, None
    for name, value in (step.split(":") for step in chain.split()):
        path = None
        if name == "crop":
            left, top = map(int, value.split(","))
            original, picture = (x.crop((left, top, *x.size)) for x in (original, picture))
        elif name == "resize":
            width, height = (round(side * float(value)) for side in picture.size)
            original, picture = (x.resize((width, height)) for x in (original, picture))
        else:
            picture.save(path := folder / f"saved.{name}", quality=int(value))
            picture = Image.open(path).convert(original.mode)
    if path is None:
        picture.save(path := folder / "saved.png", compress_level=1)
    restored = td.restore(path, preset=preset)
    assert restored is not None  # Only a video gives None.
    if original.mode == "L":  # WebP has no gray mode.
        restored = restored.mean(0, keepdim=True)
    restored = (restored * 255).round().byte()
    return [
        td.metrics.psnr(x, pil_to_tensor(original)).item()
        for x in (pil_to_tensor(picture), restored)
    ]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("chains", nargs="+")
parser.add_argument("--every", type=int, default=1, help="take only every so many pictures")
parser.add_argument("--preset", default="fast")
flags = parser.parse_args()
logging.disable(logging.WARNING)
originals = [Image.open(path) for path in sorted(flags.folder.iterdir())[:: flags.every]]
with tempfile.TemporaryDirectory() as scratch:
    for chain in flags.chains:
        plain, ours = np.array([scores(x, chain, Path(scratch), flags.preset) for x in originals]).T
        gains = f"gain {np.mean(ours - plain):.2f}, least {np.min(ours - plain):.2f}"
        print(f"{chain}: {plain.mean():.2f} -> {ours.mean():.2f} dB, {gains}", flush=True)
