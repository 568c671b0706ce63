"""What the fit loop is given: a source of batches and a loss, and what to fit and validate on.

    source(iteration, own) ─▶ batch ─▶ on_device ─▶ loss(model, batch) ─▶ one value for each crop

A new kind of tuning is a new source or a new loss. The two agree on what a batch holds, and
nothing else looks inside one.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torchdeblock.core import randomness
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.data.damage import DamageCondition
from torchdeblock.jobs import ranks
from torchdeblock.layer.values import named_units
from torchdeblock.presets.store import HANDCRAFTED, create, save_preset
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.teacher import Teacher
from torchdeblock.tuning.validation import Validator

#: For an iteration, the crops at some places of its batch: those that one rank takes. The result
#: depends on these arguments and the seed alone, so any process can prepare it, at any time.
#: A source whose work is mostly to fill a ``Pool`` has a true ``has_pool``.
Source = Callable[[int, Sequence[int]], Any]
#: For a model and a batch on its device, the loss of each crop.
Loss = Callable[[Any, Any], Tensor]


class Files(Protocol):
    """The images or clips behind a source."""

    @property
    def failures(self) -> int:
        """How many could not be read."""

    def report(self) -> None:
        """Log what was noticed in them."""

    def news(self) -> Any:
        """What this process has noticed in them since it was last asked."""

    def learn(self, news: Any) -> None:
        """Take in another process's :meth:`news`."""


class Subject:
    """What is fitted: the filter that the config names, or a copy of the module passed in."""

    def __init__(self, config: TuneConfig) -> None:
        self.config, self.device = config, ranks.choose_device(config.device)

    def build(self, preset: str) -> nn.Module:
        """The model, with a preset's parameters."""
        return self.create(preset, self.config.filter_options())

    def create(self, preset: str, options: Mapping[str, Any]) -> Any:
        given = self.config.given("filter")
        if not isinstance(given, nn.Module):
            return create(given, preset, **options).to(self.device)
        if preset != HANDCRAFTED or self.config.filter_options():
            raise UsageError("a filter that is passed in brings its own preset and options")
        return copy.deepcopy(given).to(self.device)

    def specimen(self) -> nn.Module:
        """A model to ask what it can take. Making it leaves the random state as it was."""
        with randomness.unmoved():
            return self.build(self.config.preset)

    def check_baseline(self, model: nn.Module, name: str) -> None:
        """Raise if gains over this model would mean nothing."""

    def product(self, model: Any) -> Any:
        """The part of the model that a user goes on with."""
        return model

    def units(self, model: Any) -> dict[str, str]:
        """Those of the parameters, under the names that validation gives them."""
        return named_units(self.product(model))

    def save(self, model: Any, path: Path, record: Mapping[str, Any]) -> None:
        save_preset(self.product(model), path, record)


@dataclass(frozen=True)
class Task:
    """The parts of a fit. One with no ``damages`` codes JPEGs of its own."""

    subject: Subject
    source: Source
    loss: Loss
    validator: Validator
    files: Files
    damages: Sequence[DamageCondition] = ()
    teacher: Teacher | None = None

    def losses(self, model: nn.Module, batch: Any) -> Tensor:
        """The loss of each crop."""
        return self.loss(model, on_device(batch, self.subject.device))


def freeze(model: nn.Module, parts: Sequence[str]) -> list[Tensor]:
    """Stop the parameters that have one of ``parts`` in their dotted names, and return them."""
    named = {f".{name}.": parameter for name, parameter in model.named_parameters()}
    for part in parts:
        if not any(f".{part}." in name for name in named):
            raise unknown("part to freeze", part, {name.split(".")[1] for name in named})
    chosen = (p for name, p in named.items() if any(f".{part}." in name for part in parts))
    return [parameter.requires_grad_(False) for parameter in chosen if parameter.requires_grad]


def on_device(batch: Any, device: torch.device) -> Any:
    """Move anything that has ``to``, also inside lists and named tuples."""
    if hasattr(batch, "to"):
        return batch.to(device)
    return _like(batch, [on_device(part, device) for part in batch])


def joined(crops: Sequence[Any]) -> Any:
    """Batches of one crop as one batch. They are tensors, also inside lists and named tuples."""
    if isinstance(crops[0], Tensor):
        return torch.cat(list(crops))
    return _like(crops[0], [joined(same) for same in zip(*crops, strict=True)])


def _like(container: Any, parts: list[Any]) -> Any:
    return container._make(parts) if hasattr(container, "_make") else parts
