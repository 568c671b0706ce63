"""What each release stored still opens, and gives the output that it gave then.

A folder here is named for a release's commit, and was written by that release's code. Its outputs
are those for ``images/0.png``, in 16 bits. ``store.py`` writes one for a new release.
Never write one again with later code.
"""

import json
import shutil
from pathlib import Path

import pytest
import safetensors.torch
import torch
import yaml
from support import csv_rows, load, table_rows

import torchdeblock as td
from torchdeblock.io.preset_file import read_preset

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/outputs.safetensors"))


def stored(pattern):
    paths = sorted(path for release in RELEASES for path in release.glob(pattern))
    return pytest.mark.parametrize("path", paths, ids=lambda path: "/".join(path.parts[-3:]))


def outputs(release):
    return safetensors.torch.load_file(release / "outputs.safetensors")


def assert_as_then(release, key, model, source=None):
    source = load(release / "images" / "0.png") if source is None else source
    expected = outputs(release)[key].float() / 65535
    torch.testing.assert_close(model(source / 255).detach(), expected, atol=1e-4, rtol=0)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    return request.param


@stored("presets/*")
def test_a_preset(path, cli):
    name, release = read_preset(path).filter, path.parent.parent
    if name == "jpeg":
        flags = ("--tables", path, "--bpp", 4, "--indices", "rounded")
        assert cli("compress", release / "images" / "1.png", "-o", "out.jpg", *flags)[0] == 0
        shape = torch.tensor(read_preset(path).parameters["tables"]["luma"])
        scales = td.read_jpeg("out.jpg").tables[0] / shape
        assert scales.std() < 0.2 * scales.mean()
        return
    layer = td.create(name, path)
    for quality in (3, 40):
        key = f"{path.name}/coded/{quality}"
        assert_as_then(release, key, lambda x, q=quality: layer(td.JPEG(q).encode(x)))
    model = torch.nn.Sequential(td.JPEG(90), td.create(name, path, quality=90))
    assert_as_then(release, f"{path.name}/pixels/90", model)
    if (key := f"{path.name}/coded/444") in outputs(release):
        assert_as_then(release, key, lambda x: layer(td.JPEG(20, subsampling="444").encode(x)))


@stored("clip.safetensors")
def test_a_preset_on_a_clip(path):
    release, frames = path.parent, safetensors.torch.load_file(path)["frames"]
    video = td.create("temporal", release / "presets" / "temporal.safetensors").video
    assert_as_then(release, "clip/stated", lambda x: video(x, 12, "IPPP", "mpeg4"), frames)
    assert_as_then(release, "clip/estimated", video, frames)


@stored("state-dicts/*")
def test_a_state_dict(path):
    designs = path.parent.with_suffix(".yaml")
    options = yaml.safe_load(designs.read_text()).get(path.stem, {}) if designs.exists() else {}
    layer = td.create(path.stem, "handcrafted", quality=20, **options)
    model = torch.nn.Sequential(td.JPEG(20, learnable=True), layer)
    model.load_state_dict(safetensors.torch.load_file(path))
    assert_as_then(path.parent.parent, f"state-dict/{path.stem}", model)


def test_a_config(release, cli):
    assert cli("tune", "--config", "config.yaml", "--logdir", "new")[0] == 0
    preset = read_preset(Path("new"))
    assert preset.options["radius"] == 3 and preset.record["steps"] == 4
    assert list(preset.record["validation"]) == ["q10", "q50"]


def test_a_stopped_run_opens_and_goes_on(release, cli):
    assert_as_then(release, "run", lambda x: td.create("bilateral", "run")(td.JPEG(10).encode(x)))
    before = read_preset(Path("run"))
    assert cli("tune", "--resume", "--logdir", "run")[0] == 0
    after = read_preset(Path("run"))
    assert (before.record["steps"], after.record["steps"]) == (2, 4)
    assert after.options["radius"] == 3 and before.record["command"] in after.record["after"][0]


@stored("runs/*")
def test_a_stopped_run_of_another_kind_opens_and_goes_on(path, cli):
    release, run = path.parent.parent, Path("runs", path.name)
    if path.name == "video":
        pytest.importorskip("av")
    shutil.copytree(release, ".", dirs_exist_ok=True)
    before = read_preset(run)
    if before.filter != "jpeg":
        layer = td.create(before.filter, run)
        assert_as_then(release, run.as_posix(), lambda x: layer(td.JPEG(10).encode(x)))
    status, _, err = cli("tune", "--resume", "--logdir", run)
    assert status == 0, err
    after = read_preset(run)
    assert (before.record["steps"], after.record["steps"]) == (2, 4)
    assert (after.filter, after.options) == (before.filter, before.options)


@stored("configs/*.yaml")
def test_the_config_of_an_experiment_gives_the_same_table(path, cli):
    shutil.copytree(path.parent.parent / "images", "images")
    assert cli(path.stem, "--config", path, "--logdir", "new")[0] == 0
    tables = csv_rows(path.with_suffix(".csv")), csv_rows(Path("new/results.csv"))
    for then, now in zip(*tables, strict=True):
        for key in then.keys() - {"ms_per_megapixel"}:
            same = now[key] == then[key]
            assert same or float(now[key]) == pytest.approx(float(then[key]), abs=1e-3), key


def test_results_and_sweep_points_are_written_with_all_that_they_held(release, cli):
    flags = ("--data", "images", "--quality", 10, "--logdir", "new")
    cli("evaluate", "--filter", "bilateral", "--preset", "presets/bilateral.tuned.json", *flags)
    old, new = (json.loads(Path(p, "results.json").read_text())["results"] for p in (".", "new"))
    for then, now in zip(old, new, strict=True):
        del then["ms_per_megapixel"]
        assert {key: now[key] for key in then} == pytest.approx(then, abs=1e-3)
    cli("sweep", "--grid", "sigma_range=10,20", "--metrics", "psnr", *flags)

    def scores(folder):
        points = (json.loads(path.read_text()) for path in Path(folder, "points").iterdir())
        return {(p["quality"], p["sigma_range"]): p["scores"]["psnr"] for p in points}

    assert scores("new") == pytest.approx(scores("."), abs=1e-3)


def test_votes(release, cli):
    status, out, _ = cli("study", "score", "votes.csv")
    scale = {row["method"]: float(row["scale"]) for row in table_rows(out)}
    assert status == 0 and scale == {"learned": 0.811, "wiener": 0, "plain": -0.811}
