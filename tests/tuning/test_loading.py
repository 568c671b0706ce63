"""Workers change when a batch is prepared, and nothing else."""

import multiprocessing
import os
import random
import signal
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from support import photo, photo_folder, save_jpeg

import torchdeblock as td
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.sample import Sample
from torchdeblock.tuning import loading
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.task import on_device
from torchdeblock.tuning.tasks import make_task

pytestmark = [
    pytest.mark.skipif(loading._START_METHOD != "fork", reason="the workers are forked"),
    pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:Got pickle error"),
]

SMALL = {"crop": 32, "batch": 4, "validation_size": 16, "validation_images": 1}
QUICK = SMALL | {
    "filter": "lowpass",
    "quality": [20],
    "steps": 6,
    "validations": 1,
    "ranges": False,
}
KINDS = {
    "crops": {"damage": ["noise:3 jpeg:10-50"], "other_tables": 0.5, "recolour": True},
    "patches": {"damage": ["jpeg:10-50 resize:0.9-1.2"], "patch": 48},
    "tables": {"filter": "jpeg"},
    "teacher": {"filter": "lowpass", "teacher": "tuned", "quality": [20]},
    "frames": {"damage": ["mpeg4:20"], "steps": 1},
}


def task_of(flags, objects=None):
    return make_task(TuneConfig.settle(SMALL | flags, objects or {}))


def tensors(batch):
    if isinstance(batch, Sample):
        return [batch.reference, batch.plain, *([] if batch.target is None else [batch.target])]
    return [batch] if isinstance(batch, torch.Tensor) else [t for p in batch for t in tensors(p)]


def loaded(task):
    return tensors(on_device(list(loading.batches(task, range(1, 4))), torch.device("cpu")))


def assert_same_batches(flags, objects, workers):
    serial, ahead = (loaded(task_of(flags | {"workers": n}, objects)) for n in (0, workers))
    torch.testing.assert_close(ahead, serial, atol=0, rtol=0)
    assert not multiprocessing.active_children()


@pytest.mark.parametrize("kind", KINDS)
def test_batches_do_not_depend_on_the_workers(kind):
    if kind == "frames":
        pytest.importorskip("av")
    assert_same_batches(KINDS[kind] | {"data": [photo_folder("in")]}, {}, 2)


def jitter(pixels):
    return pixels * (1 - (random.random() + np.random.random() + torch.rand(())) / 6)


class Jittered(torch.utils.data.Dataset):
    def __len__(self):
        return 24

    def __getitem__(self, number):
        return jitter(torch.linspace(0, 1, 40).expand(1, 40, 40))


def test_nor_do_a_users_random_transforms_and_damage():
    assert_same_batches({}, {"data": Jittered(), "damage": jitter}, 2)


def test_what_a_worker_finds_in_the_files_is_counted_and_said_once(caplog):
    folder = photo_folder("in", 4, 40)
    for number in range(14):
        save_jpeg(folder / f"old{number}.jpg", photo(64, 64), 30)
    for number in range(6):
        (folder / f"broken{number}.png").write_bytes(b"no picture")
    runs, state = [], torch.get_rng_state()
    for workers in (0, 2):
        caplog.clear()
        result = td.tune(**QUICK, data=folder, workers=workers)
        runs.append((result.failures, caplog.messages, result.rows))
    assert runs[0] == runs[1] and runs[0][0] >= 4
    assert any("had been saved as JPEG" in message for message in runs[1][1])
    assert torch.equal(state, torch.get_rng_state())


def refusing(*_):
    raise InputError("a.png: too small")


def dying(*_):
    os._exit(1)


@pytest.mark.parametrize(
    ("source", "says"), [(refusing, r"^a\.png: too small$"), (dying, "workers 0")]
)
def test_a_failure_in_a_worker_is_one_line(source, says):
    task = replace(task_of({"workers": 1}, {"data": [photo(40, 40)]}), source=source)
    with pytest.raises((InputError, UsageError), match=says):
        loaded(task)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_of_all_processes_keeps_the_run(number):
    def loss(output, reference):
        for process in (workers := multiprocessing.active_children()):
            os.kill(process.pid, number)
        if workers:
            os.kill(os.getpid(), number)
        return (output - reference).square().mean()

    result = td.tune(**QUICK, data=[photo(40, 40)], loss=loss, workers=1)
    assert result.interrupted and not multiprocessing.active_children()


def test_workers_that_start_afresh_as_on_macos_and_windows(monkeypatch):
    monkeypatch.setattr(loading, "_START_METHOD", "spawn")
    flags = KINDS["patches"] | {"data": [photo_folder("in")]}
    assert_same_batches(flags, {}, 1)
    with pytest.raises(UsageError, match="top level of a module"):
        loaded(task_of({"workers": 1}, {"data": [photo(40, 40)], "damage": lambda x: x / 2}))


def test_workers_start_unasked_only_with_a_gpu_and_where_that_is_safe(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16))
    monkeypatch.setattr(loading.shutil, "disk_usage", lambda _: SimpleNamespace(free=2**31))

    def on_a_gpu(flags, objects=None):
        task = task_of({"quality": [20]} | flags, objects)
        assert loading.default_workers(task) == 0
        task.subject.device = torch.device("cuda")
        return loading.default_workers(task)

    files = {"data": [photo_folder("in")]}
    assert (on_a_gpu(files), on_a_gpu(files | {"patch": 48})) == (4, 1)
    assert on_a_gpu({}, {"data": Jittered()}) == 0
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "4")
    assert on_a_gpu(files) == 3
    monkeypatch.setattr(loading, "_START_METHOD", "spawn")
    assert on_a_gpu(files) == 0
