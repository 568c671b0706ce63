"""``tune``, ``sweep`` and ``evaluate`` on floats, 16 bits, physical units, bands and volumes."""

import logging
import math
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from skimage.metrics import peak_signal_noise_ratio
from torch import nn

import torchdeblock as td
from torchdeblock.cli import main
from torchdeblock.core.errors import UsageError
from torchdeblock.experiments import sweep_report
from torchdeblock.reports.board import Board

HU = (-1000, 3000)
QUICK = {"steps": 4, "validations": 1, "batch": 2, "crop": 16, "ranges": False, "lr": 0.2}


@pytest.fixture(autouse=True)
def notes(monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdeblock"), "propagate", True)


def pair(*shape, sigma=0.01):
    """A gentle slope with a bright bar in [0, 1], and the same with noise."""
    clean = torch.linspace(0.3, 0.35, shape[-1]).expand(shape).clone()
    clean[..., 10:20, :] += 0.25
    return clean, clean + sigma * torch.randn(shape, generator=torch.Generator().manual_seed(0))


def in_units(x, ends=HU):
    return x.double() * (ends[1] - ends[0]) + ends[0]


def bilateral(sigma_range=5, **options):
    return td.Bilateral(sigma_space=1, sigma_range=sigma_range, radius=1, **options)


def psnr(result, clean, peak=1):
    images = (x.detach().double().numpy() for x in (clean, result))
    return peak_signal_noise_ratio(*images, data_range=peak)


def scores(result):
    return [row["psnr"] for row in result.rows]


def test_floats_are_scored_as_they_are():
    (clean, noisy), layer = pair(1, 32, 48, sigma=0.0008), bilateral(1)
    wanted = psnr(noisy, clean), psnr(layer(noisy), clean)
    assert wanted[1] > wanted[0] + 5 > 66
    assert scores(td.evaluate(layer, data=clean, damaged=noisy)) == pytest.approx(wanted, abs=0.01)
    swept = td.sweep(layer, grid={"sigma_range": [1]}, data=clean, damaged=noisy)
    assert swept.best[0]["psnr"] == pytest.approx(wanted[1], abs=0.01)
    assert td.tune(layer, data=clean, damaged=noisy, **QUICK).rows[0]["gain"] > 5


def test_16_bit_files_give_an_output_of_16_bits():
    clean, noisy = ((x * 65535).round().to(torch.uint16) for x in pair(1, 32, 48, sigma=1.5e-5))
    cv2.imwrite("clean.png", clean[0].numpy())
    cv2.imwrite("noisy.png", noisy[0].numpy())
    layer = bilateral(0.02)
    wanted = psnr(noisy, clean, 65535), psnr(layer(noisy), clean, 65535)
    assert abs(psnr(layer(noisy.float() / 65535), clean.float() / 65535) - wanted[1]) > 0.3
    found = scores(td.evaluate(layer, data="clean.png", damaged="noisy.png"))
    assert found == pytest.approx(wanted, abs=0.05)


@pytest.mark.parametrize("ends", [(-1000, 60000), (0, 1e-12), (1e6, 1e6 + 1)])
def test_units_change_only_what_is_shown(ends):
    clean, level = pair(1, 32, 64)[0], (ends[1] - ends[0]) / 255
    options = QUICK | {"ranges": True}
    unit = td.tune(bilateral(), data=clean, damage="noise:3", **options)
    noise = f"noise:{3 * level}"
    run = td.tune(
        bilateral(), data=in_units(clean, ends), damage=noise, value_range=ends, **options
    )
    assert scores(run) == pytest.approx(scores(unit), abs=0.01)
    for name in ("sigma_range/luma", "sigma_range/luma low"):
        assert run.rows[1][name] / level == pytest.approx(unit.rows[1][name], rel=0.02)
    assert run.rows[1]["sigma_space/luma"] == pytest.approx(unit.rows[1]["sigma_space/luma"], 0.01)
    assert "data units" in repr(run) and "gray levels" not in repr(run)


def test_a_sweep_takes_and_shows_the_datas_units_and_keeps_ranges_apart(monkeypatch):
    monkeypatch.setattr(sweep_report, "write_files", lambda *_: None)  # Its plots are slow.
    clean, noisy = map(in_units, pair(1, 32, 48))
    np.save("clean.npy", clean)
    np.save("noisy.npy", noisy)
    options = {"data": "clean.npy", "damaged": "noisy.npy", "logdir": "run"}
    options |= {
        "grid": {"sigma_range": [10, 200]},
        "set": ["sigma_range=5", "sigma_space=1", "radius=1"],
    }
    for ends in (HU, (-1000, 7000)):
        (best,) = td.sweep("bilateral", value_range=ends, **options).best
        peak = ends[1] - ends[0]
        layer = bilateral(200 * 255 / peak, value_range=ends)
        assert best["sigma_range"] == 200
        assert best["psnr"] == pytest.approx(psnr(layer(noisy), clean, peak), abs=0.01)


def test_a_range_that_does_not_fit_names_the_flag(caplog):
    clean = in_units(pair(1, 32, 48)[0])
    with pytest.raises(UsageError, match="--value-range"):
        td.evaluate(bilateral(), data=clean, damage="noise:3")
    with pytest.raises(UsageError, match="--value-range"):
        td.evaluate(bilateral(), data=clean, value_range=(3000, -1000))
    for data, ends in ((clean, (0, 255)), (clean.to(torch.uint16), None)):
        caplog.clear()
        td.evaluate(bilateral(), data=data, damage="noise:3", value_range=ends)
        assert caplog.text.count("--value-range") == 1
    td.evaluate(bilateral(value_range=HU), data=clean, damage="noise:3", value_range=(0, 2000))
    assert "rescaled for a filter whose range is (-1000, 3000)" in caplog.text


@pytest.mark.parametrize("grid", ["sigma_range=1e-11,2e-11,3e-11", "sigma_range=1e-11:3e-11:3"])
def test_a_grid_can_be_written_in_tiny_units(grid):
    clean, noisy = pair(1, 32, 48)
    options = {"data": clean * 1e-9, "damaged": noisy * 1e-9, "value_range": (0, 1e-9)}
    run = td.sweep(bilateral(), grid=grid, **options)
    assert run.best[0]["sigma_range"] == 3e-11 and "3e-11" in repr(run)
    assert run.best[0]["psnr"] == pytest.approx(psnr(bilateral(7.65)(noisy), clean), abs=0.01)


def test_bands_are_tuned_by_name_and_the_preset_takes_the_data():
    clean, noisy = map(in_units, pair(5, 32, 64))
    options = {"data": clean, "damaged": noisy, "value_range": HU}
    run = td.tune("bilateral", set="radius=1", **options, **QUICK)
    td.save_preset(run.filter, "mine.json")
    result = td.create("bilateral", "mine.json")(noisy)
    torch.testing.assert_close(result, run.filter(noisy), atol=0.01, rtol=0)
    assert psnr(result, clean, 4000) > psnr(noisy, clean, 4000) + 5
    assert scores(td.evaluate(run.filter, **options))[1] == pytest.approx(
        psnr(result, clean, 4000), abs=0.01
    )
    with pytest.raises(UsageError, match="1 or 3 channels"):
        td.evaluate("wiener", **options)


def test_a_module_for_colour_never_sees_gray():
    seen = set()

    class Colour(nn.Conv2d):
        def forward(self, x):
            seen.add(x.shape[1])
            return super().forward(x)

    options = {"data": pair(3, 32, 64)[0], "damage": "noise:3"}
    td.tune(Colour(3, 3, 1), **options, **QUICK)
    td.evaluate(Colour(3, 3, 1), **options)
    assert seen == {3}


def test_a_volume_has_one_psnr_and_other_filters_go_slice_by_slice():
    clean, noisy = pair(2, 6, 24, 24)
    noisy[:, :2] = clean[:, :2]  # A mean of the slices' PSNR would count these as 120 dB.
    deep, flat = bilateral(dims=3), bilateral()
    by_slice = flat(noisy.transpose(0, 1)).transpose(0, 1)
    wanted = [psnr(x, clean) for x in (noisy, deep(noisy), by_slice)]
    result = td.evaluate({"3-D": deep, "2-D": flat}, data=clean, damaged=noisy)
    assert scores(result) == pytest.approx(wanted, abs=0.01)
    swept = td.sweep(deep, grid={"sigma_range": [5]}, data=clean, damaged=noisy)
    assert swept.best[0]["psnr"] == pytest.approx(wanted[1], abs=0.01)


def test_ones_own_module_loss_and_damage_get_volumes():
    seen = set()

    def loss(output, reference):
        seen.add(("loss", *output.shape[1:3]))
        return (output - reference).square().mean()

    def damage(x):
        seen.add(("damage", *x.shape[1:3]))
        return x + 0.01 * torch.randn_like(x)

    options = {"data": pair(2, 6, 24, 64)[0], "damage": damage, "loss": loss}
    run = td.tune(nn.Conv3d(2, 2, 1), **options, **QUICK)
    td.evaluate(run.filter, **options)
    assert seen == {("loss", 2, 6), ("damage", 2, 6)}


@pytest.mark.parametrize("preset", ["handcrafted", "tuned"])
def test_a_chain_gets_explicit_values_too(preset):
    clean, noisy = map(in_units, pair(5, 32, 32))
    options = {"preset": preset, "value_range": HU, "logdir": "run"}
    run = td.tune("bilateral+diffusion", data=clean, damaged=noisy, **options, **QUICK)
    assert run.filter.takes_any_channels and run.rows[1]["gain"] > 3
    assert torch.allclose(td.create("bilateral+diffusion", "run")(noisy), run.filter(noisy))


@pytest.mark.parametrize("dims", [2, 3])
def test_a_stack_of_pages_is_tuned_on_under_any_damage(dims):
    tifffile.imwrite("clean.tif", (pair(16, 24, 24)[0] * 255).byte().numpy())
    data = {"data": "clean.tif", "volumes": dims == 2, "damage": ["noise:3", "jpeg:20"]}
    run = td.tune(bilateral(dims=dims), **data, balance=True, **QUICK)
    assert run.rows[2]["gain"] > run.rows[0]["gain"] > 3


def test_the_command_tunes_on_a_volume_and_shows_a_middle_slice(capsys, monkeypatch):
    shown = {}
    monkeypatch.setattr(
        Board, "picture", lambda _, run, name, image, *__: shown.update({name: image})
    )
    clean = np.full((2, 9, 48, 64), HU[0], np.int16)
    clean[0, 4] = HU[1]
    np.save("clean.npy", clean)
    words = "tune --data clean.npy --value-range -1000 3000 --damage noise:40 --steps 2"
    assert main([*words.split(), "--set", "dims=3", "radius=1", "--crop", "16", "--no-ranges"]) == 0
    (plain,) = (line for line in capsys.readouterr().out.splitlines() if "psnr, no filter" in line)
    assert float(plain.split("|")[3]) == pytest.approx(20 * math.log10(4000 / 40), abs=0.3)
    assert td.create("bilateral", Path("runs/bilateral")).value_range == HU
    assert shown["crops at noise:40"].float().median() > 240


def test_a_sweep_of_bands_leaves_out_the_presets_that_need_a_table(caplog):
    clean, noisy = pair(2, 32, 32)
    run = td.sweep("bilateral", grid={"sigma_range": [5]}, data=clean, damaged=noisy)
    assert run.best[0]["gain"] > 5 and "handcrafted takes only 1 or 3 channels" in caplog.text
