"""The filter ``temporal`` as a layer."""

import cv2
import numpy as np
import pytest
import torch
from support import photo, psnr

import torchdeblock as td
from torchdeblock.data.camera import scene_of, shoot
from torchdeblock.data.clips import code_clip
from torchdeblock.filters.temporal import motion
from torchdeblock.filters.temporal.inputs import read_inputs
from torchdeblock.filters.temporal.neighbours import find_neighbours
from torchdeblock.io.preset_file import shipped_presets
from torchdeblock.video.clip import Clip


@pytest.fixture(scope="module")
def model():
    return td.TemporalDeblock().requires_grad_(False)


@pytest.fixture(scope="module")
def coded():
    """A pan of a pixel and a half each frame."""
    large = scene_of(photo(256, 320))
    views = [
        [
            torch.nn.functional.avg_pool2d(
                p[..., : 256 // n, 3 * t // n :][..., : 256 // n].float(), 2
            )
            for t in range(0, 20, 2)
        ]
        for p, n in zip(large, (1, 2, 2), strict=True)
    ]
    return code_clip([torch.cat(same).round().byte() for same in views], "mpeg4", 14)


def test_neighbours_help_beyond_the_frame_alone_in_every_plane(model, coded):
    together = model.video(coded.decoded, 14, coded.clip.types, "mpeg4")
    singles = [model.video([p[[n]] for p in coded.decoded], 14, "P", "mpeg4") for n in range(10)]
    alone = [torch.cat(same) for same in zip(*singles, strict=True)]
    assert [(p.dtype, p.shape) for p in together] == [(p.dtype, p.shape) for p in coded.decoded]
    scores = np.array(
        [[*map(psnr, planes, coded.original)] for planes in (coded.decoded, alone, together)]
    )
    assert (scores[2] > scores[0]).all() and (np.diff(scores[:, 0]) > 0.15).all()


def test_nothing_crosses_a_scene_cut(model, coded):
    first, second = coded.decoded[0][:3] / 255, photo(300, 300)[None, 1:2, -128:, -128:] / 255
    whole = model.video(torch.cat([first, second, first]), 14)
    for part, frames in zip(whole.split([3, 1, 3]), (first, second, first), strict=True):
        assert psnr(part, model.video(frames, 14)) > 80


def test_gradients_reach_the_neighbours_and_the_whole_network(coded):
    model, frames = td.create("temporal"), (coded.decoded[0][:4, :, :48, :48] / 255)
    frames = frames.expand(-1, 3, -1, -1).clone().requires_grad_()
    model.video(frames, 14)[1].square().sum().backward()
    assert (frames.grad.flatten(1).norm(dim=1) > 0).all()
    assert all(0 < p.grad.norm() < torch.inf for p in model.network.parameters())


def test_the_qp_map_and_the_frame_types_are_followed(model, coded):
    luma, qp = coded.decoded[0][:4] / 255, torch.full((4, 8, 8), 20.0)
    qp[..., :4] = 2
    change = (model.video(luma, qp) - luma).abs()
    assert change[..., :48].mean() < change[..., 80:].mean() / 2
    assert not torch.equal(model.video(luma, 14, "IPPP"), model.video(luma, 14, "IBBP"))


def test_damage_is_judged_without_a_qp_and_originals_pass_through(coded):
    model = td.create("temporal").requires_grad_(False)
    assert psnr(model.video(coded.decoded)[0], coded.original[0]) > 0.2 + psnr(
        coded.decoded[0], coded.original[0]
    )
    with pytest.warns(UserWarning, match="unchanged"):
        assert all(map(torch.equal, model.video(coded.original), coded.original))


@pytest.mark.parametrize("size", [(1, 1), (3, 19), (33, 37)])
@pytest.mark.parametrize("ratio", [(1, 1), (2, 2), (1, 2), (1, 4)])
def test_any_size_and_layout(model, size, ratio):
    luma = photo(*size, colour=False).expand(3, 1, -1, -1)
    planes = [luma, *[luma[..., :: ratio[0], :: ratio[1]]] * 2]
    for result, plane in zip(model.video(planes, 6), planes, strict=True):
        assert result.shape == plane.shape and psnr(result, plane) > 30


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"qp": [1, 2]}, "shape"),
        ({"qp": 0}, "above 0"),
        ({"qp": 9, "types": "IPX"}, "I, P or B"),
        ({"frames": torch.rand(3, 16, 16)}, "T, C, H, W"),
        ({"frames": [torch.rand(3, 1, 16, n) for n in (16, 5, 5)]}, "no Y, Cb and Cr"),
    ],
)
def test_wrong_arguments_are_named(model, arguments, words):
    with pytest.raises(ValueError, match=words):
        model.video(**({"frames": torch.rand(3, 1, 16, 16)} | arguments))


def test_motion_matches_frames_as_well_as_opencvs():
    luma = shoot(scene_of(photo(300, 300)), None, 128, np.random.default_rng(4))[0][[0, 3]]
    flow = cv2.DISOpticalFlow_create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM).calc(
        *luma[:, 0].numpy(), None
    )
    theirs = torch.nn.functional.avg_pool2d(torch.from_numpy(flow).permute(2, 0, 1)[None] / 64, 4)
    frame, other = luma.float().split(1)
    none, opencv, ours = (
        (motion.warped_cells(other, field, "bicubic")[:, 0] - motion.cells_of(frame))[:, 4:-4, 4:-4]
        .abs()
        .mean()
        for field in (0 * theirs, theirs, motion.estimate_motion(frame, other))
    )
    assert ours < 1.1 * opencv < none / 2


@pytest.mark.parametrize("side", [2, 4])
@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
def test_the_warping_kernel_equals_the_definition(side, mode):
    for rows, columns in ((1, 1), (35, 17)):
        planes = torch.rand(2, 2, rows * side, columns * side)
        field = torch.randn(2, 2, rows, columns) ** 3 / 4
        definition = motion.warped_cells(planes.double(), field.double(), mode)
        assert (motion.warped_cells(planes, field, mode) - definition).abs().max() < 1e-5


def test_the_mismatch_kernel_equals_the_definition():
    for rows, columns in ((1, 1), (35, 17)):
        others = torch.rand(2, 3, 4 * rows, 4 * columns)
        field = torch.randn(2, 3, 2, rows, columns) ** 3 / 4
        inputs = others, field, *torch.rand(3, 2, 1, rows, columns, 16)
        definition = motion.mismatch(*(x.double() for x in inputs))
        assert (motion.mismatch(*inputs) - definition).abs().max() < 1e-5


def test_a_large_frame_in_strips_is_the_frame_at_once(model, monkeypatch):
    frames = torch.stack([photo(400, 48).roll(n, -1) for n in range(2)]) / 255
    whole = model.video(frames, qp=12)
    monkeypatch.setattr("torchdeblock.filters.temporal.network._MOST_CELLS", 450)
    torch.testing.assert_close(model.video(frames, qp=12), whole, atol=0.01 / 255, rtol=0)


def test_turning_the_inputs_is_turning_the_clip(coded):
    def turn(values, y, x):
        return values.flip(y).transpose(y, x)

    def inputs(planes):
        clip, wanted = Clip(planes, (2, 2), None, coded.clip.types), range(2, 9, 5)
        return read_inputs(
            clip, wanted, torch.full((10, 2, 1, 1), 9), find_neighbours(clip, wanted)
        )

    direct = inputs([256 - turn(plane.float(), -2, -1) for plane in coded.decoded])
    for ours, expected in zip(inputs(coded.decoded).turned(turn).negated(), direct, strict=True):
        assert (ours - expected).abs().mean() < 1e-3


def test_the_weights_fit_in_4_mb():
    assert shipped_presets("temporal")["tuned"].stat().st_size < 4e6
