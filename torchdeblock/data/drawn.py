"""Text, line art and screenshots drawn from a seed, since people restore those too."""

import colorsys
import string
from functools import cache, lru_cache
from pathlib import Path

import matplotlib
import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from torch import Tensor

SIZE = 256
_FACES = ("Sans", "Sans-Bold", "Sans-Oblique", "SansMono", "Serif", "Serif-Bold", "Serif-Italic")
_LETTERS = list("eeettaaooiinnsshhrrdlcumw" + string.ascii_letters + string.digits + ".,:-()/")
_WHITE_INK = 0.15

Colour = tuple[int, ...]


@lru_cache(maxsize=1024)
def drawn_image(seed: int) -> Tensor:
    """A page of text, a line drawing or a screenshot, by turns, as uint8 ``(3, 256, 256)``."""
    rng = np.random.default_rng(seed)
    # Drawing large and reducing gives smooth edges; screens also have hard ones.
    zoom = int(rng.choice([1, 2, 2]))
    paper = _colour(rng, white=0.5, black=0.1)
    image = Image.new("RGB", (SIZE * zoom, SIZE * zoom), paper)
    (_page, _line_art, _screenshot)[seed % 3](ImageDraw.Draw(image), rng, zoom, paper)
    return torch.from_numpy(np.array(image.reduce(zoom))).permute(2, 0, 1)


@lru_cache(maxsize=1024)
def vivid_image(seed: int) -> Tensor:
    """Rules, text or line art, mostly white, on a saturated ground: flat, or shaded like cloth.

    Subsampling takes the most from these, and photos have too few of them to learn from.
    """
    rng = np.random.default_rng([seed, 1])
    kind, photographed = seed % 3, rng.random() < 0.4
    zoom = 2 if photographed else int(rng.choice([1, 1, 2]))
    hue = (rng.integers(6) / 6 + rng.normal(0, 0.05)) % 1
    depth = (min(rng.uniform(low, 1.15), 1) for low in (0.7, 0.45))
    paper = tuple(round(255 * level) for level in colorsys.hsv_to_rgb(hue, *depth))
    image = Image.new("RGB", (SIZE * zoom, SIZE * zoom), paper)
    (_rules, _page, _line_art)[kind](ImageDraw.Draw(image), rng, zoom, paper, white=0.45)
    pixels = _photographed(image, rng) if photographed else np.array(image.reduce(zoom))
    return torch.from_numpy(pixels).permute(2, 0, 1)


def _photographed(large: Image.Image, rng: np.random.Generator) -> np.ndarray:
    """A drawing at half its size, blurred, unevenly lit and grainy."""
    soft = np.array(large.filter(ImageFilter.GaussianBlur(rng.uniform(0, 1.5))).reduce(2))
    folds = rng.uniform(rng.uniform(0.4, 0.9), 1, rng.integers(2, 12, 2)).astype(np.float32)
    light = np.array(Image.fromarray(folds).resize((SIZE, SIZE), Image.Resampling.BICUBIC))
    grain = rng.normal(0, rng.uniform(0.5, 4), (SIZE, SIZE, 1))
    return (soft * light[..., None] + rng.uniform(0, 20) + grain).clip(0, 255).astype(np.uint8)


def _rules(
    draw: ImageDraw.ImageDraw, rng: np.random.Generator, zoom: int, paper: Colour, white: float
) -> None:
    """Stripes or a grid of thin lines, as on charts, tables and shirts."""
    side, slant = SIZE * zoom, int(rng.integers(SIZE * zoom)) * (rng.random() < 0.25)
    for upright in rng.permutation(2)[: rng.choice([1, 2, 2])]:
        ink, width = _ink(rng, paper, white), int(rng.choice([1, 1, 1, 2, 3])) * zoom
        period = width + int(rng.integers(2, rng.choice([12, 32])) * zoom)
        for place in range(int(rng.integers(period)) - slant, side, period):
            ends = [(place, 0), (place + slant, side)]
            draw.line([end if upright else end[::-1] for end in ends], ink, width)


def _page(
    draw: ImageDraw.ImageDraw,
    rng: np.random.Generator,
    zoom: int,
    paper: Colour,
    white: float = _WHITE_INK,
) -> None:
    top = 0
    while top < SIZE * zoom:
        height = int(rng.choice([9, 10, 11, 12, 13, 14, 16, 20, 28, 44])) * zoom
        font, ink = _font(rng, height), _ink(rng, paper, white)
        for _ in range(rng.integers(1, 5)):
            draw.text((int(rng.integers(12)), top), _words(rng, 10), ink, font)
            top += int(height * rng.uniform(1.15, 1.6))


def _line_art(
    draw: ImageDraw.ImageDraw,
    rng: np.random.Generator,
    zoom: int,
    paper: Colour,
    white: float = _WHITE_INK,
) -> None:
    for _ in range(rng.integers(8, 36)):
        ink, width = _ink(rng, paper, white), int(rng.integers(1, 4 * zoom))
        fill = _colour(rng, white=0.1, black=0.05) if rng.random() < 0.35 else None
        points = rng.integers(0, SIZE * zoom, size=(rng.integers(3, 6), 2))
        kind = rng.integers(4)
        if kind == 0:
            draw.ellipse(_box(rng, zoom), fill, ink, width)
        elif kind == 1:
            draw.polygon(points.flatten().tolist(), fill, ink, width)
        elif kind == 2:
            box, (start, end) = _box(rng, zoom), rng.uniform(0, 360, 2).tolist()
            draw.arc(box, start, end, ink, width)
        else:
            draw.line(points.flatten().tolist(), ink, width, joint="curve")


def _screenshot(
    draw: ImageDraw.ImageDraw, rng: np.random.Generator, zoom: int, paper: Colour
) -> None:
    if rng.random() < 0.4:
        other = _colour(rng, white=0.2, black=0.1)
        for row, colour in enumerate(np.linspace(paper, other, SIZE * zoom).round().astype(int)):
            draw.line([0, row, SIZE * zoom, row], tuple(colour.tolist()))
    for _ in range(rng.integers(5, 16)):
        box, panel = _box(rng, zoom), _colour(rng, white=0.3, black=0.1)
        border = _ink(rng, panel) if rng.random() < 0.6 else None
        draw.rounded_rectangle(box, int(rng.integers(8)) * zoom, panel, border, zoom)
        height = int(rng.integers(9, 18)) * zoom
        font, ink = _font(rng, height), _ink(rng, panel)
        for top in range(box[1] + 3 * zoom, box[3] - height, 2 * height):
            draw.text((box[0] + 4 * zoom, top), _words(rng, 2), ink, font)


def _box(rng: np.random.Generator, zoom: int) -> list[int]:
    corner = rng.integers(-16, SIZE - 16, 2)
    return [int(value) * zoom for value in (*corner, *(corner + rng.integers(20, 150, 2)))]


def _colour(rng: np.random.Generator, white: float, black: float) -> Colour:
    draw = rng.random()
    if draw < white + black:
        return (255 if draw < white else 0,) * 3
    levels = rng.choice([0, 255], 3) if rng.random() < 0.3 else rng.integers(0, 256, 3)
    return tuple(levels.tolist())


def _ink(rng: np.random.Generator, paper: Colour, white: float = _WHITE_INK) -> Colour:
    while True:
        ink = _colour(rng, white, black=0.6 - white)
        if np.abs(np.subtract(ink, paper)).max() > 80:
            return ink


def _words(rng: np.random.Generator, count: int) -> str:
    return " ".join("".join(rng.choice(_LETTERS, rng.integers(2, 9))) for _ in range(count))


def _font(rng: np.random.Generator, height: int) -> ImageFont.FreeTypeFont:
    return _load_font(str(rng.choice(_FACES)), height)


@cache
def _load_font(face: str, height: int) -> ImageFont.FreeTypeFont:
    """One of the DejaVu fonts that matplotlib installs."""
    folder = Path(matplotlib.get_data_path(), "fonts", "ttf")
    return ImageFont.truetype(folder / f"DejaVu{face}.ttf", height)
