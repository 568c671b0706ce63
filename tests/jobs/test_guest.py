"""The Python functions leave the caller's process as they found it."""

import os
import random
import signal
import threading
import warnings
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from filelock import FileLock
from support import one_error_line, photo, photo_folder
from torch import nn

import torchdeblock as td
from torchdeblock.core import randomness
from torchdeblock.jobs import ranks, runs

QUICK = {"quality": 10, "steps": 2, "crop": 32, "batch": 2, "ranges": False, "validations": 1}
CALLS = {
    "tune": lambda x: td.tune("learned", data=[x], **QUICK),
    "evaluate": lambda x: td.evaluate([td.Bilateral(), "learned"], data=[x], quality=10),
    "sweep": lambda x: td.sweep(data=[x], quality=10, grid={"sigma_range": [10, 20]}),
    "restore": lambda x: td.restore(td.JPEG(10).encode(x)),
    "compress": lambda x: td.compress(x, quality=50),
}


class Noisy(nn.Module):
    latest = threading.local()

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.rand(()))

    def forward(self, x):
        self.latest.draw = torch.rand(()).item()
        return x * self.gain + self.latest.draw


def process_state():
    return {
        "torch": torch.get_rng_state().tolist(),
        "numpy": np.random.get_state()[1].tolist(),
        "python": random.getstate(),
        "warnings": (list(warnings.filters), warnings.showwarning),
        "threads": torch.get_num_threads(),
        "modes": (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        "precision": (torch.get_default_dtype(), torch.get_float32_matmul_precision()),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "place": (Path.cwd(), dict(os.environ), list(Path().iterdir())),
    }


@pytest.mark.parametrize("call", CALLS)
def test_a_call_from_a_validation_step_leaves_the_process_as_it_was(call):
    CALLS[call](photo())  # Libraries add warning filters of their own as they are imported.
    with torch.inference_mode():
        before = process_state()
        CALLS[call](photo())
        assert process_state() == before


@pytest.mark.parametrize("call", CALLS)
def test_another_thread_draws_its_own_numbers_meanwhile(call):
    worker = threading.Thread(target=CALLS[call], args=[photo()])
    twin, pause = torch.Generator().manual_seed(0), threading.Event()
    worker.start()
    same = []
    while worker.is_alive():
        same.append(torch.rand(()) == torch.rand((), generator=twin))
        pause.wait(0.001)
    assert all(same) and torch.equal(torch.get_rng_state(), twin.get_state())


@pytest.mark.parametrize("given", [Noisy, Noisy()])
def test_a_users_random_code_follows_the_seed_alone_also_in_two_threads(given):
    draws = []

    def tune(seed=0):
        td.tune(given, data=[photo()], **QUICK, seed=seed)
        draws.append(Noisy.latest.draw)

    tune(), tune(1)
    before = torch.manual_seed(5).get_state()
    workers = [threading.Thread(target=tune) for _ in range(2)]
    for action in (threading.Thread.start, threading.Thread.join):
        for worker in workers:
            action(worker)
    assert draws[1] != draws[0] == draws[2] == draws[3]
    assert torch.equal(torch.get_rng_state(), before)


def test_a_gpu_is_current_and_seeded_only_during_a_run(monkeypatch):
    gpu = SimpleNamespace(current=1, seeds=[10, 11, 12])

    @contextmanager
    def device_index(index):
        before, gpu.current = gpu.current, index
        yield
        gpu.current = before

    def set_state(state, device=None):
        gpu.seeds[gpu.current if device is None else device.index] = state

    for owner, name, stand_in in [
        (torch.accelerator, "current_accelerator", lambda **_: torch.device("cuda")),
        (torch.accelerator, "device_count", lambda: 3),
        (torch.accelerator, "current_device_index", lambda: gpu.current),
        (torch.accelerator, "device_index", device_index),
        (torch.cuda, "get_rng_state", lambda device: gpu.seeds[device.index]),
        (torch.cuda, "set_rng_state", set_state),
        (torch.cuda, "manual_seed", set_state),
    ]:
        monkeypatch.setattr(owner, name, stand_in)
    assert ranks.choose_device("cuda") == torch.device("cuda:1")
    with runs.running(SimpleNamespace(logdir=None, device="cuda:2", objects={}), 7, None):
        randomness.borrow_global_generators()
        assert (gpu.current, gpu.seeds) == (2, [10, 11, 7])
    assert (gpu.current, gpu.seeds) == (1, [10, 11, 12])


def test_a_second_run_in_one_logdir_is_refused_and_the_first_goes_on(cli):
    photo_folder("in")
    refused = []

    def loss(output, reference):
        for command in [] if refused else ["tune", "evaluate"]:
            refused.append(cli(command, "--data", "in", "--logdir", "runs/one"))
        return td.metrics.mse(output, reference)

    td.tune(data="in", loss=loss, logdir="runs/one", **QUICK)
    assert len(refused) == 2
    for result in refused:
        one_error_line(result, "another run", "--logdir")
    left = {path.name for path in Path("runs/one").iterdir()}
    assert "tuned.json" in left and not left & {"earlier", ".running"}
    td.tune(data="in", logdir="runs/one", **QUICK)


def test_ranks_that_meet_in_one_logdir_are_told_how_to_work_together(monkeypatch):
    monkeypatch.setattr("torchdeblock.jobs.ranks.in_callers_job", lambda: True)
    Path("run").mkdir()
    with FileLock("run/.running"), pytest.raises(ValueError, match="distributed=True"):
        td.evaluate("lowpass", data=[photo()], logdir="run")


def test_two_passes_of_our_own_filter_rewind_no_global_generator():
    before = torch.get_rng_state()
    with randomness.seeded(0), randomness.rewound(torch.device("cpu")):
        torch.rand(())  # As another thread would.
    assert not torch.equal(torch.get_rng_state(), before)
