"""What the conformance suite, ``layer/test_conventions.py``, holds to its promises.

A registered filter and a public metric are found by themselves. Any other layer gets a line here.
"""

import inspect
from functools import partial

import torch
from support import photo
from torch import nn

import torchdeblock as td

FILTERS = [*td.list_filters(), "wiener+bilateral"]
#: Each makes a module from pixels to pixels. One that draws at random follows ``manual_seed``.
LAYERS = {name: partial(td.create, name, quality=15) for name in FILTERS} | {
    "JPEG": lambda: td.JPEG(20),
    "learnable JPEG": lambda: td.JPEG(20, learnable=True, rounding="soft"),
    "learnable quality": lambda: td.JPEG(nn.Parameter(torch.tensor(20.0))),
    "RandomJPEG": lambda: td.RandomJPEG((20, 60), per_sample=True),
    "surviving JPEG": lambda: td.JPEG(20, learnable=True, rounding="surviving"),
    "Damage": lambda: td.Damage("shrink:0.5-1 blur:0-1 noise:0-3 webp:40-80 jpeg:50-90"),
    "Damage of a list": lambda: td.Damage(["jpeg:20-60", "webp:40", torch.sqrt]),
    "Deblock": lambda: td.Deblock("bilateral", quality=15),
}


class Score(nn.Module):
    """A metric as a layer, whose other arguments are made from its input."""

    def __init__(self, metric, arguments=2):
        super().__init__()
        self.metric, self.arguments = metric, arguments

    def forward(self, x):
        others = [x.detach().roll(shift, -1) for shift in range(1, self.arguments)]
        return self.metric(x, *others)


def _score(metric):
    parameters = inspect.signature(metric).parameters.values()
    return Score(metric, sum(p.default is p.empty for p in parameters))


_NO_SCORES = ("DistortionChange", "distortion_change", "Loss")
METRICS = {
    name: partial(_score, getattr(td.metrics, name))
    for name in td.metrics.__all__
    if name not in _NO_SCORES
} | {"Loss": lambda: Score(td.metrics.Loss("psnr + 20*ms-ssim + ssimulacra2"))}

SUBJECTS = LAYERS | METRICS


def decoded(height=40, width=48, colour=True):
    """An input for any of them."""
    return td.JPEG(15)(photo(height, width, colour=colour)[None] / 255)
