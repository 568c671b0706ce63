"""The fit loop, the same for every filter, network and table."""

import logging
import math
import signal
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer

from torchdeblock import __version__
from torchdeblock.core.errors import UsageError
from torchdeblock.io.preset_file import RUN_PRESET, is_shipped_network, read_preset
from torchdeblock.jobs import ranks
from torchdeblock.jobs.config_file import write_config
from torchdeblock.jobs.console import progress
from torchdeblock.jobs.runs import set_aside
from torchdeblock.layer.values import plain_parameters
from torchdeblock.presets.spelling import named_baseline
from torchdeblock.presets.store import HANDCRAFTED, preset_path
from torchdeblock.reports.bjontegaard import FEWEST_RATES, rate_curve
from torchdeblock.reports.charts import NO_FILTER
from torchdeblock.tuning.checkpoint import copy_state, load_checkpoint, save_checkpoint
from torchdeblock.tuning.config import CONFIG, POST_FILTER_PRESET, TuneConfig
from torchdeblock.tuning.curves import Curves
from torchdeblock.tuning.loading import batches
from torchdeblock.tuning.muon import Muon
from torchdeblock.tuning.outcome import Outcome
from torchdeblock.tuning.ranges import find_ranges
from torchdeblock.tuning.report import REPORT_FILES, Report
from torchdeblock.tuning.task import Task, freeze
from torchdeblock.tuning.validation import Baseline, Validation, where_nan

CHECKPOINT = "checkpoint.safetensors"
_RUN_FILES = (
    *REPORT_FILES,
    RUN_PRESET,
    "tuned.safetensors",
    POST_FILTER_PRESET,
    "tuned-filter.safetensors",
    CHECKPOINT,
    CONFIG,
)

_LR, _NETWORK_LR = 0.04, 0.003
_WARM_UP = 0.01
_MATRIX_DECAY = 0.02
_LONGEST_GRADIENT = 1.0

logger = logging.getLogger(__name__)


class _Objective(nn.Module):
    """A batch's loss as a module's output, which is what DistributedDataParallel wraps."""

    def __init__(self, task: Task, model: nn.Module) -> None:
        super().__init__()
        self.task, self.model = task, model

    def forward(self, batch: Any) -> Tensor:
        # The ranks' gradients are averaged, and their parts of the batch may differ in size.
        total = self.task.losses(self.model, batch).sum()
        return total * ranks.count() / self.task.subject.config.batch


class Fit:
    """Gradient descent on a task that keeps the best validation state, the start included."""

    def __init__(self, task: Task, command: str) -> None:
        self.task, self.config, self.command = task, task.subject.config, command
        config = self.config
        if config.batch < ranks.count():
            raise UsageError(f"--batch must be at least the {ranks.count()} processes; raise it")
        self.model = task.subject.build(config.preset)
        is_own_reference = config.preset == HANDCRAFTED or is_shipped_network(config.filter)
        reference = self.model if is_own_reference else task.subject.build(HANDCRAFTED)
        self.frozen = freeze(self.model, config.freeze)
        self.optimizers = _optimizers(self.model, config)
        self.curves = Curves(self.model, self.optimizers[0])
        weights = plain_parameters(task.subject.product(self.model)).values()
        self.lr = config.lr or (_NETWORK_LR if any(w.ndim > 1 for w in weights) else _LR)
        if task.validator.baseline and config.baseline not in (None, "none", NO_FILTER):
            task.validator.baseline = self._baseline(str(config.baseline), reference)
        self.handcrafted = self._validate(reference)
        self.start = self.handcrafted if reference is self.model else self._validate(self.model)
        self.history = _earlier_commands(config)
        #: The number of training steps taken.
        self.done, self.best, self.best_state = 0, self.start, copy_state(self.model)
        if config.resume:
            self.done, self.best_state = load_checkpoint(
                config.folder / CHECKPOINT, self.model, self.optimizers
            )
            with self._at_best():
                self.best = self._validate(self.model)

    def run(self) -> Outcome:
        """Take the remaining training steps, and leave the model in its best state.

        Ctrl-C ends early, with everything saved.
        """
        config, validator = self.config, self.task.validator
        ranks.any_rank(False)  # All have read the folder before the first writes to it.
        report = self._open(config.logdir) if config.logdir and ranks.is_first() else None
        with _interruption() as interrupted:
            self._iterate(report, interrupted)
            self.model.load_state_dict(self.best_state)
            self.model.zero_grad()
            wanted = config.ranges and not ranks.any_rank(interrupted.is_set())
            ranges = find_ranges(validator, self.model.eval(), interrupted.is_set) if wanted else {}
        for parameter in self.frozen:
            parameter.requires_grad_(True)
        improved, units = self.best.beats(self.start), self.task.subject.units(self.model)
        results = self.handcrafted, self.best, self.done, improved
        aim = "psnr" if config.given("loss") in ("psnr", "mse") else "loss"
        enough = len(validator.conditions) >= FEWEST_RATES
        rates = rate_curve(validator.conditions, validator.rates()) if enough else {}
        outcome = Outcome(config.filter, validator.conditions, *results, units, ranges, aim, rates)
        if report:
            settings = {name: getattr(config, name) for name in ("filter", "steps", "seed")}
            loss = "own" if "loss" in config.objects else config.loss
            report.close(outcome, settings | {"loss": loss, "lr": self.lr})
        return outcome

    def _iterate(self, report: Report | None, interrupted: threading.Event) -> None:
        config = self.config
        objective: nn.Module = _Objective(self.task, self.model)
        if ranks.count() > 1:
            # A gray batch leaves the chroma parameters out.
            objective = DistributedDataParallel(
                objective, process_group=ranks.group(), find_unused_parameters=True
            )
        interval, stop = math.ceil(config.steps / config.validations), False
        with (
            closing(batches(self.task, range(self.done, config.steps))) as coming,
            progress(desc=f"tuning {config.filter}", total=config.steps, initial=self.done) as bar,
        ):
            while self.done < config.steps and not stop:
                loss = self._descend(objective, next(coming))
                bar.update()
                if report:
                    report.log_training(self.done, loss)
                stop = ranks.any_rank(interrupted.is_set())
                if stop or self.done % interval == 0 or self.done == config.steps:
                    current = self._keep_if_better()
                    bar.set_postfix(validation=f"{current.loss:.5g}", refresh=False)
                    if report:
                        report.log(self.done, current)
                        self._save(config.folder)

    def _descend(self, objective: nn.Module, batch: Any) -> float:
        """Take one training step, and return its loss."""
        steps = self.config.steps
        lr = self.lr * min(1 - self.done / steps, (self.done + 1) / max(1, _WARM_UP * steps))
        self.model.train().zero_grad()
        self.curves.before_update()
        loss = objective(batch)
        if not loss.requires_grad:
            raise UsageError(
                f"the output of {self.config.filter} has no gradient for its parameters; "
                "compute it from them with torch"
            )
        loss.backward()
        self.done += 1
        if nn.utils.clip_grad_norm_(self.model.parameters(), _LONGEST_GRADIENT).isfinite():
            for optimizer in self.optimizers:
                optimizer.param_groups[0]["lr"] = lr
                optimizer.step()
            self.curves.after_update(lr * self.config.smoothing)
        else:
            logger.warning("step %d has no finite gradient and is skipped; lower --lr", self.done)
        return loss.item()

    @torch.no_grad()
    def _validate(self, model: nn.Module) -> Validation:
        return self.task.validator(model.eval())

    def _baseline(self, text: str, handcrafted: nn.Module) -> Baseline:
        """For ``handcrafted``, or for a filter's name and after a space any preset."""
        if text == HANDCRAFTED:
            return Baseline(text, self._validate(handcrafted).each)
        name, preset, model = named_baseline(text, self.config.for_clips, [HANDCRAFTED])
        self.task.subject.check_baseline(model, name)
        if (result := self._validate(model.to(self.task.subject.device))).with_nan:
            logger.warning("%s: error: there is a NaN on %s", text, where_nan(result))
        return Baseline(f"{name} {preset}", result.each)

    def _keep_if_better(self) -> Validation:
        current = self._validate(self.model)
        if current.with_nan:
            logger.warning("step %d: error: there is a NaN on %s", self.done, where_nan(current))
        if current.beats(self.best):
            self.best, self.best_state = current, copy_state(self.model)
        return current

    @contextmanager
    def _at_best(self) -> Iterator[None]:
        current = copy_state(self.model)
        self.model.load_state_dict(self.best_state)
        yield
        self.model.load_state_dict(current)

    def _open(self, folder: Path) -> Report:
        config = self.config
        if not config.resume:
            set_aside(folder, _RUN_FILES)
        stored = replace(config, lr=self.lr, objects=dict.fromkeys(config.objects))
        leave_out = (
            "config",
            "logdir",
            "resume",
            "workers",
            *(() if config.objects else ("objects",)),
        )
        write_config(stored, folder / CONFIG, leave_out)
        report = Report(folder, self.handcrafted, self.done)
        if not config.resume:
            report.log(0, self.best)
        self._save(folder)
        return report

    def _save(self, folder: Path) -> None:
        scores = {  # JSON has no NaN.
            condition: {name: round(v, 4) if math.isfinite(v) else None for name, v in row.items()}
            for condition, row in self.best.scores.items()
        }
        record = {
            **self.history,
            "command": self.command,
            "torchdeblock": __version__,
            "steps": self.done,
        }
        with self._at_best():
            self.task.subject.save(self.model, folder / RUN_PRESET, record | {"validation": scores})
        save_checkpoint(
            folder / CHECKPOINT, self.done, self.model, self.best_state, self.optimizers
        )


def _earlier_commands(config: TuneConfig) -> dict[str, list[str]]:
    """How the parameters that a fit goes on from were made, for the preset's record."""
    start = preset_path(config.filter, config.preset)
    source = config.folder / RUN_PRESET if config.resume else start
    record = read_preset(source).record if source.exists() else {}
    if "command" not in record:
        return {}
    latest = f"{record['command']}  # to step {record.get('steps')}"
    earlier = record.get("after", [])
    return {"after": [*(earlier if isinstance(earlier, list) else [earlier]), latest]}


def _optimizers(model: nn.Module, config: TuneConfig) -> list[Optimizer]:
    matrices: list[nn.Parameter] = []
    others: list[nn.Parameter] = []
    for name, parameter in model.named_parameters():
        is_matrix = config.optimizer == "muon" and name.endswith("weight") and parameter.ndim == 2
        (matrices if is_matrix else others).append(parameter)
    if not any(parameter.requires_grad for parameter in (*matrices, *others)):
        raise UsageError(
            f"{config.filter} has no parameters to fit; give it a td.Setting or an nn.Parameter"
        )
    optimizers: list[Optimizer] = [
        torch.optim.Adam([{"params": others}], betas=(0.9, 0.99), foreach=True)
    ]
    if matrices:
        optimizers.append(Muon(matrices, _NETWORK_LR, _MATRIX_DECAY))
    return optimizers


@contextmanager
def _interruption() -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, so that they never land in the middle of an update."""
    event = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main_thread else ()
    previous = {number: signal.signal(number, lambda *_: event.set()) for number in numbers}
    try:
        yield event
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
