"""The op of diffusion. Times are ``(N, steps)``, and steps of no length cost nothing."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from torchdeblock.kernels.constants import LANES
from torchdeblock.kernels.registration import cpu_op, register_backward

_MARGIN = 2


def _with_margin(planes: Tensor) -> Tensor:
    """Planes inside a margin of zeros that also fills the last vector of each row."""
    return F.pad(
        planes, (_MARGIN, _MARGIN + -planes.shape[-1] % LANES, _MARGIN, _MARGIN)
    ).contiguous()


def _diffusion_states(planes: Tensor, settings: Tensor, *, keep: bool) -> list[Tensor]:
    """The planes with their margins before each step, if ``keep``, and after the last."""
    from torchdeblock.kernels.cpu import diffusion, runtime

    images, height, width = planes.shape
    states = [_with_margin(planes)]
    for step in range(len(settings) + 1):
        u = states[-1].numpy()
        u[:, :_MARGIN], u[:, -_MARGIN:] = u[:, _MARGIN, None], u[:, -_MARGIN - 1, None]
        u[..., :_MARGIN], u[..., width + _MARGIN :] = u[..., _MARGIN, None], u[..., width + 1, None]
        if step < len(settings):
            reusable = len(states) > 1 and not keep
            states.append(states.pop(0) if reusable else torch.empty_like(states[0]))
            runtime.run(diffusion.forward, images, height, u, settings[step], states[-1])
    return states


def _step_settings(times: Tensor, alpha: Tensor, stopping: Tensor, spare: int) -> Tensor:
    """``(steps, N, 3)``, up to the last step of any length and ``spare`` more."""
    used = int((times != 0).any(0).flip(0).cumsum(0).count_nonzero())
    columns = torch.broadcast_tensors(times.T[: used + spare], alpha, stopping)
    return torch.stack(columns, dim=-1)


@cpu_op("diffuse")
def diffuse(planes: Tensor, times: Tensor, alpha: Tensor, stopping: Tensor) -> Tensor:
    """The planes after all steps. Only the first step of no length gets a gradient."""
    settings = _step_settings(times, alpha, stopping, spare=0)
    last = _diffusion_states(planes, settings, keep=False)[-1]
    inside = last[:, _MARGIN:-_MARGIN, _MARGIN : _MARGIN + planes.shape[-1]]
    return inside.clone(memory_format=torch.contiguous_format)


@cpu_op("diffuse_backward")
def _diffuse_backward(
    grad: Tensor, planes: Tensor, times: Tensor, alpha: Tensor, stopping: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    from torchdeblock.kernels.cpu import diffusion, runtime

    images, height, width = planes.shape
    settings = _step_settings(times, alpha, stopping, spare=1)
    states = _diffusion_states(planes, settings[:-1], keep=True)
    sums = planes.new_zeros(times.shape[1], images, runtime.band_count(height), 3)
    incoming = _with_margin(grad).numpy()
    outgoing = np.empty_like(incoming)
    for step in reversed(range(len(settings))):
        outgoing.fill(0)
        inputs = (incoming, states[step], settings[step], outgoing, sums[step])
        runtime.run(diffusion.backward, images, height, *inputs, overlap=True)
        # The margin repeats the edge, so its gradient belongs to the edge.
        for view, length in ((outgoing, height), (outgoing.swapaxes(1, 2), width)):
            view[:, _MARGIN] += view[:, :_MARGIN].sum(1)
            view[:, length + 1] += view[:, length + _MARGIN :].sum(1)
            view[:, :_MARGIN] = view[:, length + _MARGIN :] = 0
        incoming, outgoing = outgoing, incoming
    by_planes = torch.from_numpy(incoming[:, _MARGIN:-_MARGIN, _MARGIN : _MARGIN + width].copy())
    by_time, by_alpha, by_stopping = sums.sum(2).unbind(-1)
    return by_planes, by_time.T.contiguous(), by_alpha.sum(0), by_stopping.sum(0)


register_backward(diffuse, _diffuse_backward)
