"""Making a module's tensors, whatever mode and default device its caller has set."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn


@contextmanager
def trainable_later() -> Iterator[None]:
    """A block whose new tensors are ordinary ones, also under ``inference_mode``."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad():
        yield


def building_on_meta() -> bool:
    """Whether new tensors get no values, because a state dict is to bring those."""
    return not torch.compiler.is_compiling() and torch.get_default_device().type == "meta"


@contextmanager
def with_values() -> Iterator[None]:
    """A block whose new tensors can be read, also where a model is built on the meta device."""
    with torch.device("cpu") if building_on_meta() else nullcontext():
        yield


def load_weights(module: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """Copy those of ``weights`` that ``module`` has. On the meta device it has no room for any."""
    own = module.state_dict()
    module.load_state_dict({key: weights.get(key, own[key]).to(own[key].device) for key in own})
