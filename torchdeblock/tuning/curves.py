"""Keeping each setting's curve over quality smooth, whole and where it has a gradient."""

import numpy as np
import torch
from torch import nn
from torch.optim import Optimizer

from torchdeblock.layer.setting import Setting
from torchdeblock.layer.values import settings_of


class Curves:
    """What follows each update by the optimizer. It does not depend on the scale of the loss.

    The knots that the data reach are pulled toward a straight line, as weight decay pulls weights
    toward zero. The others follow them: they change by as much as the nearest ones did. A value
    that starts above its cap is brought down to it at once, since the start may be what is kept.
    """

    def __init__(self, model: nn.Module, adam: Optimizer) -> None:
        self.adam = adam
        fitted = [each for each in settings_of(model).values() if each.bend.requires_grad]
        for setting in fitted:
            setting.keep_within_limits(lowest=False)
        self.starts = {setting: _rows(setting.bend) for setting in fitted}

    def before_update(self) -> None:
        for setting in self.starts:
            setting.keep_within_limits()

    @torch.no_grad()
    def after_update(self, smoothing: float) -> None:
        for setting, start in self.starts.items():
            if "exp_avg_sq" not in (state := self.adam.state.get(setting.bend, {})):
                continue
            reached = np.asarray(_rows(state["exp_avg_sq"]).any(-1))
            planes = zip(_rows(setting.bend), reached, strict=True)
            _store(setting, np.stack([_smoothed(row, known, smoothing) for row, known in planes]))
            setting.keep_within_limits()
            _store(setting, start + _followed(_rows(setting.bend) - start, reached))
            # A filter that does nothing below its lowest value is safest left so where unfitted.
            setting.keep_within_limits(lowest=False)


def _rows(bend: torch.Tensor) -> np.ndarray:
    """``(2, knots, elements)``."""
    return bend.detach().cpu().double().numpy().reshape(*bend.shape[:2], -1).copy()


def _store(setting: Setting, rows: np.ndarray) -> None:
    setting.bend.copy_(torch.from_numpy(rows).reshape(setting.bend.shape))


def _smoothed(curve: np.ndarray, reached: np.ndarray, amount: float) -> np.ndarray:
    """An implicit update against the squared second differences, which is stable at any size."""
    knots = np.flatnonzero(reached)
    if len(knots) < 3:
        return curve
    span = slice(knots[0], knots[-1] + 1)
    identity = np.eye(len(curve[span]))
    second = np.diff(identity, 2, axis=0)
    curve[span] = np.linalg.solve(identity + amount * second.T @ second, curve[span])
    return curve


def _followed(changes: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Fill in the knots that were not reached. With gray data alone, chroma follows luma."""
    for change, known in zip(changes, reached, strict=True):
        if known.any():
            places = np.arange(len(known))
            weights = [np.interp(places, places[known], unit) for unit in np.eye(known.sum())]
            change[:] = np.transpose(weights) @ change[known]
    if not reached[1].any():
        changes[1] = changes[0]
    return changes
