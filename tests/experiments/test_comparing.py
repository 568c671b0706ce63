"""Intervals, baselines, and the metrics and filters that users bring."""

import json
import logging
import math
import time
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import pytest
import scipy.stats
import torch
import torchvision
from support import (
    curves,
    events,
    libjpeg,
    load,
    one_error_line,
    photo,
    psnr,
    table_rows,
    to_image,
)
from torch import nn
from torchmetrics import image as torchmetrics

import torchdeblock as td

IMAGES = [
    photo(96, 96)[:, top : top + 32, left : left + 32] for top in (0, 64) for left in (0, 32, 64)
]
QUICK = {"data": IMAGES, "quality": 10, "metrics": "psnr"}
FIT = {"data": IMAGES, "quality": 10, "crop": 16, "batch": 2, "validations": 1, "ranges": False}
LOWPASS, H264 = td.LowPass(), td.create("h264")


class Scale(nn.Module):
    def __init__(self, factor=0.7):
        super().__init__()
        self.factor = nn.Parameter(torch.tensor(factor))

    def forward(self, x):
        return self.factor * x


class Holed(td.Filter):
    def filter_plane(self, plane):
        pixels = plane.pixels.clone()
        pixels[..., 0, 0] = math.nan if pixels.shape[-1] == 48 else 0
        return pixels


@pytest.fixture
def notes(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdeblock"), "propagate", True)
    return caplog


@pytest.fixture
def folder():
    Path("in").mkdir()
    for number, pixels in enumerate(IMAGES):
        to_image(pixels).save(f"in/{number}.png")
    return QUICK | {"data": "in"}


def scores_of(layer):
    return [psnr(layer(td.JPEG(10).encode(x)) if layer else libjpeg(x, 10), x) for x in IMAGES]


def check_gain(row, layer, baseline):
    own, base = np.array(scores_of(layer)), np.array(scores_of(baseline))
    expected = [np.mean(own - base), *scipy.stats.ttest_rel(own, base).confidence_interval()]
    assert [row["gain"], row["gain_low"], row["gain_high"]] == pytest.approx(expected, abs=1e-4)
    assert row["wins"] == (own > base + 1e-6).sum()


def test_gains_have_intervals_and_wins_over_any_baseline():
    filters = {"a": LOWPASS, "b": H264}
    check_gain(td.evaluate(filters, **QUICK).rows[1], LOWPASS, None)
    result = td.evaluate(filters, baseline="b", **QUICK)
    plain, a, b = result.rows
    check_gain(a, LOWPASS, H264)
    check_gain(plain, None, H264)
    assert b["gain"] == 0 and "Gains are over b." in repr(result)
    assert table_rows(repr(result))[1]["wins"] == f"{a['wins']}/6"
    bars = [bar.get_segments()[0][:, 1] for bar in result.figure().axes[0].collections]
    assert bars[0] == pytest.approx([a["gain_low"], a["gain_high"]])
    check_gain(td.evaluate(LOWPASS, baseline="h264", **QUICK).rows[1], LOWPASS, H264)
    check_gain(td.sweep(LOWPASS, baseline="h264", **QUICK).rows[0], LOWPASS, H264)
    tuned = td.evaluate("h264", baseline="handcrafted", **QUICK).rows[2]
    check_gain(tuned, H264, td.create("h264", "handcrafted"))


def test_four_qualities_give_the_rate_saving():
    bjontegaard = pytest.importorskip("bjontegaard")
    flags = QUICK | {"quality": [10, 20, 30, 50]}
    rows = td.evaluate(H264, **flags).rows
    plain, own = ([[row[key] for row in rows[n::2]] for key in ("bpp", "psnr")] for n in (0, 1))
    expected = -bjontegaard.bd_rate(*plain, *own, "pchip")
    assert rows[1]["rate_saving"] == pytest.approx(expected)
    assert f"{expected:+.1f}%" in repr(td.sweep(H264, **flags))
    assert "rate_saving" not in td.evaluate(H264, **flags | {"quality": [10, 20, 30]}).rows[1]


def test_own_metrics_have_their_names_and_directions(notes):
    def distance(output, reference):
        return np.abs(output.numpy() - reference.numpy()).mean()

    theirs = torchmetrics.PeakSignalNoiseRatio(data_range=1)
    metrics = [theirs, distance, td.metrics.l1, "psnr"]
    plain, row = td.evaluate(Scale(), **QUICK | {"metrics": metrics}).rows
    assert row["PeakSignalNoiseRatio"] == pytest.approx(row["psnr"]) and theirs.total == 0
    assert row["gain"] == pytest.approx(row["psnr"] - plain["psnr"]) and row["gain"] < 0
    assert 255 * row["distance"] == pytest.approx(row["l1"])
    assert notes.text.count("lower is taken as better") == 1 and "in distance" in notes.text
    for metric in (distance, "ssim", partial(td.metrics.psnr_b, block=4)):
        found = td.sweep(Scale(), grid={"factor": [0.5, 1]}, **QUICK | {"metrics": {"m": metric}})
        assert found.best[0]["factor"] == 1 and found.rows[0]["gain"] < 0 < found.rows[0]["m"]


def test_lpips_gets_the_range_and_the_channels_that_it_wants(monkeypatch):
    untrained = torchvision.models.squeezenet1_1().features
    monkeypatch.setattr(
        "torchmetrics.functional.image.lpips._get_tv_model_features", lambda *_, **__: untrained
    )
    lpips = torchmetrics.LearnedPerceptualImagePatchSimilarity("squeeze")
    gray = photo(48, 48, colour=False)
    plain, _ = td.evaluate(H264, data=gray, quality=10, metrics={"lpips": lpips}).rows
    pair = (x.expand(1, 3, -1, -1) / 127.5 - 1 for x in (libjpeg(gray, 10), gray))
    assert plain["lpips"] == pytest.approx(lpips(*pair).item(), rel=1e-3)


@pytest.mark.filterwarnings("ignore::UserWarning:torchvision")
def test_the_lpips_package_gets_them_too(notes):
    lpips = pytest.importorskip("lpips")
    metric = lpips.LPIPS(pretrained=False, net="squeeze", lpips=False, pnet_rand=True)
    gray = photo(48, 48, colour=False)
    plain, row = td.evaluate(H264, data=gray, quality=10, metrics=metric).rows
    pair = (x.expand(1, 3, -1, -1) / 127.5 - 1 for x in (libjpeg(gray, 10), gray))
    assert plain["LPIPS"] == pytest.approx(metric(*pair).item(), rel=1e-3)
    assert row["gain"] == pytest.approx(plain["LPIPS"] - row["LPIPS"])
    assert "lower is taken" not in notes.text


def test_a_metric_with_the_name_of_one_of_ours_does_not_push_it_out():
    def ssim(output, reference):
        return 7.0

    row = td.evaluate(H264, **QUICK | {"metrics": [ssim, "ssim"]}).rows[0]
    assert row["ssim"] == 7 and 0 < row["ssim 2"] < 1


def test_a_loss_for_a_whole_batch_validates_as_a_whole():
    sizes = []

    def largest_error(output, reference):
        sizes.append(len(output))
        return (output - reference).abs().amax()

    result = td.tune(Scale(), loss=largest_error, steps=2, **FIT)
    validation = result._outcome.tuned
    each = validation.each["q10"]["loss"]
    assert result.filter.factor > 0.7 and len(IMAGES) in sizes
    assert validation.loss == pytest.approx(max(each)) and len(set(each)) > 1


@pytest.mark.parametrize(
    "loss", [td.metrics.ssim, td.metrics.mse, torchmetrics.PeakSignalNoiseRatio(data_range=1)]
)
def test_a_metric_as_the_loss_is_followed_its_own_way(loss):
    result = td.tune(Scale(), loss=loss, steps=4, **FIT)
    tuned = result.rows[1]
    assert result.filter.factor > 0.7 and tuned["lead_low"] < tuned["lead"] < tuned["lead_high"]
    found = td.sweep(Scale(), grid={"factor": [0.5, 1]}, loss=loss, **QUICK)
    assert found.best[0]["factor"] == 1


def test_tune_says_whether_it_is_chance():
    result = td.tune(Scale(), steps=4, **FIT)
    assert "on 6 validation images, tuned beats handcrafted beyond chance at q10." in repr(result)
    before, after = result.rows
    assert (
        after["lead"] == pytest.approx(after["psnr"] - before["psnr"]) and after["lead_wins"] == 6
    )
    assert "tuned cannot be told from handcrafted" in repr(td.tune(Scale(), steps=0, **FIT))
    few = td.tune(Scale(), steps=4, **FIT | {"data": IMAGES[:3]})
    assert "3 images are too few to tell" in repr(few) and "beyond chance" not in repr(few)


def test_tuned_tables_get_a_rate_saving_over_the_handcrafted_ones():
    result = td.tune("jpeg", bpp=[2, 3, 4, 5], data=photo(64, 64), steps=0, crop=32, batch=2)
    assert result.rows[-1]["rate_saving"] == pytest.approx(0) and "rate saving" in result.latex()


class Fragile(Scale):
    def forward(self, x):
        return super().forward(x) * (math.nan if self.factor < 0.71 and x.mean() == 0 else 1)


@pytest.mark.parametrize("seed", [0, 1])
def test_tune_names_the_file_with_a_nan_and_the_worst_one(folder, seed):
    to_image(photo(48, 48)).save("in/other-size.png")
    to_image(torch.full_like(IMAGES[0], 255)).save("in/white.png")
    flags = FIT | {"data": "in", "seed": seed, "balance": False}
    assert f"least over no filter on {Path('in/white.png')} at q10" in repr(
        td.tune(Scale(), steps=0, **flags)
    )
    to_image(torch.zeros(3, 40, 32, dtype=torch.uint8)).save("in/black.png")
    result = td.tune(Fragile(), steps=0, **flags)
    assert math.isnan(result.rows[1]["psnr"]) and result.failures == 1
    assert f"for tuned on {Path('in/black.png')} at q10," in repr(result)
    mended = td.tune(Fragile(), steps=2, **flags)
    assert math.isfinite(mended.rows[1]["psnr"]) and "for tuned" not in repr(mended)


@pytest.mark.parametrize("chroma", [False, True])
def test_a_nan_in_a_clip_is_reported(chroma, notes):
    class Spotted(td.Filter):
        def __init__(self):
            super().__init__()
            self.offset = nn.Parameter(torch.zeros(()))

        def filter_plane(self, plane):
            pixels = plane.pixels + self.offset
            pixels[..., 0, 0] = math.nan if plane.chroma == chroma else 0
            return pixels

    pytest.importorskip("av")
    to_image(photo(96, 96)).save("scene.png")
    flags = {"data": "scene.png", "damage": "mpeg4:10"}
    result = td.evaluate(Spotted(), metrics="psnr", **flags)
    assert math.isnan(result.rows[1]["psnr"]) and result.failures == 1 and "scene.png" in notes.text
    assert "for tuned on scene.png" in repr(td.tune(Spotted(), steps=0, ranges=False, **flags))


def test_a_folder_does_not_take_the_place_of_a_chain(folder):
    Path("lowpass+h264").mkdir()
    row = td.evaluate("lowpass+h264", preset="tuned", **folder).rows[1]
    assert row["preset"] == "tuned"


def test_tune_takes_a_baseline():
    plain = td.tune("h264", preset="tuned", steps=0, **FIT).rows
    result = td.tune("h264", preset="tuned", baseline="h264", steps=0, **FIT)
    assert [row["gain"] for row in result.rows] == pytest.approx([-plain[1]["lead"], 0])
    assert "gain over h264 tuned" in repr(result)
    result = td.tune(Scale(), baseline="lowpass:size=5 handcrafted", steps=0, **FIT)
    assert "gain over lowpass:size=5 handcrafted" in repr(result)


def test_functions_and_folders_stand_in_the_table(folder):
    def opencv(x):
        return cv2.medianBlur((x[0] * 255).round().byte().permute(1, 2, 0).numpy().copy(), 3)

    def in_place(x):
        return x.zero_()

    Path("h264").mkdir()
    for number, pixels in enumerate(IMAGES):
        found = opencv(libjpeg(pixels, 10)[None] / 255)
        cv2.imwrite(f"h264/{number}.bmp", found[..., ::-1])
    _, dark, function, files = td.evaluate([in_place, opencv, Path("h264")], **folder).rows
    expected = np.mean([psnr(load(f"h264/{n}.bmp"), x) for n, x in enumerate(IMAGES)])
    assert function["psnr"] == files["psnr"] == pytest.approx(expected) and dark["gain"] < -5
    assert (function["filter"], files["filter"], files["ms_per_megapixel"]) == (
        "opencv",
        "h264",
        None,
    )
    rows = td.evaluate([Path("h264"), opencv], baseline="./h264", **folder).rows
    assert [row["gain"] for row in rows] == pytest.approx([-files["gain"], 0, 0])
    with pytest.raises(ValueError, match="no subfolder 'q10'"):
        td.evaluate("./h264", **folder | {"quality": [10, 30]})
    Path("h264/3.bmp").unlink()
    with pytest.raises(ValueError, match=r"no output for in.3\.png"):
        td.evaluate("./h264", **folder)
    for wrong, words in ((lambda x: x * 255, "values up to"), (lambda x: x[..., 1:], "its input")):
        with pytest.raises(ValueError, match=words):
            td.evaluate(wrong, **folder)


def test_the_command_line_takes_own_metrics_and_functions(cli, folder):
    Path("own_scores.py").write_text(
        "def bright(x, reference): return x.mean()\nbright.higher_is_better = True\n"
        "def half(x): return x / 2\n"
    )
    flags = ("--data", "in", "--quality", 10, "--metrics", "own_scores:bright")
    status, out, _ = cli("evaluate", "--filter", "own_scores:half", *flags)
    plain, half = table_rows(out)
    assert status == 0 and half["filter"] == "half" and half["wins"] == "0/6"
    assert float(half["bright gain"]) == pytest.approx(-float(plain["bright"]) / 2, rel=0.01)
    both = ("--filter", "own_scores:half", "h264", "--baseline", "own_scores:half")
    assert "Gains are over half." in cli("evaluate", *both, *flags)[1]
    one_error_line(cli("evaluate", "--filter", "h264", "--baseline", "weiner"), "'wiener'")
    one_error_line(cli("evaluate", "--metrics", "own_scores:brihgt"), "'bright'")
    one_error_line(cli("evaluate", "--filter", "h264", "pocs", "--baseline", "tuned"), "any of")


@pytest.mark.parametrize("call", [td.evaluate, td.sweep])
@pytest.mark.parametrize("damage", ["jpeg:10", "noise:5"])
def test_a_nan_is_reported_with_its_file(call, damage, folder, notes):
    class Plain(nn.Module):
        def forward(self, x):
            return x * math.nan if x.shape[-1] == 48 else x

    to_image(photo(48, 48)).save("in/wide.png")
    for model in (Holed(quality=10), Plain()):
        notes.clear()
        result = call(model, data="in", damage=damage, metrics="psnr")
        assert math.isnan(result.rows[-1]["psnr"]) and result.failures == 1
        assert "wide.png" in notes.text and "0.png" not in notes.text and "NaN" in repr(result)


def test_the_first_call_is_not_timed():
    pauses = [0.3]

    def slow_at_first(x):
        time.sleep(pauses.pop() if pauses else 0)
        return x

    row = td.evaluate(slow_at_first, **QUICK | {"data": IMAGES[0]}).rows[1]
    assert not pauses and row["ms_per_megapixel"] * 32 * 32 / 1e6 < 300


def test_stored_points_give_the_same_intervals_and_older_ones_their_means(folder, monkeypatch):
    monkeypatch.setattr("torchdeblock.experiments.sweep_report.write_files", lambda *_: None)
    sweep = partial(td.sweep, grid={"sigma_range": [20]}, logdir="log", **folder)
    (first,) = sweep().rows
    monkeypatch.delattr("torchdeblock.experiments.sweep.Sweep._measure")
    assert sweep().rows == [first]
    (path,) = Path("log/points").iterdir()
    point = json.loads(path.read_text())
    del point["images"]
    path.write_text(json.dumps(point | {"version": 2}))
    (older,) = (result := sweep()).rows
    assert older["gain"] == pytest.approx(first["gain"]) and math.isnan(older["gain_low"])
    assert "hold only means" in repr(result)


def test_a_network_is_swept_from_its_shipped_weights():
    result = td.sweep("blind", grid={"strength": [1.0]}, **QUICK)
    check_gain(result.rows[0], td.create("blind"), None)
    assert "handcrafted" not in result.latex()


def test_no_two_runs_of_a_card_have_one_colour_and_each_shows_its_worst_image():
    filters = {f"f{n}": Scale(1 - n / 20) for n in reversed(range(8))}
    td.evaluate(filters, logdir="log", **QUICK)
    runs = sorted(Path("log/tensorboard").iterdir(), key=lambda r: events(r).FirstEventTimestamp())
    assert [run.name for run in runs] == ["no filter", *sorted(filters)]
    cards = [(tag, place % 7) for place, run in enumerate(runs) for tag in curves(run)]
    cards = [card for card in cards if not card[0].startswith("(final)")]
    assert len(cards) == len(set(cards)) and len({tag for tag, _ in cards if tag[0] == "1"}) == 2
    assert "1 at q10/Gain with 95% intervals" in events(runs[0]).Tags()["images"]
    assert all("2 pictures/worst image" in events(run).Tags()["images"] for run in runs[1:])
