"""``td.tune``, with people's own filters, losses and damage."""

import itertools
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from support import load, one_error_line, photo, photo_folder, psnr, to_image
from torch import nn

import torchdeblock as td

QUICK = {"crop": 32, "batch": 2, "validations": 1, "ranges": False}
PHOTOS = [photo(64, 96), photo(96, 64, colour=False)]
OWN_MODULE = """
import torch
import torch.nn.functional as F

class Blend(torch.nn.Module):
    def __init__(self, side=3):
        super().__init__()
        self.side, self.share = side, torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, x):
        smooth = F.avg_pool2d(x, self.side, 1, self.side // 2, count_include_pad=False)
        return x.lerp(smooth, self.share)
"""


class Limited(td.Filter):
    def __init__(self, side):
        super().__init__()
        self.side, self.limit = side, td.Setting(0.1, per_step=0.01)

    def filter_plane(self, plane):
        smooth = F.avg_pool2d(plane.pixels, self.side, 1, self.side // 2, count_include_pad=False)
        return plane.pixels + (smooth - plane.pixels).clamp(-self.limit(plane), self.limit(plane))


def test_python_gives_what_the_command_does_and_writes_nothing(cli):
    folder, state = photo_folder("in"), torch.get_rng_state()
    with torch.no_grad():
        run = td.tune("bilateral", data=folder, quality=10, steps=3, **QUICK)
    assert list(Path().iterdir()) == [folder] and torch.equal(state, torch.get_rng_state())
    flags = "--quality 10 --steps 3 --crop 32 --batch 2 --validations 1 --no-ranges"
    assert str(run) in cli("tune", "--data", folder, *flags.split())[1]
    assert td.create("bilateral", "runs/bilateral").describe(10) == pytest.approx(
        run.filter.describe(10), rel=1e-5
    )


def test_noise_is_tuned_as_well_as_by_a_grid_search():
    clean = [photo(96, 96, colour=False), photo(200, 200, colour=False)[:, -96:, -96:]]
    start = td.Bilateral(sigma_space=2, sigma_range=20)
    tuned = td.tune(start, data=clean, damage="noise:15", steps=80, crop=64, ranges=False).filter
    assert start.describe()["sigma_range/luma"] == 20
    reference = torch.stack(clean) / 255
    noisy = (reference + 15 / 255 * torch.randn_like(reference)).clamp(0, 1)
    grid = itertools.product((1.0, 1.25, 1.5, 2.0), (25, 30, 35, 40, 50))
    searched = (td.Bilateral(sigma_space=a, sigma_range=b) for a, b in grid)
    assert psnr(tuned(noisy), reference) > max(psnr(f(noisy), reference) for f in searched) - 0.03


def test_an_own_filter_is_tuned_saved_and_loaded():
    run = td.tune(Limited(5), data=PHOTOS, quality=10, steps=10, logdir="log", **QUICK)
    assert run.filter.describe(10)["limit/luma"] > Limited(5).describe(10)["limit/luma"]
    loaded, coded = td.create(Limited, "log"), td.JPEG(10).encode(photo() / 255)
    assert loaded.side == 5
    torch.testing.assert_close(loaded(coded), run.filter(coded))


def test_a_plain_module_is_tuned_from_the_command_line(cli):
    Path("my_blend.py").write_text(OWN_MODULE)
    flags = "--filter my_blend:Blend --damage noise:25 --steps 12 --crop 32 --logdir log"
    status, out, _ = cli("tune", "--data", photo_folder("in"), *flags.split())
    assert status == 0 and "share" in out
    assert td.create("my_blend:Blend", "log").share > 0.1


def test_a_network_for_colour_takes_gray_images_too():
    network = nn.Sequential(nn.Conv2d(3, 4, 2, 2), nn.ConvTranspose2d(4, 3, 2, 2))
    run = td.tune(network, data=[photo(45, 77), PHOTOS[1]], damage="webp:30", steps=4, **QUICK)
    assert not torch.equal(run.filter[0].weight, network[0].weight)


def test_a_callable_loss_is_followed():
    def tuned(loss):
        run = td.tune("bilateral", data=PHOTOS, quality=10, steps=8, loss=loss, **QUICK)
        return run.filter.describe(10)

    assert tuned(F.l1_loss) == pytest.approx(tuned("l1"), rel=0.01)
    assert tuned(lambda x, _: x.diff().square().mean())["sigma_range/luma"] > 25
    with pytest.raises(ValueError, match="has a gradient"):
        tuned(lambda x, y: 1.0)


def test_a_perceptual_loss_shows_its_score():
    run = td.tune("bilateral", data=PHOTOS, quality=10, steps=1, loss="ssimulacra2", **QUICK)
    assert "ssimulacra2, no filter" in str(run) and "ssimulacra2" in run.rows[0]


def test_pairs_teach_what_no_description_could(cli):
    Path("scans").mkdir()
    for path in photo_folder("clean").iterdir():
        to_image(load(path) // 2).save(Path("scans", path.name))

    class Gain(nn.Module):
        def __init__(self):
            super().__init__()
            self.gain = nn.Parameter(torch.tensor(1.0))

        def forward(self, x):
            return self.gain * x

    run = td.tune(Gain(), data="clean", damaged="scans", loss="mse", steps=100, lr=0.1, **QUICK)
    assert run.filter.gain.item() == pytest.approx(2, abs=0.05)
    Path("scans/1.png").unlink()
    one_error_line(cli("tune", "--data", "clean", "--damaged", "scans"), "1.png", "partner")


def test_a_filter_that_needs_a_table_works_after_damage_that_has_none():
    run = td.tune("wiener", data=PHOTOS, damage="noise:10", steps=1, logdir="log", **QUICK)
    noisy = (photo() / 255 + 0.04 * torch.randn(3, 96, 112)).clamp(0, 1)
    assert not torch.equal(run.filter(noisy), noisy)
    torch.testing.assert_close(
        td.create("wiener", "log")(noisy), run.filter(noisy), atol=1e-4, rtol=0
    )


def test_runs_are_checked_and_noted_before_the_work(cli, monkeypatch):
    flags = ("tune", "--data", photo_folder("in"), "--steps", 0, "--no-ranges", "--quality", 10)
    Path("file").touch()
    assert "file/log" in (refused := cli(*flags, "--logdir", "file/log"))[2] and refused[0]
    monkeypatch.setenv("RANK", "3")
    monkeypatch.setenv("WORLD_SIZE", "8")
    status, out, err = cli(*flags, "--qp", 5, "--bpp", 1)
    assert status == 0 and "psnr" in out
    assert "--qp applies only to --codec" in err and "--bpp applies only" in err
