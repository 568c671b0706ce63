"""The state of a fit, in one safetensors file."""

from collections.abc import Sequence
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchdeblock.core.errors import UsageError
from torchdeblock.core.migrations import VERSIONS, checked_version
from torchdeblock.jobs.files import atomic_path

FORMAT = "torchdeblock-checkpoint"

State = dict[str, Tensor]


def copy_state(model: nn.Module) -> State:
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def save_checkpoint(
    path: Path, step: int, model: nn.Module, best: State, optimizers: Sequence[Optimizer]
) -> None:
    groups = {"model": model.state_dict(), "best": best}
    for number, optimizer in enumerate(optimizers):
        for index, moments in optimizer.state_dict()["state"].items():
            groups[f"optimizer{number}.{index}"] = moments
    tensors = {
        f"{group}/{name}": tensor.detach().cpu().contiguous()
        for group, state in groups.items()
        for name, tensor in state.items()
    }
    metadata = {FORMAT: str(VERSIONS["checkpoint"]), "step": str(step)}
    with atomic_path(path) as partial:
        partial.write_bytes(safetensors.torch.save(tensors, metadata))


def load_checkpoint(
    path: Path, model: nn.Module, optimizers: Sequence[Optimizer]
) -> tuple[int, State]:
    """Put the model and optimizers back; return the steps done and the best state."""
    groups: dict[str, State] = {}
    try:
        with safetensors.safe_open(path, framework="pt") as file:
            metadata, keys = file.metadata() or {}, file.keys()
            for key in keys:
                group, _, name = key.partition("/")
                groups.setdefault(group, {})[name] = file.get_tensor(key).clone()
    except (OSError, safetensors.SafetensorError) as error:
        raise UsageError(f"cannot resume from {path}: {error}; start without --resume") from None
    if FORMAT not in metadata:
        raise UsageError(f"{path} is not a checkpoint; start without --resume")
    checked_version("checkpoint", metadata[FORMAT], path)
    try:
        model.load_state_dict(groups["model"])
    except RuntimeError:
        raise UsageError(
            f"{path} was made with another filter or other options; resume with those, "
            "or start without --resume"
        ) from None
    for number, optimizer in enumerate(optimizers):
        prefix = f"optimizer{number}."
        moments = {int(g.removeprefix(prefix)): groups[g] for g in groups if g.startswith(prefix)}
        optimizer.load_state_dict(optimizer.state_dict() | {"state": moments})
    return int(metadata["step"]), groups["best"]
