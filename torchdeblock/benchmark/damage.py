"""The cost of ``Damage`` against that of its encoders alone, in as many threads."""

import io
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from PIL import Image

from torchdeblock.benchmark.measure import Row, forward, forward_and_backward, milliseconds, photo
from torchdeblock.core.tensors import as_uint8
from torchdeblock.data.edits import Region
from torchdeblock.io import round_trips

_SIDE, _ACROSS = 256, 4

Codec = Callable[[np.ndarray], np.ndarray]


def damage() -> Iterator[Row]:
    from torchdeblock.data.damage_layer import Damage  # torchvision is slow to import.

    whole = photo(_SIDE * _ACROSS, _SIDE * _ACROSS, colour=True)
    corners = range(0, _SIDE * _ACROSS, _SIDE)
    x = torch.cat(
        [Region(top, left, _SIDE, _SIDE).of(whole) for top in corners for left in corners]
    )
    arrays = np.ascontiguousarray(as_uint8(x).movedim(1, -1))
    codecs: dict[str, Codec] = {
        "jpeg:50": partial(_pillow, kind="JPEG"),
        "webp:50": partial(_pillow, kind="WEBP"),
        "h264:30": lambda array: round_trips.through_video("h264", array[None], 30),
    }
    for text, codec in codecs.items():
        layer, what = Damage(text), f"Damage {text}, {len(x)} of {_SIDE}×{_SIDE}"
        works = forward(layer, x), forward_and_backward(layer, x), partial(_alone, codec, arrays)
        ours, both, theirs = milliseconds(*works)
        yield Row(f"{what}, forward", ours, "the codec alone", theirs, at_most=1.3)
        yield Row(f"{what}, forward + backward", both, "the codec alone", theirs)


def _alone(codec: Codec, arrays: np.ndarray) -> None:
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        list(pool.map(codec, arrays))


def _pillow(array: np.ndarray, kind: str) -> np.ndarray:
    Image.fromarray(array).save(file := io.BytesIO(), kind, quality=50)
    return np.asarray(Image.open(file))
