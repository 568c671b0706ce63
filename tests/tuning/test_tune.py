import itertools
import json
import signal
from pathlib import Path
from shlex import split

import numpy as np
import pytest
import safetensors.torch
import torch
from PIL import Image
from support import load, mean_psnr, one_error_line, photo, photo_folder, table_rows, to_image

import torchdeblock as td
from torchdeblock.cli import tune
from torchdeblock.tuning.fit import Fit

QUICK = ("--crop", 32, "--batch", 2, "--quality", 10, "--no-ranges")


def parameters(logdir):
    return json.loads(Path(logdir, "tuned.json").read_text())["parameters"]


def test_tuning_at_one_quality_matches_a_grid_search(cli):
    folder = photo_folder("in", count=4, size=128)
    status, out, _ = cli(
        *split("tune --filter bilateral --data"),
        folder,
        *split("--quality 10 --crop 128 --steps 80"),
    )
    images, jpeg = [load(path) for path in folder.iterdir()], td.JPEG(10)
    grid = itertools.product((1.0, 1.3, 1.6, 2.0, 2.5), (16, 20, 25, 30, 36, 44))
    best = max(mean_psnr(td.Bilateral(sigma_space=a, sigma_range=b), images, jpeg) for a, b in grid)
    tuned = td.create("bilateral", preset="runs/bilateral/tuned.json")
    assert status == 0 and mean_psnr(tuned, images, jpeg) > best - 0.02
    cells = {row["handcrafted -> tuned"]: row["q10"] for row in table_rows(out)}
    assert cells["sigma_range/luma"] == f"24.4 -> {tuned.values(590 / 9)['sigma_range']:.3g}"


@pytest.mark.parametrize("name", [*td.list_filters(), "wiener+bilateral"])
def test_every_filter_tunes_from_its_own_config(cli, name):
    assert cli("tune", "--filter", name, "--data", photo_folder("in"), *QUICK, "--steps", 2)[0] == 0
    assert td.create(name, f"runs/{name}/tuned.json", quality=10)(photo()).shape == photo().shape


def test_a_network_trains_from_nothing_on_all_kinds_of_data(cli):
    flags = (
        *split("--config learned-fast --data"),
        photo_folder("in"),
        *QUICK,
        *split("--drawn 0.3 --other-tables 0.5"),
    )
    status, out, _ = cli("tune", *flags, "--steps", 30, "--validations", 1)
    before, after = next(row for row in table_rows(out) if "psnr" in row.values())["q10"].split(
        " -> "
    )
    assert status == 0 and float(after) > float(before) + 0.1


def test_a_network_is_compared_with_the_preset_that_it_started_from(cli):
    flags = (
        *split("--filter learned --preset best --steps 1 --lr 1e-12 --data"),
        photo_folder("in"),
    )
    _, out, _ = cli("tune", *flags, *QUICK)
    row = next(row for row in table_rows(out) if "psnr" in row.values())
    before, after = row["q10"].split(" -> ")
    assert before == after


def test_the_start_is_kept_when_nothing_beats_it(cli):
    assert cli("tune", "--data", photo_folder("in"), *QUICK, "--steps", 2, "--lr", 30)[0] == 0
    assert td.create("bilateral", "runs/bilateral").values(50)["sigma_space"] == 2


@pytest.mark.parametrize("name", ["bilateral", "learned"])
def test_an_interrupted_run_resumes_to_the_same_state(cli, monkeypatch, name):
    flags = (
        "--filter",
        name,
        "--data",
        photo_folder("in"),
        *QUICK,
        *split("--steps 6 --validations 2"),
    )
    assert cli("tune", *flags, "--logdir", "whole")[0] == 0
    descend = Fit._descend

    def interrupt_at_step_3(self, *arguments):
        loss = descend(self, *arguments)
        if self.done == 3:
            signal.raise_signal(signal.SIGINT)
        return loss

    monkeypatch.setattr(Fit, "_descend", interrupt_at_step_3)
    status, out, err = cli("tune", *flags, "--logdir", "parts")
    assert status == 130 and "psnr" in out and "--resume" in err
    assert cli("tune", "--resume", "--logdir", "parts")[0] == 0
    whole, parts = (
        safetensors.torch.load_file(f"{run}/checkpoint.safetensors") for run in ("whole", "parts")
    )
    torch.testing.assert_close(whole, parts, atol=0, rtol=0)


def test_an_earlier_run_is_moved_aside(cli):
    flags = ("--data", photo_folder("in"), *QUICK, "--logdir", "log")
    cli("tune", *flags, "--steps", 3)
    first = parameters("log")
    cli("tune", *flags, "--steps", 0)
    assert parameters("log/earlier/1") == first != parameters("log")


def test_a_folder_as_people_have_it(cli):
    folder = photo_folder("in", count=2)
    image = to_image(photo(40, 70))
    image.convert("P").save(folder / "PALETTE.PNG")
    image.convert("RGBA").save(folder / "alpha.webp", lossless=True)
    image.resize((3, 2)).save(folder / "tiny.bmp")
    Image.fromarray(photo(colour=False)[0].numpy().astype(np.uint16) * 257).save(
        folder / "deep.png"
    )
    (folder / "Thumbs.db").write_text("stray")
    assert cli("tune", "--data", folder, *QUICK, "--steps", 12)[0] == 0
    (folder / "broken.png").write_text("no image")
    status, out, err = cli("tune", "--data", folder, *QUICK, "--steps", 12)
    assert status == 1 and "psnr" in out and err.count("broken.png") == 1


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--data", "missing"], ["missing", "does not exist"]),
        (["--data", "empty"], ["empty", "no images"]),
        (["--filter", "bilaterl"], ["did you mean 'bilateral'"]),
        (["--config", "typo.yaml"], ["typo.yaml", "did you mean 'steps'"]),
        (["--config", "wrong.yaml"], ["wrong.yaml", "'steps'", "integer"]),
        (["--config", "broken.yaml"], ["broken.yaml", "line"]),
        (["--config", "future.yaml"], ["future.yaml", "version"]),
        (["--config", "missing.yaml"], ["missing.yaml"]),
        (["--quality", "101"], ["from 1 to 100"]),
        (["--loss", "pnsr"], ["psnr"]),
        (["--steps", "-1"], ["--steps"]),
        (["--set", "radios=3"], ["radius"]),
        (["--resume"], ["no run to resume"]),
        pytest.param(
            ["--device", "cuda"],
            ["--device cpu"],
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="has a GPU"),
        ),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(cli, flags, words):
    Path("empty").mkdir()
    for name, text in {
        "typo": "stepz: 3",
        "wrong": "steps: many",
        "broken": "a: [",
        "future": "version: 2",
    }.items():
        Path(f"{name}.yaml").write_text(text)
    one_error_line(cli("tune", *flags), *words)
    assert not Path("runs").exists()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_flags_override_a_config_which_overrides_the_filters_own(encoding):
    lines = ["filter: wiener", "steps: 7", "seed: 4", "quality: 20", "lr: 1e-3", "subsampling: 444"]
    Path("mine.yaml").write_bytes("\r\n".join(lines).encode(encoding))
    config = tune.parse(["--config", "mine.yaml", "--steps", "9"])
    assert (config.filter, config.project, config.steps, config.seed) == ("wiener", True, 9, 4)
    assert (config.quality, config.lr, config.subsampling) == ([20], 0.001, ["444"])
