"""Working as one of several processes under ``torchrun``. Alone, a process is rank 0 of 1."""

import itertools
import json
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
import torch.nn.functional as F
from pydantic import ConfigDict, TypeAdapter

from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.launch import started_by_torchrun

Item = TypeVar("Item")

# A rank that has finished its files waits for the others, however long their files take.
_PATIENCE = timedelta(days=7)


@dataclass(frozen=True)
class _Team:
    """The processes of one run, which are never simply those of the caller's own job."""

    rank: int = 0
    count: int = 1
    group: Any = None


_ALONE = _Team()
_team: ContextVar[_Team | None] = ContextVar("team", default=None)
_joins = itertools.count()


def rank() -> int:
    return (_team.get() or _ALONE).rank


def count() -> int:
    return (_team.get() or _ALONE).count


def group() -> Any:
    """The run's process group."""
    return (_team.get() or _ALONE).group


def is_first() -> bool:
    """Whether this is the one process that reports."""
    return rank() == 0


def in_callers_job() -> bool:
    """Whether this process belongs to a distributed job, and no run of ours is at work."""
    return _has_group() and (torch.compiler.is_compiling() or _team.get() is None)


@contextmanager
def joined(distributed: bool | None = None) -> Iterator[None]:
    """Work together with the other processes, or alone.

    Args:
        distributed: True for all ranks of the caller's process group, or else of ``torchrun``, and
            False for none. None joins those of ``torchrun`` only if the caller has no group.
    """
    if distributed is not False and _team.get() is not None:
        yield
        return
    with ExitStack() as stack:
        own = None
        if distributed and _has_group():
            # The caller's may be NCCL's alone, and has a short timeout.
            own = dist.new_group(backend=_backend(), timeout=_PATIENCE)
        elif distributed is not False and not _has_group() and started_by_torchrun():
            own = _first_group()
        team = _ALONE
        if own is not None:
            stack.callback(dist.destroy_process_group, own)
            team = _Team(dist.get_rank(), dist.get_world_size(), own)
        stack.callback(_team.reset, _team.set(team))
        yield


def _has_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def _backend() -> str:
    with_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    return "cpu:gloo,cuda:nccl" if with_nccl else "gloo"


def _first_group() -> Any:
    try:
        store, own, size = next(dist.rendezvous("env://", timeout=_PATIENCE))
        # torchrun's store outlives a group. A later one must not find this one's addresses there.
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        store = dist.PrefixStore(f"torchdeblock/{attempt}/{next(_joins)}", store)
        dist.init_process_group(
            _backend(), store=store, rank=own, world_size=size, timeout=_PATIENCE
        )
    except (RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise UsageError(
            f"cannot join the processes that RANK and WORLD_SIZE tell of ({cause}); "
            "start with torchrun, or unset them"
        ) from None
    return dist.group.WORLD


def share(items: Sequence[Item]) -> Sequence[Item]:
    """This rank's part of ``items``."""
    return items[rank() :: count()]


def gather(results: Sequence[Item], kind: Any) -> list[Item]:
    """Every rank's results for its :func:`share`, in the order of the items.

    They travel as JSON of the type ``kind``, because torch's own way would unpickle them.
    """
    if count() == 1:
        return list(results)
    adapter = TypeAdapter(list[kind], config=ConfigDict(ser_json_inf_nan="constants"))
    text = json.dumps(adapter.dump_python(list(results), mode="json"))
    own = torch.frombuffer(bytearray(text, "ascii"), dtype=torch.uint8)
    longest = torch.tensor(len(own), device="cpu")
    dist.all_reduce(longest, dist.ReduceOp.MAX, group())
    texts = [own.new_empty(int(longest)) for _ in range(count())]
    dist.all_gather(texts, F.pad(own, (0, int(longest) - len(own)), value=ord(" ")), group())
    parts = [adapter.validate_python(json.loads(part.numpy().tobytes())) for part in texts]
    total = sum(len(part) for part in parts)
    return [parts[number % count()][number // count()] for number in range(total)]


def any_rank(flag: bool) -> bool:
    """Whether ``flag`` is set on any rank. It returns once all of them have asked."""
    if count() == 1:
        return flag
    flags = torch.tensor(int(flag), device="cpu")
    dist.all_reduce(flags, group=group())
    return bool(flags)


def _local_rank() -> int:
    return int(os.environ.get("LOCAL_RANK", 0))


def choose_device(name: str) -> torch.device:
    """The device of ``--device``; plain ``cuda`` is the current GPU, or each rank's own."""
    if name == "auto":
        found = torch.accelerator.current_accelerator(check_available=True)
        name = found.type if found else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise UsageError(f"unknown device {name!r}; use cpu, cuda, cuda:N, mps or auto") from None
    if device.type == "cpu":
        return device
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    if not accelerator or accelerator.type != device.type:
        cure = f"use --device {accelerator.type if accelerator else 'cpu'}"
        if device.type == "cuda" and not (accelerator or torch.version.cuda or torch.version.hip):
            cure = f"it was built without CUDA: install a CUDA build as pytorch.org says, or {cure}"
        raise UsageError(f"--device {name}: torch finds no such GPU here; {cure}")
    index = device.index
    if index is None:
        index = _local_rank() if count() > 1 else torch.accelerator.current_device_index()
    if index >= torch.accelerator.device_count():
        raise UsageError(f"--device {name}: there is no GPU number {index}; choose a lower one")
    return torch.device(device.type, index)
