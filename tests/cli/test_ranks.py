"""Two gloo processes on loopback give what one process does."""

import socket
import subprocess
import sys
from pathlib import Path
from shlex import split

import safetensors.torch
import torch
from support import csv_rows, load, photo_folder, save_jpeg

COMMANDS = {
    "tune": "tune --data in --quality 10 50 --steps 6 --crop 32 --batch 3 --logdir {}/tune",
    "sweep": "sweep --data in --grid sigma_range=10,20,30 --quality 10 --logdir {}/sweep",
    "evaluate": "evaluate --data in --filter h264 --quality 10 --logdir {}/evaluate",
    "restore": "restore jpegs -o {}/restore",
    "compress": "compress in -o {}/compress --bpp 2",
}
# One start of torchrun serves all the commands, because it takes a while.
DRIVER = """
import sys
from torchdeblock.jobs import ranks
from torchdeblock.cli import main
with ranks.joined():
    assert ranks.count() == 2
    assert [main(command.split()) for command in sys.argv[1:]] == [0, 0, 0, 1, 0]

import os, torch.distributed as dist, torchdeblock as td

def ranks_at_work(**options):
    counts = set()
    def damage(x):
        counts.add(ranks.count())
        return x / 2
    td.evaluate("h264", data="in", damage=damage, **options)
    return counts.pop()

first = os.environ["RANK"] == "0"
assert [ranks_at_work(), ranks_at_work()] == [2, 2] and not dist.is_initialized()
assert not first or ranks_at_work(distributed=False) == 1
dist.init_process_group("cuda:gloo")  # Like NCCL, it takes no tensor that is on the CPU.
assert not first or ranks_at_work() == 1
assert ranks_at_work(distributed=True) == 2
td.tune(data="in", quality=10, steps=1, crop=32, ranges=False, distributed=True)
assert len(td.compress("in", "divided", quality=50, distributed=True).rows) == 5
assert dist.get_world_size() == 2
dist.destroy_process_group()
"""


def test_two_ranks_equal_one_process_and_only_the_first_reports(cli):
    for path in sorted(photo_folder("in", count=5).iterdir()):
        save_jpeg(f"jpegs/{path.stem}.jpg", load(path))
    Path("jpegs/4b.jpg").touch()
    alone = {name: cli(*command.format("one").split())[1] for name, command in COMMANDS.items()}
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    Path("driver.py").write_text(DRIVER)
    torchrun = [
        *split("-m torch.distributed.run --nproc-per-node=2 --master-addr=127.0.0.1"),
        f"--master-port={port}",
    ]
    commands = [command.format("two") for command in COMMANDS.values()]
    result = subprocess.run(
        [sys.executable, *torchrun, "driver.py", *commands],
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("4b.jpg: error") == 1
    for name in ("tune", "sweep", "restore", "compress"):
        assert result.stdout.count(alone[name].replace("one/", "two/")) == 1
    states = [
        safetensors.torch.load_file(f"{run}/tune/checkpoint.safetensors") for run in ("one", "two")
    ]
    torch.testing.assert_close(*states, atol=1e-4, rtol=1e-3)
    for file in ("sweep/results.csv", "evaluate/files.csv"):
        one, two = (
            [row | {"ms_per_megapixel": ""} for row in csv_rows(f"{run}/{file}")]
            for run in ("one", "two")
        )
        assert one == two
    outputs = [*Path("one").glob("restore/*"), *Path("one").glob("compress/*")]
    assert len(outputs) == 10
    assert all(path.read_bytes() == Path("two", *path.parts[1:]).read_bytes() for path in outputs)
