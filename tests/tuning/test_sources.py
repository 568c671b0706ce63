"""A batch depends on the seed, the iteration and the rank alone."""

import numpy as np
import pytest
import torch
from support import photo_folder

import torchdeblock as td
from torchdeblock.data.sample import Sample
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.pool import Pool
from torchdeblock.tuning.task import on_device
from torchdeblock.tuning.tasks import make_task

SMALL = {"crop": 32, "batch": 4, "validation_size": 16, "validation_images": 1}
VIDEO = {"damage": ["mpeg4:20"], "steps": 1}
KINDS = {
    "crops": {"damage": ["jpeg:10-50", "noise:3 jpeg:40"], "other_tables": 0.5, "recolour": True},
    "patches": {"damage": ["jpeg:10-50 resize:0.9-1.2"], "patch": 48, "colour": 0.5},
    "tables": {"filter": "jpeg"},
    "frames": VIDEO,
    "estimator": VIDEO | {"filter": "temporal", "freeze": ["network"]},
}


def source_of(kind, folder):
    if KINDS[kind].items() >= VIDEO.items():
        pytest.importorskip("av")
    return make_task(TuneConfig.settle(SMALL | KINDS[kind] | {"data": [folder]})).source


def tensors(batch):
    if isinstance(batch, Sample):
        return [batch.reference, batch.plain]
    if isinstance(batch, torch.Tensor):
        return [batch]
    return [tensor for part in batch for tensor in tensors(part)]


def contents(batch):
    return tensors(on_device(batch, torch.device("cpu")))


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_is_the_same_whatever_came_before_and_however_the_ranks_divide_it(kind):
    folder = photo_folder("in")
    used, fresh = source_of(kind, folder), source_of(kind, folder)
    earlier, whole = contents(used(0, range(4))), contents(used(1, range(4)))
    assert not torch.equal(earlier[0], whole[0])
    for rank in (1, 0):
        part = contents(fresh(1, range(rank, 4, 2)))
        torch.testing.assert_close(part, [tensor[rank::2] for tensor in whole], atol=0, rtol=0)


def test_a_pool_makes_each_item_once_and_holds_no_more_than_its_size():
    made, rng = [], np.random.default_rng(0)
    pool = Pool(lambda number: made.append(number) or number, 5)
    for iteration in range(200):
        assert 0 <= pool.draw(iteration / 10, rng) - iteration // 10 < 5
    assert len(made) == len(set(made)) and len(pool._made) == 5


def test_a_subclass_of_temporal_is_trained_as_temporal_is():
    pytest.importorskip("av")

    class Mine(td.TemporalDeblock):
        pass

    flags = SMALL | VIDEO | {"data": [photo_folder("in")], "freeze": ["network"]}
    task = make_task(TuneConfig.settle(flags | {"filter": "mine"}, {"filter": (model := Mine())}))
    task.losses(model, task.source(0, range(4))).sum().backward()
    assert all(parameter.grad is None for parameter in model.network.parameters())
    assert any(parameter.grad is not None for parameter in model.parameters())


def test_a_model_that_cannot_be_fitted_on_clips_as_it_runs_on_them_says_so(caplog):
    pytest.importorskip("av")
    flags = SMALL | VIDEO | {"data": [photo_folder("in")]}
    with pytest.raises(ValueError, match=r"Linear is not a td\.Filter"):
        td.tune(torch.nn.Linear(1, 1), **flags)
    make_task(TuneConfig.settle(flags | {"filter": "temporal+fuzzy"}))
    assert "fitted on single frames" in caplog.text
