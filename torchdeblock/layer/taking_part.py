"""A gradient for every parameter in every call, which DistributedDataParallel waits for."""

import torch
from torch import Tensor, nn

from torchdeblock.jobs.ranks import in_callers_job


def with_all_parameters(result: Tensor, model: nn.Module) -> Tensor:
    """In a distributed job, give a gradient of zero to the parameters that a call left out.

    Those are chroma's for a gray batch, and all of them for an image that passes through.
    """
    if not (torch.is_grad_enabled() and result.is_floating_point() and in_callers_job()):
        return result
    # An empty sum is zero whatever the parameters hold. A sharded one is not this call's to touch.
    own = (p for p in model.parameters() if p.requires_grad and type(p) is nn.Parameter)
    nothing = [parameter.flatten()[:0] for parameter in own]
    return result + torch.cat(nothing).sum().to(result.dtype) if nothing else result
