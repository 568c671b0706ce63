"""The scores of ``evaluate`` and ``sweep``."""

import copy
import inspect
from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchdeblock import metrics
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.experiments.cases import Case
from torchdeblock.experiments.config import ExperimentConfig
from torchdeblock.metrics.inputs import unit_range
from torchdeblock.reports.scores import METRICS


class Scorer:
    """The metrics that a config names. The first of :attr:`names` decides what is best.

    A loss of one term stands for that metric. A mix or a callable becomes the score ``loss``.
    """

    def __init__(self, config: ExperimentConfig, device: torch.device) -> None:
        names = [name.lower().replace("-", "_") for name in config.metrics]
        for name in set(names) - set(METRICS):
            raise unknown("metric", name, METRICS)
        loss, self.device = config.given("loss"), device
        loss = metrics.Loss(loss) if isinstance(loss, str) else loss
        if isinstance(loss, metrics.Loss) and len(loss.weights) == 1:
            names.insert(0, next(iter(loss.weights)).replace("-", "_"))
        elif callable(loss):
            names.insert(0, "loss")
        elif loss is not None:
            raise UsageError(f"a loss is a name such as 'psnr', or a callable; got {loss!r}")
        if not names:
            raise UsageError("--metrics needs at least one name, such as psnr")
        self.names = list(dict.fromkeys(names))
        self._loss: Callable[[Tensor, Tensor], Tensor] = (
            copy.deepcopy(loss).to(device) if isinstance(loss, nn.Module) else loss
        )

    def __call__(self, result: Tensor, case: Case) -> dict[str, float]:
        """Each score, averaged over a clip's frames. Errors are in gray levels."""
        return {name: self._score(name, result, case) for name in self.names}

    def _score(self, name: str, result: Tensor, case: Case) -> float:
        if name == "loss":
            pair = (unit_range(x.to(self.device)) for x in (result, case.reference))
            found = self._loss(*(x.reshape(-1, *x.shape[-3:]) for x in pair))
            if not isinstance(found, Tensor | float | int):
                raise UsageError(f"the loss must return a tensor or a number, got {found!r}")
            return torch.as_tensor(found).double().mean().item()
        metric, known = getattr(metrics, name), {"decoded": case.plain, "reference": case.reference}
        wanted = {key: known[key] for key in inspect.signature(metric).parameters if key in known}
        return metric(result, **wanted).mean().item() * METRICS[name].factor
