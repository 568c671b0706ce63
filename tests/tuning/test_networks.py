"""What training a network adds to the fit loop."""

import pytest
import torch
from support import photo
from torch import nn

import torchdeblock as td
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.loading import batches
from torchdeblock.tuning.muon import Muon
from torchdeblock.tuning.tasks import make_task

PHOTOS = [photo(128, 128), photo(128, 128, colour=False)]


def test_muon_takes_the_steps_of_torchs_and_goes_on_from_its_state():
    torch.manual_seed(0)
    shapes = [(8, 24), (8, 24), (24, 8), (5, 5), (3, 4)]
    theirs = [nn.Parameter(torch.randn(shape)) for shape in shapes]
    reference = torch.optim.Muon(theirs, 0.1, 0.2, adjust_lr_fn="match_rms_adamw")
    for matrix in theirs[:-1]:
        matrix.grad = torch.randn_like(matrix)
    reference.step()
    start = [matrix.detach().clone() for matrix in theirs]
    ours = [nn.Parameter(matrix.clone()) for matrix in start]
    muon = Muon(ours, 0.1, 0.2)
    for own, other in zip(ours[:-1], theirs, strict=False):
        muon.state[own] = {key: value.clone() for key, value in reference.state[other].items()}
        other.grad = torch.randn_like(other)
        own.grad = other.grad.clone()
    muon.step(), reference.step()
    for own, other, before in zip(ours, theirs, start, strict=True):
        assert (own - other).norm() <= 0.05 * (other - before).norm()


def patches(*damage, **flags):
    flags = {"damage": list(damage), "crop": 32, "patch": 80, "colour": 0.5} | flags
    source = make_task(TuneConfig.settle(flags, {"data": PHOTOS})).source
    return lambda iteration: source(iteration, range(5))


def test_crops_of_patches_have_one_size_and_match_their_references():
    source = patches("jpeg:90 resize:0.5-2 crop:0-9,0-4 webp:95", "resize:0.6 jpeg:95", patch=96)
    crops = [crop for step in range(6) for crop in source(step)]
    assert {tuple(crop.source.shape) for crop in crops} == {(5, 1, 32, 32), (5, 3, 32, 32)}
    scores = torch.cat([td.metrics.psnr(crop.source, crop.reference) for crop in crops])
    assert 28 < scores.min() <= scores.max() < 70


def test_crops_of_patches_depend_on_the_step_alone():
    used, fresh = patches("noise:1-9"), patches("noise:1-9")
    earlier, _ = used(0), used(899)
    for first, second in zip(used(900), fresh(900), strict=True):
        assert torch.equal(first.source, second.source)
    assert not torch.equal(earlier[0].source, fresh(900)[0].source)


def test_a_patch_smaller_than_a_crop_is_refused():
    with pytest.raises(ValueError, match="--patch must be at least"):
        patches("jpeg:20", patch=16)


QUICK = {"data": PHOTOS, "quality": 10, "crop": 32, "batch": 2, "ranges": False}


def test_frozen_parts_stay_and_the_others_move():
    run = td.tune("bilateral", freeze="sigma_space", steps=6, **QUICK)
    before, after = td.Bilateral().describe(10), run.filter.describe(10)
    assert after["sigma_space/luma"] == before["sigma_space/luma"]
    assert after["sigma_range/luma"] != before["sigma_range/luma"]
    assert all(parameter.requires_grad for parameter in run.filter.parameters())
    with pytest.raises(ValueError, match=r"part to freeze.*sigma_spac"):
        td.tune("bilateral", freeze="sigma_spac", **QUICK)


def test_a_teachers_output_is_most_of_the_target():
    flags = {"filter": "learned", "quality": [10], "crop": 32, "batch": 2, "validation_size": 16}
    tasks = [
        make_task(TuneConfig.settle(flags | more, {"data": PHOTOS}))
        for more in ({}, {"teacher": "fast"})
    ]
    alone, taught = (
        task.losses(td.create("learned"), next(batches(task, range(1)))).detach() for task in tasks
    )
    torch.testing.assert_close(taught, 0.15**2 * alone, rtol=0.02, atol=0)


def test_drawings_join_validation_in_the_share_that_they_train():
    tasks = [
        make_task(TuneConfig.settle({"quality": [10], "drawn": d}, {"data": PHOTOS}))
        for d in (0, 0.5)
    ]
    assert [sum(len(s.reference) for s in task.validator.samples["q10"]) for task in tasks] == [
        2,
        3,
    ]


def test_a_taught_step_depends_on_its_number_alone():
    flags = {"filter": "learned", "teacher": "fast", "quality": [10], "crop": 16, "batch": 2}
    running, resumed = (
        make_task(TuneConfig.settle(flags | {"validation_size": 16}, {"data": PHOTOS}))
        for _ in range(2)
    )
    model = td.create("learned")
    first, second, again = (running.losses(model, b) for b in batches(running, [1, 2, 100]))
    assert torch.equal(again, resumed.losses(model, next(batches(resumed, [100]))))
    assert torch.equal(first, again) and not torch.equal(first, second)
