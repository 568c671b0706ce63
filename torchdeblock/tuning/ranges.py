"""How far each parameter can move before the validation score notices."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from torchdeblock.jobs import ranks
from torchdeblock.jobs.console import progress
from torchdeblock.layer.setting import PLANES, Setting
from torchdeblock.tuning.validation import Validator

TOLERANCE_DB = 0.01
#: By condition and parameter, the lowest and highest value. An open end is 0 or infinite.
Ranges = dict[str, dict[str, tuple[float, float]]]

# Moves are in the units of a setting's curve, where 1 is a factor of e.
_FIRST_MOVE, _FARTHEST = 0.25, 3.0
_MOST_PROBES = 6
_USUAL_PROBES = 5


@dataclass(frozen=True)
class _Knob:
    """A scalar parameter of one plane, and the tensor that moves it."""

    name: str
    tensor: Tensor
    scale: float = 1.0
    floor: float = -math.inf
    chroma: bool = False

    @contextmanager
    def moved(self, move: float) -> Iterator[None]:
        before = self.tensor.clone()
        self.tensor.add_(move * self.scale)
        try:
            yield
        finally:
            self.tensor.copy_(before)


@torch.no_grad()
def find_ranges(validator: Validator, model: nn.Module, stopped: Callable[[], bool]) -> Ranges:
    """For each scalar parameter by itself, where PSNR is at most 0.01 dB below the model's."""
    labels = validator.labels
    knobs = [knob for knob in _knobs(model) if knob.name in validator.values(model, labels[0])]
    if not knobs:
        return {}
    score = validator.scorer(_USUAL_PROBES * len(knobs) * len(labels))
    tops: dict[tuple[str, bool], float] = {}

    def end(knob: _Knob, label: str, side: int, guesses: dict[int, float]) -> float:
        key = (label, knob.chroma)
        tops[key] = tops[key] if key in tops else score(model, *key)

        def drop(move: float) -> float:
            with knob.moved(side * move):
                return tops[key] - score(model, *key)

        move = guesses[side] = _crossing(drop, guesses[side])
        if move == _FARTHEST:
            return math.inf if side > 0 else knob.floor
        with knob.moved(side * move):
            return validator.values(model, label)[knob.name]

    def ranges_of(knob: _Knob) -> list[list[float]]:
        # One condition's answer is a good first guess for the next.
        ends = partial(end, knob, guesses=dict.fromkeys((-1, 1), _FIRST_MOVE))
        return [[ends(label, -1), ends(label, 1)] for label in labels if not stopped()]

    own = [ranges_of(k) for k in progress(ranks.share(knobs), desc="finding ranges", leave=False)]
    ranges: Ranges = {label: {} for label in labels}
    for knob, found in zip(knobs, ranks.gather(own, list[list[float]]), strict=True):
        for label, (low, high) in zip(labels, found, strict=False):
            ranges[label][knob.name] = (low, high)
    return ranges


def _knobs(model: nn.Module) -> Iterator[_Knob]:
    for name, parameter in model.named_parameters():
        owner = model.get_submodule(path := name.rpartition(".")[0])
        if isinstance(owner, Setting):
            floor = -math.inf if owner.signed else 0.0
            for plane, row in zip(PLANES, parameter.data, strict=True):
                yield _Knob(f"{path}/{plane}", row, floor=floor, chroma=plane == "chroma")
        elif parameter.numel() == 1:
            yield _Knob(name, parameter.data, scale=max(abs(parameter.item()), 0.25))


def _crossing(drop: Callable[[float], float], move: float) -> float:
    """The move that costs the tolerance, or ``_FARTHEST``. The cost is about its square."""
    inside, outside = (0.0, 0.0), None
    for _ in range(_MOST_PROBES):
        found = drop(move)
        root = math.sqrt(max(found, 0) / TOLERANCE_DB) if math.isfinite(found) else 10.0
        if root <= 1 and move == _FARTHEST:
            return move
        if abs(root - 1) < 0.1:
            return min(move / root, 0.99 * _FARTHEST)
        inside, outside = ((move, root), outside) if root < 1 else (inside, (move, root))
        if outside is None:
            move = min(move / max(root, 0.25), _FARTHEST)
        elif inside[1] > 0:  # A power law through both, which also fits a sudden rise.
            fraction = math.log(inside[1]) / math.log(inside[1] / outside[1])
            move = inside[0] * (outside[0] / inside[0]) ** fraction
        else:
            move = inside[0] + (outside[0] - inside[0]) / outside[1]
    return inside[0] or move
