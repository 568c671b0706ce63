"""``torchdeblock.tune``."""

import logging
from typing import Any

import torch
from torch import nn

from torchdeblock.core.errors import UsageError
from torchdeblock.data.conditions import scopes_of
from torchdeblock.filters.temporal import TemporalDeblock
from torchdeblock.jobs.keywords import parted, with_keywords
from torchdeblock.jobs.runs import running
from torchdeblock.presets.registry import name_of
from torchdeblock.tuning.config import PICTURES_OR_TEMPORAL, REFERENCES, TuneConfig
from torchdeblock.tuning.fit import Fit
from torchdeblock.tuning.result import TuneResult
from torchdeblock.tuning.sure import SureLoss
from torchdeblock.tuning.tasks import make_task

logger = logging.getLogger(__name__)


@with_keywords(TuneConfig)
def tune(
    filter: str | nn.Module | type[nn.Module] | None = None,
    *,
    distributed: bool | None = None,
    **flags: Any,
) -> TuneResult:
    """Fit a filter's parameters to your images by gradient descent.

    The keywords are the flags of ``torchdeblock tune``. One that is left out comes from
    ``config``, then from the filter's shipped config, and only then has the default below.

    Args:
        filter: a name (default ``"bilateral"``), a class, a ``Filter``, or any ``nn.Module`` from
            floats ``(N, C, H, W)`` to as many. A module is copied, and stays as it is.
        data: the originals: files or folders, a tensor, a list of tensors, or a ``Dataset``. The
            default is scikit-image's photos.
        loss: a name, a mix such as ``"psnr + 20*ssim"``, or ``loss(output, reference)``, which
            gets floats ``(N, C, H, W)`` and returns one value, or one for each image.
        logdir: where to write the preset, the checkpoint and TensorBoard's runs. Without it,
            nothing is written.
        damage: a chain such as ``"jpeg:20 resize:1.5"``; a callable from floats ``(1, C, H, W)``
            to as many, or to a ``Coded``; or a list of these, each a condition of its own.
        damaged: your own damaged images instead, matched with ``data`` by name, or in memory by
            position. With no ``data``, the filter is tuned from these alone, for their noise or
            their JPEG artifacts, and the scores are estimates.
        distributed: True divides the work among all ranks of your process group, which must all
            make this call. False works alone. The default is alone too, but in a script that
            torchrun started and that has no group of its own.

    Returns:
        The tuned module as ``filter``, the table as ``rows``, ``figure()`` and ``latex()``.
    """
    if flags.get("resume") and flags.get("logdir") is None:
        raise UsageError("resume=True needs the logdir of the run to go on with")
    config = _settled({"filter": filter, **flags})
    with (
        running(config, config.seed, distributed),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        task = make_task(config)
        fit = Fit(task, config.as_command())
        within = not config.for_clips or isinstance(fit.model, TemporalDeblock)
        scopes = {PICTURES_OR_TEMPORAL: within, REFERENCES: not isinstance(task.loss, SureLoss)}
        config.note_idle(scopes_of(task.damages) | scopes)
        outcome = fit.run()
        task.files.report()
    interrupted = outcome.steps < config.steps
    if interrupted:
        cure = "; go on with --resume" if config.logdir else ""
        logger.warning("stopped at step %d with the best kept%s", outcome.steps, cure)
    tuned = task.subject.product(fit.model)
    failures = task.files.failures + len(outcome.handcrafted.with_nan | outcome.tuned.with_nan)
    return TuneResult(tuned, outcome, config.logdir, failures, interrupted)


def _settled(keywords: dict[str, Any]) -> TuneConfig:
    """A module or a class also gets a name, which finds its shipped config and its presets."""
    flags, objects = parted(TuneConfig, keywords)
    if (model := objects.get("filter")) is not None:
        if not issubclass(model if isinstance(model, type) else type(model), nn.Module):
            raise UsageError(f"a filter is a name, an nn.Module or its class; got {model!r}")
        flags = {"filter": name_of(model), **flags}
    if flags.get("data") == []:
        del flags["data"]
    return TuneConfig.settle(flags, objects)
