"""Benchmarks of exported files, which need the extra ``export``."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from torchdeblock.benchmark.measure import Row, budgeted, forward, milliseconds, photo
from torchdeblock.codec import JPEG
from torchdeblock.exporting.api import export
from torchdeblock.presets.store import create

_QUALITY = 20
_NETWORKS = (("blind", "tuned"), ("learned", "fast"), ("learned", "best"))


def exported() -> Iterator[Row]:
    from torchdeblock.exporting.onnx_file import Runner

    x = JPEG(_QUALITY)(photo(512, 512, colour=True)).contiguous()
    for name, preset in _NETWORKS:
        layer = create(name, preset, quality=_QUALITY)
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            content = export(layer, Path(folder, "filter.onnx")).path.read_bytes()
            seconds = time.perf_counter() - start
        yield budgeted(f"export of {name} {preset} to ONNX", seconds, 60, "s")
        ours, theirs = milliseconds(forward(Runner(content), x), forward(layer, x))
        what = f"{name} {preset} in ONNX Runtime, 512×512 colour"
        yield Row(what, ours, "the layer in torch", theirs, at_most=2)
