"""Images and outside references that many tests use."""

import csv
import io
import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torchdeblock as td
from torchdeblock.data.originals import sample_photo

ROOT = Path(__file__).parent.parent
DATA = (
    Path(os.environ["TORCHDEBLOCK_DATA"]).resolve() if "TORCHDEBLOCK_DATA" in os.environ else None
)
CLASSICAL = [name for name in td.list_filters() if name not in ("learned", "blind", "temporal")]


def data(relative):
    if DATA is None or not (DATA / relative).exists():
        pytest.skip(f"needs {relative} in the folder that TORCHDEBLOCK_DATA names")
    return DATA / relative


def program(name):
    return shutil.which(name) or pytest.skip(f"needs {name} on PATH")


def ffmpeg(*arguments):
    command = [program("ffmpeg"), "-nostdin", "-y", "-v", "error", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True).stdout


def to_tensor(image):
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


def to_image(pixels):
    return Image.fromarray(pixels.permute(1, 2, 0).squeeze(-1).contiguous().numpy())


def load(path):
    with Image.open(path) as image:
        return to_tensor(image)


@cache
def dataset(name):
    return [load(path) for path in sorted(data(f"test/{name}").iterdir())]


def photo(height=96, width=112, *, colour=True):
    """A busy part of a sample photo, as uint8."""
    pixels = load(sample_photo("astronaut" if colour else "camera"))
    top, left = min(100, 512 - height), min(160, 512 - width)
    return pixels[:, top : top + height, left : left + width].contiguous()


def photo_folder(folder, count=4, size=64):
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(count):
        pixels = photo(size + 24 * number, size + 24 * number, colour=number % 2 == 0)
        to_image(pixels[:, -size:, -size:]).save(folder / f"{number}.png")
    return folder


def libjpeg_bytes(pixels, quality=None, subsampling="420", **options):
    file = io.BytesIO()
    options |= {} if quality is None else {"quality": quality}
    if len(pixels) == 3:
        options["subsampling"] = ":".join(subsampling)
    to_image(pixels).save(file, "JPEG", **options)
    return file.getvalue()


def libjpeg(pixels, quality=None, subsampling="420", **options):
    """Pillow's round trip."""
    return load(io.BytesIO(libjpeg_bytes(pixels, quality, subsampling, **options)))


def through_webp(pixels, quality):
    """Pillow's round trip."""
    image = to_image(pixels)
    image.save(file := io.BytesIO(), "WEBP", quality=quality)
    return to_tensor(Image.open(file).convert(image.mode))


def save_jpeg(path, pixels, quality=20, **options):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(libjpeg_bytes(pixels, quality, **options))
    return path


def psnr(first, second):
    return td.metrics.psnr(first, second).mean().item()


@torch.no_grad()
def mean_psnr(layer, images, jpeg):
    """The mean score of ``layer``, or with None of the plain decoding."""
    restore = layer or td.Coded.decode
    return np.mean([psnr(restore(jpeg.encode(image)), image) for image in images])


def csv_rows(path):
    with Path(path).open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def table_rows(text):
    """The rows of a printed table, as dictionaries."""
    lines = [line.strip("|").split("|") for line in text.splitlines() if line.startswith("|")]
    header, _, *rows = ([cell.strip() for cell in line] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def events(run):
    """What TensorBoard's own reader finds in a run."""
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    return EventAccumulator(str(run), {"scalars": 0}).Reload()


def curves(run):
    """By tag, a run's values by step."""
    found = events(run)
    return {tag: {e.step: e.value for e in found.Scalars(tag)} for tag in found.Tags()["scalars"]}


def one_error_line(result, *words, status=2):
    """Assert that a command failed with one line that holds the words."""
    lines = [line for line in result[2].splitlines() if "error" in line]
    assert result[0] == status and len(lines) == 1 and "Traceback" not in result[2], result
    assert all(word in lines[0] for word in words), lines[0]
