"""Benchmarks of the layers. The peers come with the extra ``benchmark``, and ffmpeg from PATH."""

import io
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch
from PIL import Image
from torch import Tensor, nn

from torchdeblock import metrics
from torchdeblock.benchmark.measure import (
    Row,
    forward,
    forward_and_backward,
    milliseconds,
    peak_megabytes,
    photo,
)
from torchdeblock.codec import JPEG
from torchdeblock.core.tensors import as_uint8, fast_autocast
from torchdeblock.io.picture import Picture, to_pillow
from torchdeblock.io.preset_file import is_shipped_network
from torchdeblock.presets.registry import list_filters
from torchdeblock.presets.store import create
from torchdeblock.transforms import RandomJPEG

SIDE = 1024
QUALITY = 10
_LARGE_SIDE = 3200
_SPP_FRAMES = 6


def jpeg() -> Iterator[Row]:
    from kornia.enhance import jpeg_codec_differentiable

    x = photo(SIDE, SIDE, colour=True)
    peer = partial(jpeg_codec_differentiable, jpeg_quality=torch.tensor([50.0]))
    ours, theirs = milliseconds(forward_and_backward(JPEG(50), x), forward_and_backward(peer, x))
    least = 25 if torch.backends.cpu.get_cpu_capability() == "AVX512" else 18
    yield Row("JPEG, 1 MP colour, forward + backward", ours, "kornia", theirs, at_least=least)
    crops, qualities = photo(256, 256, colour=True).repeat(16, 1, 1, 1), torch.arange(10, 90, 5)
    layers = RandomJPEG(per_sample=True), partial(JPEG(), quality=qualities)
    ours, theirs = milliseconds(*(forward_and_backward(layer, crops) for layer in layers))
    yield Row("RandomJPEG, 16 crops, forward + backward", ours, "JPEG", theirs, at_most=1.1)
    image = to_pillow(Picture(as_uint8(x[0])))

    def save_and_open() -> None:
        image.save(file := io.BytesIO(), "JPEG", quality=50)
        Image.open(file).load()

    ours, theirs = milliseconds(forward(JPEG(50), x), save_and_open)
    yield Row("JPEG, 1 MP colour, forward", ours, "Pillow's save and open", theirs, at_most=1)


def losses() -> Iterator[Row]:
    """The peer gets its pixels channels-last, with which it is several times faster."""
    import pytorch_msssim

    x = photo(SIDE, SIDE, colour=True).contiguous()
    pair = JPEG(QUALITY)(x), x
    last = [image.contiguous(memory_format=torch.channels_last) for image in pair]
    for name, loss in (("SSIM", "ssim"), ("MS-SSIM", "ms_ssim")):
        own = partial(getattr(metrics, loss), reference=pair[1])
        peer = partial(getattr(pytorch_msssim, loss), Y=last[1], data_range=1)
        works = forward_and_backward(own, pair[0]), forward_and_backward(peer, last[0])
        ours, theirs = milliseconds(*works)
        what = f"{name}, 1 MP colour, forward + backward"
        yield Row(what, ours, "pytorch-msssim", theirs, at_least=5)


def perceptual() -> Iterator[Row]:
    from ssimulacra2 import compute_ssimulacra2

    original = as_uint8(photo(512, 768, colour=True)[0])
    decoded = JPEG(50)(original)
    # The peer takes only files, and these cost next to nothing to read.
    files = io.BytesIO(), io.BytesIO()
    for pixels, file in zip((original, decoded), files, strict=True):
        to_pillow(Picture(pixels)).save(file, "BMP")
    ours, theirs = milliseconds(
        forward(metrics.ssimulacra2, decoded, original), lambda: compute_ssimulacra2(*files)
    )
    yield Row("ssimulacra2, 768×512 colour", ours, "PyPI's ssimulacra2", theirs, at_least=10)


def filters() -> Iterator[Row]:
    decoded = JPEG(QUALITY)(photo(SIDE, SIDE))
    spp = _spp_milliseconds(decoded)
    for name in _classical():
        layer = create(name, quality=QUALITY)
        ours, both = milliseconds(forward(layer, decoded), forward_and_backward(layer, decoded))
        yield Row(f"{name}, 1 MP, forward", ours, "ffmpeg spp=6", spp, at_most=1)
        yield Row(
            f"{name}, 1 MP, forward + backward", both, "forward", ours, at_most=5, detail=True
        )


def scaling() -> Iterator[Row]:
    """Cost for each megapixel at 10 MP against 1 MP: a ratio of 1 is linear."""
    small, large = (JPEG(QUALITY)(photo(side, side)) for side in (SIDE, _LARGE_SIDE))
    growth = large.numel() / small.numel()
    for name in _classical():
        layer = create(name, quality=QUALITY)
        works = forward(layer, large), forward(layer, small)
        for unit, costs in (("ms", milliseconds(*works)), ("MB", [*map(peak_megabytes, works)])):
            what = f"{name}, 10 MP, for each MP"
            yield Row(what, costs[0] / growth, "1 MP", costs[1], unit, at_most=1.5, detail=True)


def learned() -> Iterator[Row]:
    x = photo(512, 512)
    coded = JPEG(QUALITY).encode(x)
    layers = [create("learned", preset) for preset in ("fast", "best")]
    works = [forward(layer, coded) for layer in layers]
    theirs, fast, best = milliseconds(forward(_dncnn(), x), *works)
    yield Row("learned fast, 512×512", fast, "DnCNN-3's shape", theirs, at_least=40)
    yield Row("learned best, 512×512", best, "DnCNN-3's shape", theirs, at_least=2)
    with fast_autocast(x.device, True):
        if torch.is_autocast_enabled("cpu"):
            halved = milliseconds(*works)
            yield Row("learned fast, bfloat16", halved[0], "float32", fast, detail=True)
            yield Row("learned best, bfloat16", halved[1], "float32", best, detail=True)


def blind() -> Iterator[Row]:
    for kind in ("gray", "colour"):
        coded = JPEG(20).encode(photo(512, 512, colour=kind == "colour"))
        works = forward(create("blind"), coded.decode()), forward(create("learned"), coded)
        ours, fast = milliseconds(*works)
        yield Row(f"blind, 512×512 {kind}", ours, "learned fast", fast, at_most=1.3)


def _classical() -> list[str]:
    return [name for name in list_filters() if not is_shipped_network(name)]


def _dncnn() -> nn.Module:
    """20 layers of 64 channels, untrained, channels-last as is fastest on a CPU."""
    layers: list[nn.Module] = [nn.Conv2d(1, 64, 3, padding=1)]
    for outputs in [64] * 18 + [1]:
        layers += [nn.ReLU(inplace=True), nn.Conv2d(64, outputs, 3, padding=1)]
    return nn.Sequential(*layers).to(memory_format=torch.channels_last)


def _spp_milliseconds(decoded: Tensor) -> float:
    """ffmpeg's time for one frame, less its time without the filter."""
    if shutil.which("ffmpeg") is None:
        raise ModuleNotFoundError(name="ffmpeg")
    with tempfile.TemporaryDirectory() as folder:
        frames = Path(folder, "frames.gray")
        frames.write_bytes(as_uint8(decoded).numpy().tobytes() * _SPP_FRAMES)
        source = ["-f", "rawvideo", "-pix_fmt", "gray", "-s", f"{SIDE}x{SIDE}", "-i", str(frames)]
        commands = (
            ["ffmpeg", "-nostdin", "-v", "error", *source, "-vf", graph, "-f", "null", "-"]
            for graph in ("spp=6:16", "null")
        )
        filtered, plain = milliseconds(*(partial(subprocess.run, c, check=True) for c in commands))
    return (filtered - plain) / _SPP_FRAMES
