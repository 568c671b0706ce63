"""The scores of ``evaluate`` and ``sweep``."""

import torch
from torch import Tensor

from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.experiments.cases import Case
from torchdeblock.experiments.config import ExperimentConfig
from torchdeblock.reports.scores import METRICS, measured
from torchdeblock.tuning.criterion import Criterion


class Scorer:
    """The metrics that a config names. The first of :attr:`names` decides what is best.

    A loss of one term stands for that metric. A mix or a callable becomes the score ``loss``.
    """

    def __init__(self, config: ExperimentConfig, device: torch.device) -> None:
        names = [name.lower().replace("-", "_") for name in config.metrics]
        for name in set(names) - set(METRICS):
            raise unknown("metric", name, METRICS)
        self.device = device
        if (loss := config.given("loss")) is not None:
            self._loss = Criterion(loss, device)
            terms = self._loss.terms
            names.insert(0, terms[0].replace("-", "_") if len(terms) == 1 else "loss")
        if not names:
            raise UsageError("--metrics needs at least one name, such as psnr")
        self.names = list(dict.fromkeys(names))

    def __call__(self, result: Tensor, case: Case) -> dict[str, float]:
        """Each score, averaged over a clip's frames. Errors are in gray levels."""
        return {name: self._score(name, result, case) for name in self.names}

    def _score(self, name: str, result: Tensor, case: Case) -> float:
        if name != "loss":
            values = measured(name, result, case.plain, case.reference)
            return values.mean().item() * METRICS[name].factor
        found = self._loss.as_returned(result.to(self.device), case.reference.to(self.device))
        if not isinstance(found, Tensor | float | int):
            raise UsageError(f"the loss must return a tensor or a number, got {found!r}")
        return torch.as_tensor(found).double().mean().item()
