"""Benchmarks of the bilateral function, in each of its forms."""

from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from torchdeblock.benchmark.measure import (
    Row,
    forward,
    forward_and_backward,
    milliseconds,
    peak_megabytes,
    photo,
)
from torchdeblock.filters.bilateral import bilateral

_SIDE = 1024
# It has as many samples as the picture.
_VOLUME = (64, 128, 128)
_in_volumes = partial(bilateral, radius=3, dims=3)


def every_form() -> Iterator[Row]:
    yield from _for_each_tap()
    yield from _against_kornia_and_opencv()
    yield from _against_simpleitk()


def _for_each_tap() -> Iterator[Row]:
    """Each form's time, scaled to the plain form's 81 taps."""
    gray, colour = photo(_SIDE, _SIDE), photo(_SIDE, _SIDE, colour=True).contiguous()
    guided = partial(bilateral, guide=colour)
    forms = [
        ("a σ for each axis", forward(bilateral, gray, (1, 2), 0.1), 9**2, 1.5),
        ("3-D", forward(_in_volumes, gray.reshape(_VOLUME), (1, 2, 2), 0.1), 7**3, 1.5),
        ("gray with a colour guide", forward(guided, gray, 2, 0.1), 9**2, 2.5),
        ("colour as its own guide", forward(guided, colour, 2, 0.1), 9**2, 2.5),
    ]
    plain, *times = milliseconds(forward(bilateral, gray, 2, 0.1), *(form[1] for form in forms))
    for (name, _, taps, most), time in zip(forms, times, strict=True):
        what = f"bilateral, {name}, for 81 taps"
        yield Row(what, time * 9**2 / taps, "the plain form", plain, at_most=most)


def _against_kornia_and_opencv() -> Iterator[Row]:
    import cv2
    from kornia.filters import bilateral_blur

    def kornia(x: Tensor, sigma_space: Tensor, sigma_range: Tensor) -> Tensor:
        return bilateral_blur(x, 9, sigma_range[None], sigma_space.expand(1, 2))

    inputs = photo(_SIDE, _SIDE), torch.tensor(2.0), torch.tensor(0.1)
    cv2.setNumThreads(torch.get_num_threads())
    opencv = partial(cv2.bilateralFilter, inputs[0][0, 0].numpy(), 9, 0.1, 2.0)
    what = "bilateral 9×9, 1 MP"
    ours, slow, fast = milliseconds(forward(bilateral, *inputs), forward(kornia, *inputs), opencv)
    yield Row(f"{what}, forward", ours, "kornia", slow, at_least=12)
    yield Row(f"{what}, forward", ours, f"OpenCV {cv2.__version__}", fast, at_most=1)
    works = forward_and_backward(bilateral, *inputs), forward_and_backward(kornia, *inputs)
    ours, theirs = milliseconds(*works)
    yield Row(f"{what}, forward + backward", ours, "kornia", theirs, at_least=50)
    ours, theirs = map(peak_megabytes, works)
    yield Row(f"{what}, forward + backward", ours, "kornia", theirs, "MB", at_least=20)


def _against_simpleitk() -> Iterator[Row]:
    import SimpleITK

    volume = photo(_SIDE, _SIDE).reshape(_VOLUME)
    peer = SimpleITK.BilateralImageFilter()
    peer.SetNumberOfThreads(torch.get_num_threads())
    peer.SetDomainSigma(1.2)  # Its window reaches 2.5 σ, which is 3 voxels.
    peer.SetRangeSigma(0.1)
    image = SimpleITK.GetImageFromArray(volume.numpy())
    inputs = volume, torch.tensor(1.2), torch.tensor(0.1)
    what = "bilateral 7×7×7, 64×128×128"
    ours, theirs = milliseconds(forward(_in_volumes, *inputs), partial(peer.Execute, image))
    yield Row(f"{what}, forward", ours, "SimpleITK", theirs, at_least=10)
    peak, own = peak_megabytes(forward_and_backward(_in_volumes, *inputs)), volume.nbytes / 1e6
    yield Row(f"{what}, forward + backward", peak, "the volume", own, "MB", at_most=12)
