"""Tuning from damaged pictures alone, checked against the originals that it never sees."""

import json
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter
from support import ROOT, curves, libjpeg, load, one_error_line, photo, save_jpeg, to_image
from torch import nn

import torchdeblock as td
from torchdeblock.core.errors import UsageError
from torchdeblock.data.originals import sample_photo
from torchdeblock.forensics.noise import estimate_noise
from torchdeblock.tuning.sure import filtered_twice, probed

QUICK = {"steps": 1, "crop": 32, "batch": 2, "validations": 1, "ranges": False}


def camera():
    """Sky, a black coat and texture, in [0, 1]."""
    return load(sample_photo("camera"))[:, 32:288, 96:352] / 255


def noisy(clean, sigma, blur=0):
    noise = gaussian_filter(np.random.default_rng(0).standard_normal(clean.shape), blur)
    return (clean + torch.from_numpy(noise / noise.std()).float() * sigma / 255).clamp(0, 1)


def photons(clean):
    return torch.poisson(clean * 100, torch.Generator().manual_seed(0)) / 100


def as_bytes(pixels):
    return (pixels * 255).round().byte()


def masked(pixels):
    return F.pad(pixels[..., :160], (0, 96))


@pytest.mark.parametrize("sigma", [5, 30])
@pytest.mark.parametrize("gamma", [1, 3], ids=["ordinary", "dark and clipped"])
def test_the_level_of_white_noise(sigma, gamma):
    found = estimate_noise([masked(noisy(camera() ** gamma, sigma))])
    assert [found.noise.sigma(v) * 255 for v in (0, 1)] == pytest.approx([sigma] * 2, rel=0.05)
    assert found.unevenness < 1.1


def test_the_level_of_photon_noise():
    noise = estimate_noise([photons(camera())]).noise
    assert [noise.sigma(v) for v in (0.16, 0.81)] == pytest.approx([0.04, 0.09], rel=0.06)


@pytest.mark.parametrize(
    "case",
    [
        lambda x: (x, noisy(x, 15)),
        lambda x: (x**3, noisy(x**3, 30)),
        lambda x: (x, photons(x)),
        lambda x: (masked(x), masked(noisy(x, 15))),
        lambda x: (x.expand(3, -1, -1), noisy(x, 15).expand(3, -1, -1)),
    ],
    ids=["white", "clipped", "photons", "masked", "gray as RGB"],
)
def test_sure_follows_the_true_error(case):
    clean, damaged = case(camera())
    batch = probed(damaged, estimate_noise([damaged]).noise, np.random.default_rng(1))
    for width in (5, 30, 90):
        with torch.no_grad():
            outputs = filtered_twice(td.Bilateral(sigma_space=1.5, sigma_range=width), batch)
        true = F.mse_loss(outputs[0][0], clean)
        assert abs(batch.risk(*outputs) - true) < 0.06 * F.mse_loss(damaged, clean)


def test_both_passes_drop_out_the_same():
    damaged = noisy(camera(), 15)
    batch = probed(damaged, estimate_noise([damaged]).noise, np.random.default_rng(1))
    first, second = filtered_twice(nn.Dropout(), batch)
    assert (first - second).abs().max() < 0.1


def test_as_good_as_with_originals():
    clean, start = camera(), td.Bilateral(sigma_space=1, sigma_range=15, radius=2)
    damaged, flags = noisy(clean, 20), QUICK | {"steps": 40, "lr": 0.15, "crop": 48}
    runs = [td.tune(start, damaged=damaged, **flags, **more) for more in ({}, {"data": clean})]
    alone, known = (td.metrics.psnr(run.filter(damaged), clean).item() for run in runs)
    assert alone > max(known - 0.1, td.metrics.psnr(start(damaged), clean) + 3)
    assert runs[0].rows[1]["estimated"] and "estimated" not in runs[1].rows[1]


@pytest.mark.parametrize(
    ("damaged", "words"),
    [
        (lambda: noisy(camera(), 15, (0, 0.5, 0.5)), "correlated between pixels"),
        (lambda: noisy(camera(), 15, (0, 0, 0.5)), "correlated between pixels"),
        (lambda: photo(128, 128), "clean pictures"),
        (lambda: torch.full((1, 64, 64), 0.5), "nearly constant"),
    ],
    ids=["correlated", "along rows", "clean", "flat"],
)
def test_what_sure_cannot_judge_is_refused_unless_the_noise_is_given(damaged, words):
    with pytest.raises(UsageError, match=words):
        td.tune(damaged=damaged(), **QUICK)
    assert "could not be confirmed" in str(td.tune(damaged=damaged(), noise=15, **QUICK))


def test_doubts_stand_under_the_table():
    quiet, loud = noisy(camera(), 5), noisy(camera(), 15)
    assert "Take care" not in str(td.tune(damaged=loud, noise=15, **QUICK))
    assert "too strong" in str(td.tune(damaged=quiet, noise=15, **QUICK))
    assert "times the noise" in str(td.tune(damaged=[quiet, loud], **QUICK))


def test_volumes_of_16_bits_in_their_own_units():
    clean = camera()[None, :, :64, :64].expand(1, 8, -1, -1)
    flags = QUICK | {"value_range": (0, 4095)}
    start = td.Bilateral(sigma_space=1, sigma_range=10, radius=1, dims=3)
    white, smeared = (
        (noisy(clean, 10, (0, blur, 0, 0)) * 4095).round().to(torch.uint16) for blur in (0, 0.7)
    )
    row = td.tune(start, damaged=white, **flags).rows[1]
    assert row["noise"] == pytest.approx(10 * 4095 / 255, rel=0.05) and row["gain"] > 1
    with pytest.raises(UsageError, match="between slices"):
        td.tune(start, damaged=smeared, **flags)


def test_the_command_marks_every_score(cli):
    to_image(as_bytes(noisy(camera(), 15))).save("scan.png")
    status, out, err = cli("tune", "--damaged", "scan.png", "--steps", 2, "--crop", 32)
    assert status == 0 and "tuning by SURE" in err and "psnr, estimated" in out
    run = Path("runs/bilateral")
    assert (
        "SURE" in json.loads((run / "tuned.json").read_text())["record"]["validation estimated by"]
    )
    assert "estimated" in (run / "results.tex").read_text()
    tags = [tag for tag in curves(run / "tuned") if "psnr" in tag or "gain" in tag.lower()]
    assert tags and all("estimated" in tag for tag in tags)
    one_error_line(cli("tune", "--damaged", "scan.png", "--quality", 10), "no originals")
    one_error_line(cli("tune", "--damaged", "scan.png", "--loss", "ssim"), "squared error")
    one_error_line(cli("tune", "--damaged", "scan.png", "--noise", 0), "above 0")


def test_a_baseline_must_work_without_a_table():
    pictures = noisy(camera(), 15)
    with pytest.raises(UsageError, match="would change nothing"):
        td.tune(damaged=pictures, baseline="diffusion", **QUICK)
    gains = [
        td.tune(damaged=pictures, baseline=baseline, **QUICK).rows[0]["gain"]
        for baseline in (None, "bilateral:sigma_range=10", "wiener:quality=20")
    ]
    assert gains[0] > max(gains[1:]) + 0.2


def test_jpeg_pictures_bring_their_own_tables():
    Path("in").mkdir()
    for quality in (10, 40):
        save_jpeg(f"in/{quality}.jpg", photo(128, 128), quality)
    run = td.tune(damaged="in", **QUICK)
    assert [row["damage"] for row in run.rows[:2]] == ["q10", "q40"] and "halved" in str(run)
    assert "estimated" in run.figure().axes[0].get_title()
    decoded = td.tune(damaged=libjpeg(photo(128, 128), 20), **QUICK)
    assert decoded.rows[0]["damage"] == "q20"
    for number in range(3):
        to_image(as_bytes(noisy(camera(), 15))).save(f"in/{number}.png")
    with pytest.raises(UsageError, match="only 2 of the 5"):
        td.tune(damaged="in", **QUICK)


@pytest.mark.skipif(not find_spec("stardist"), reason="needs the picture that stardist installs")
def test_the_example_on_a_microscope_picture(monkeypatch):
    monkeypatch.setattr(sys, "argv", [""])
    names = runpy.run_path(str(ROOT / "examples" / "noisy_nuclei.py"))
    before, after = names["run"].rows
    assert after["gain"] > before["gain"] + 2 and Path("noisy_nuclei.png").exists()
    removed = names["noisy"] - names["filtered"]
    assert 0.8 * after["noise"] < removed.std() < 1.05 * after["noise"]
