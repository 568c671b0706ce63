"""What TensorBoard's own readers make of our runs."""

import io
import math
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from PIL import Image
from support import curves, events, photo, table_rows
from tensorboard import context
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins.hparams import backend_context
from torch import nn

import torchdeblock as td
from torchdeblock.reports.board import MOST_RUNS

IMAGES = [photo(64, 128), photo(64, 128, colour=False)]
QUICK = {"data": IMAGES, "crop": 32, "batch": 2, "validations": 2}
GAIN = "1 against quality/Gain over no filter (dB)"


class Gain(nn.Module):
    def __init__(self, start=0.9):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(start))

    def forward(self, x):
        return self.factor * x


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A folder with runs of all three commands, and their results."""
    folder = tmp_path_factory.mktemp("runs")
    scored = {"data": IMAGES, "quality": [50, 30, 10], "metrics": "psnr"}
    return folder, {
        "tune": td.tune(quality=[50, 10], steps=4, logdir=folder / "tune", **QUICK),
        "own": td.tune(Gain(), damage="noise:5 webp:80", steps=1, logdir=folder / "own", **QUICK),
        "sweep": td.sweep(grid={"sigma_range": [9, 20]}, logdir=folder / "sweep", **scored),
        "evaluate": td.evaluate("h264", logdir=folder / "evaluate", **scored),
    }


def runs_in(folder):
    return sorted({path.parent for path in Path(folder).rglob("events.out.*")})


def test_no_chart_is_blank_and_points_are_in_order(shared):
    for run in runs_in(shared[0]):
        found = events(run)
        for tag in found.Tags()["scalars"]:
            steps = [event.step for event in found.Scalars(tag)]
            assert len(steps) > 1 and steps == sorted(set(steps)), (run, tag)


def test_the_first_group_has_the_gain_and_each_parameter_against_quality(shared):
    folder, results = shared
    for row in results["tune"].rows:
        found = curves(folder / "tune" / row["preset"])
        cards = sorted(tag for tag in found if tag.startswith("1 "))
        assert cards[0] == GAIN and len(cards) == 5
        names = ["gain", "sigma_range/luma", "sigma_space/luma"]
        names += ["sigma_range/chroma", "sigma_space/chroma"]
        shown = [found[tag][row["quality"]] for tag in cards]
        assert shown == pytest.approx([row[name] for name in names])
    assert set(curves(folder / "tune/no filter")[GAIN].values()) == {0}
    assert len(curves(folder / "tune/tuned")["3 progress over steps/Loss in training"]) == 4
    for row in results["evaluate"].rows:
        found = curves(folder / "evaluate/tensorboard" / (row["preset"] or "no filter"))
        assert found[GAIN][row["quality"]] == pytest.approx(row["gain"])
    own = curves(folder / "own/tuned")["1 at noise:5 webp:80/factor"]
    assert own[1] == pytest.approx(results["own"].filter.factor.item())


def test_of_many_parameters_the_filters_own_scalars_come_first():
    result = td.tune("wiener", quality=[10, 12], steps=0, ranges=False, logdir="log", **QUICK)
    cards = [tag for tag in curves("log/tuned") if " against " in tag and " scores " not in tag]
    first = [tag for tag in cards if tag.startswith("1 ")]
    assert "1 against quality/Luma step (× table)" in first and len(first) <= 12
    assert len(cards) == 1 + sum("/" in name for name in result.rows[0]) > 12


def test_the_two_runs_overlay_over_the_steps_too(shared):
    level, moving = (curves(shared[0] / "tune" / run) for run in ("handcrafted", "tuned"))
    assert moving.keys() ^ level.keys() == {"3 progress over steps/Loss in training"}
    assert {f"6 scores over steps/{name} at q10" for name in ("psnr", "psnr_b", "ssim")} < {*level}
    tag = "7 parameters over steps/sigma_space/luma at q10"
    assert level[tag] == {0: 2, 2: 2, 4: 2} and moving[tag][0] == 2 != moving[tag][4]


def test_hparams_keeps_the_columns_of_every_command_in_a_folder(shared):
    reader = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(shared[0]))
    reader.Reload()
    provider = data_provider.MultiplexerDataProvider(reader, str(shared[0]))
    backend, request = (
        backend_context.Context(Mock(data_provider=provider)),
        context.RequestContext(),
    )
    found = backend.experiment_from_metadata(
        request, "", True, backend.hparams_metadata(request, ""), []
    )
    assert {
        "q10 bilateral: Luma sigma_range (levels)",
        f"noise:5 webp:80 {Gain.__module__}:Gain: factor",
        "Swept bilateral: sigma_range (gray levels)",
    } < {column.name for column in found.hparam_infos}
    assert found.metric_infos[0].name.tag.startswith("(final)/Gain at")


def test_the_pictures(shared):
    folder, results = shared
    (crops,) = events(folder / "tune/tuned").Images("2 pictures/crops at q10")
    picture = Image.open(io.BytesIO(crops.encoded_image_string))
    assert len({picture.crop((196 * n, 48, 196 * n + 192, 240)).tobytes() for n in range(4)}) == 4
    for name, result in results.items():
        size = result.figure().get_size_inches() * 100
        assert Image.open(folder / name / "summary.png").size == pytest.approx(size, abs=1)


def test_the_table_and_the_figure_have_units_gains_and_ranges(shared):
    result = shared[1]["tune"]
    lines = table_rows(repr(result))
    place = next(n for n, line in enumerate(lines) if "sigma_range/luma" in line.values())
    before, after = (row for row in result.rows if row["quality"] == 10)
    low, high = after["sigma_range/luma low"], after["sigma_range/luma high"]
    assert lines[place]["unit"] == "gray levels" and low < after["sigma_range/luma"] < high
    assert lines[place + 1]["q10"] == f"{low:.3g} " + (
        "or more" if math.isinf(high) else f"to {high:.3g}"
    )
    gained = next(line for line in lines if "gain over no filter" in line.values())
    assert gained["q10"] == f"{before['gain']:+.3f} -> {after['gain']:+.3f}"
    axes = next(a for a in result.figure().axes if a.get_title() == "sigma_range/luma")
    corners = axes.collections[0].get_paths()[0].vertices
    assert axes.get_ylabel() == "gray levels"
    assert corners[corners[:, 0] == 10, 1].min() == pytest.approx(max(low, axes.get_ylim()[0]))


def test_a_run_that_improved_nothing_says_so(shared):
    text = repr(td.tune(Gain(), quality=10, steps=2, lr=30, **QUICK))
    assert "improved nothing" in text and "lower PSNR than no filter at q10" in text
    assert "improved nothing" not in repr(shared[1]["own"])


def test_a_resumed_run_has_one_overview_and_all_its_steps():
    td.tune(Gain(), quality=[10, 50], steps=2, logdir="log", **QUICK)
    result = td.tune(Gain(), steps=4, logdir="log", resume=True, data=IMAGES)
    gains = events("log/tuned").Scalars(GAIN)
    steps = [event.step for event in gains]
    assert steps == sorted(set(steps)) and (steps[0], steps[-1]) == (10, 50)
    assert gains[-1].value == pytest.approx(result.rows[-1]["gain"])
    assert list(curves("log/tuned")["3 progress over steps/Loss in training"]) == [1, 2, 3, 4]


def test_a_large_sweep_logs_no_more_runs_than_scalars_shows():
    grid = {"factor": torch.linspace(0.5, 1.1, 45)}
    result = td.sweep(Gain(), grid=grid, data=IMAGES[1], quality=10, metrics="psnr", logdir="log")
    names = [run.name for run in runs_in("log")]
    assert len(names) == MOST_RUNS and f"factor={result.best[0]['factor']}" in names
