import json
from pathlib import Path
from shlex import split

import numpy as np
import pytest
from support import (
    csv_rows,
    curves,
    events,
    libjpeg,
    load,
    mean_psnr,
    one_error_line,
    photo_folder,
    psnr,
    table_rows,
)

import torchdeblock as td
from torchdeblock.experiments.sweep import Sweep


@pytest.fixture
def images():
    return [load(path) for path in sorted(photo_folder("=in", count=2).iterdir())]


def test_evaluate_reports_the_true_scores_everywhere(cli, images):
    flags = split("--filter bilateral lowpass:size=7 --preset handcrafted --quality 10 50")
    status, out, _ = cli(
        "evaluate", "--data", "=in", *flags, "--logdir", "log", "--page", "page.md"
    )
    rows = {(row["filter"], float(row["quality"])): row for row in csv_rows("log/results.csv")}
    expected = mean_psnr(td.LowPass(size=7), images, td.JPEG(50))
    assert status == 0 and len(rows) == len(table_rows(out)) == 6
    assert float(rows["lowpass:size=7", 50]["psnr"]) == pytest.approx(expected, abs=1e-4)
    assert float(rows["none", 10]["psnr"]) == pytest.approx(
        np.mean([psnr(libjpeg(x, 10), x) for x in images])
    )
    assert rows["none", 10]["set"] == "'=in" and len(csv_rows("log/files.csv")) == 12
    assert json.loads(Path("log/results.json").read_text())["results"][-1]["psnr"] == pytest.approx(
        expected
    )
    assert f"{expected:.3f}" in out and f"{expected:.2f}" in Path("page.md").read_text(
        encoding="utf-8"
    )
    curve = curves("log/tensorboard/lowpass_size=7 handcrafted")
    assert curve["4 scores against quality/psnr (dB)"][50] == pytest.approx(expected)
    assert {"bars-psnr-=in.png", "rate-psnr-=in.png", "distortion-change.png"} <= {
        p.name for p in Path("log/plots").iterdir()
    }


def test_a_network_gets_no_handcrafted_row(cli, images):
    flags = split("--filter blind lowpass --preset handcrafted tuned --quality 10")
    assert cli("evaluate", "--data", "=in", *flags, "--logdir", "log")[0] == 0
    rows = [(row["filter"], row["preset"]) for row in csv_rows("log/results.csv")]
    assert rows[1:] == [("blind", "tuned"), ("lowpass", "handcrafted"), ("lowpass", "tuned")]


@pytest.mark.parametrize(
    ("name", "rows"),
    [("bilateral-vs-wiener", 15), ("apdct-vs-luo-ward", 40), ("psnr-vs-psnr-b", 40)],
)
def test_the_shipped_experiments_run(cli, images, name, rows):
    status, out, _ = cli("evaluate", "--config", f"configs/{name}.yaml", "--data", "=in/0.png")
    assert status == 0 and len(table_rows(out)) == rows


def test_evaluate_goes_on_past_a_bad_file(cli, images):
    Path("=in/bad.png").write_text("no image")
    status, out, err = cli(
        "evaluate", "--data", "=in", "--filter", "h264", "--metrics", "edge-validity"
    )
    assert status == 1 and "bad.png" in err and len(table_rows(out)) == 9


def test_a_filter_that_finds_no_table_is_named(cli, images):
    flags = split("--filter h264 h264:quality=20 --damage noise:9 --metrics psnr")
    status, out, err = cli("evaluate", "--data", "=in/0.png", *flags)
    assert status == 0 and "Under noise:9, these changed nothing: h264.\n" in out
    assert "note: H264Deblock found no JPEG grid" in err


def test_a_sweep_scores_its_grid_and_goes_on_where_it_stopped(cli, images, monkeypatch):
    flags = (
        *split("sweep --data =in --grid sigma_space=1,2 sigma_range=10:30:3 --step 40"),
        *split("--metrics psnr"),
    )
    measure, measured = Sweep._measure, []

    def stop_at_the_fourth(self, *point):
        measured.append(point)
        if len(measured) == 4:
            raise KeyboardInterrupt
        return measure(self, *point)

    monkeypatch.setattr(Sweep, "_measure", stop_at_the_fourth)
    assert cli(*flags)[0] == 130
    status, out, _ = cli(*flags)
    rows = csv_rows("runs/sweep/results.csv")
    assert status == 0 and len(measured) == 7 and len(rows) == 6
    expected = mean_psnr(td.Bilateral(sigma_space=2, sigma_range=20), images, td.JPEG(tables=40))
    assert float(rows[4]["psnr"]) == pytest.approx(expected)
    assert table_rows(out)[0]["psnr"] == f"{max(float(row['psnr']) for row in rows):.3f}"
    run = "runs/sweep/tensorboard/sigma_space=2,sigma_range=20"
    assert events(run).PluginTagToContent("hparams")
    assert curves(run)["(final)/psnr at step40 (dB)"][1] == pytest.approx(expected)
    assert Path("runs/sweep/plots/heat-psnr-step40.png").exists()
    Path("=in/1.png").unlink()
    assert cli(*flags)[0] == 0 and len(measured) == 13


def test_a_sweep_takes_any_setting_or_option_from_a_config(cli, images):
    Path("mine.yaml").write_text(
        "filter: fuzzy\nmultiplier: 4\nparameters: {flat_step: [0, 9], dering: [true, false]}"
    )
    assert cli("sweep", "--config", "mine.yaml", "--data", "=in")[0] == 0
    assert len({row["psnr"] for row in csv_rows("runs/sweep/results.csv")}) == 4


@pytest.mark.parametrize(
    ("flags", "word"),
    [
        (["sweep", "--grid", "sigma_spce=1,2"], "sigma_space"),
        (["sweep", "--grid", "sigma_space"], "NAME=A,B,C"),
        (["sweep", "--grid", "sigma_space=1:2"], "FIRST:LAST:COUNT"),
        (["sweep", "--grid", "sigma_space/lumen=1,2"], "sigma_space/luma"),
        (["sweep", "--grid", "sigma_space/luma=1,2", "sigma_space=1,2"], "twice"),
        (["sweep", "--grid", "sigma_space/luma=-1,2"], "not negative"),
        (["sweep", "--damage", "smudge:3"], "damage step"),
        (["evaluate", "--damage", "mpeg4:10", "--quality", "10"], "video codec"),
        (["evaluate", "--loss", "pnsr"], "psnr"),
        (["evaluate", "--filter", "nowhere:Mine"], "cannot import"),
        (["sweep", "--step", "0"], "positive"),
        (["evaluate", "--metrics", "pnsr"], "psnr"),
        (["evaluate", "--filter", "bilateral", "--preset", "fast"], "learned"),
    ],
)
def test_a_mistake_gets_one_line(cli, flags, word):
    one_error_line(cli(*flags), word)
    assert not Path("runs").exists()
