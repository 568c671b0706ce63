"""``td.evaluate`` and ``td.sweep``."""

import copy
import hashlib
import inspect
import json
import logging
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from support import libjpeg, load, mean_psnr, photo, photo_folder, psnr, save_jpeg, table_rows
from torch import nn
from torch.utils.data import TensorDataset

import torchdeblock as td
from torchdeblock.codec.tables import mean_step, quality_tables

IMAGES = [photo(48, 48), photo(96, 96)[:, 48:, 48:]]
QUICK = {"data": IMAGES, "quality": 10, "metrics": "psnr"}


class Blend(nn.Module):
    def __init__(self, size=3):
        super().__init__()
        self.size, self.amount = size, nn.Parameter(torch.tensor(0.5))
        self.dropout = nn.Dropout(0.5)

    def forward(self, x):
        blurred = nn.functional.avg_pool2d(x, self.size, 1, self.size // 2, False, False)
        return self.dropout(x + self.amount * (blurred - x))


def score_of(module):
    outputs = [module.eval()(libjpeg(x, 10)[None] / 255)[0] for x in IMAGES]
    return np.mean(
        [psnr((y * 255).round().byte(), x) for y, x in zip(outputs, IMAGES, strict=True)]
    )


@pytest.fixture
def notes(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdeblock"), "propagate", True)
    return caplog


def test_every_form_of_data_gives_the_same_and_nothing_is_written():
    stack = torch.stack(IMAGES)
    expected = mean_psnr(td.create("h264"), IMAGES, td.JPEG(10))
    for data in (IMAGES, stack, stack / 255, TensorDataset(stack, torch.arange(2))):
        plain, row = td.evaluate("h264", preset="tuned", **QUICK | {"data": data}).rows
        assert (row["psnr"], row["gain"]) == pytest.approx((expected, expected - plain["psnr"]))
        (point,) = td.sweep("h264", preset="tuned", **QUICK | {"data": data}).rows
        assert (point["psnr"], point["quality"]) == (pytest.approx(expected), 10)
    assert not any(Path().iterdir())


def test_own_filters_are_scored_and_stay_as_they_are(monkeypatch):
    Path("mine_to_score.py").write_text(
        f"import torch\nfrom torch import nn\n{inspect.getsource(Blend)}"
    )
    module, state = Blend(5), torch.get_rng_state()
    filters = [module, Blend, "mine_to_score:Blend:size=5", td.LowPass(size=7), Blend(3)]
    rows = {row["filter"]: row["psnr"] for row in td.evaluate(filters, **QUICK).rows}
    assert module.training and torch.equal(torch.get_rng_state(), state)
    assert rows == pytest.approx(
        {
            "none": score_of(nn.Identity()),
            "Blend": score_of(Blend(5)),
            "Blend 2": score_of(Blend(3)),
            "mine_to_score:Blend:size=5": score_of(Blend(5)),
            "lowpass": mean_psnr(td.LowPass(size=7), IMAGES, td.JPEG(10)),
            "Blend 3": score_of(Blend(3)),
        }
    )
    assert td.evaluate({"mine": module}, **QUICK).rows[1]["filter"] == "mine"
    with pytest.raises(ValueError, match="a filter is a name"):
        td.evaluate([3], **QUICK)


def test_every_form_of_damage():
    def darker(x):
        return x * 0.8

    damage = ["jpeg:20 resize:1.5 jpeg:85", "noise:10", darker]
    rows = td.evaluate(nn.Identity(), data=IMAGES, damage=damage, metrics=["psnr", "l1"]).rows
    chain, noise, own = (row for row in rows if row["filter"] == "none")
    assert chain["bpp"] > 0 and noise["bpp"] is None and own["damage"] == "darker"
    assert noise["l1"] == pytest.approx(10 * (2 / np.pi) ** 0.5, rel=0.05)
    assert own["l1"] == pytest.approx(0.2 * torch.stack(IMAGES).float().mean().item(), rel=0.01)
    assert all(row["gain"] == 0 for row in rows)


def test_pairs_of_files_give_their_coded():
    for path in photo_folder("clean", count=2).iterdir():
        save_jpeg(f"scans/{path.stem}.jpg", load(path), 10)
    given = td.evaluate("bilateral", data="clean", damaged="scans").rows
    made = td.evaluate("bilateral", data="clean", quality=10).rows
    assert [row["psnr"] for row in given] == pytest.approx([row["psnr"] for row in made])


def test_a_loss_comes_first_and_decides():
    def brightness(output, reference):
        assert output.shape == reference.shape == (1, 3, 48, 48) and output.max() <= 1
        return (output - reference).abs().amax()

    found = td.sweep(Blend(), grid={"amount": np.linspace(0, 3, 4)}, loss=brightness, **QUICK)
    assert found.best[0]["loss"] == min(row["loss"] for row in found.rows) < found.rows[3]["loss"]
    plain, row = td.evaluate(Blend(), loss="ssimulacra2", **QUICK).rows
    scores = [td.metrics.ssimulacra2(libjpeg(x, 10), x).item() for x in IMAGES]
    assert plain["ssimulacra2"] == pytest.approx(np.mean(scores))
    assert row["gain"] == pytest.approx(row["ssimulacra2"] - plain["ssimulacra2"])


def test_a_plain_modules_parameters_and_arguments_are_swept():
    for given in (Blend(), Blend):
        rows = td.sweep(given, grid={"amount": [0, 0.5], "size": [3, 5]}, **QUICK).rows
        expected = [score_of(m) for m in (nn.Identity(), nn.Identity(), Blend(3), Blend(5))]
        assert [row["psnr"] for row in rows] == pytest.approx(expected)


def test_a_module_keeps_its_other_values_in_a_sweep():
    given = td.create("bilateral", quality=10)
    before = copy.deepcopy(given.state_dict())
    rows = td.sweep(given, grid={"sigma_space": [1, 3]}, **QUICK).rows
    wanted = [td.create("bilateral", sigma_space=value) for value in (1, 3)]
    assert [row["psnr"] for row in rows] == pytest.approx(
        [mean_psnr(layer, IMAGES, td.JPEG(10)) for layer in wanted]
    )
    torch.testing.assert_close(given.state_dict(), before)


def test_luma_and_chroma_are_swept_apart():
    grid = {"sigma_range/luma": [8, 30], "sigma_range/chroma": [8, 30]}
    rows = td.sweep("bilateral", grid=grid, **QUICK).rows
    both = td.sweep("bilateral", grid={"sigma_range": [8, 30]}, **QUICK).rows
    assert [rows[0]["psnr"], rows[3]["psnr"]] == pytest.approx([r["psnr"] for r in both], abs=1e-3)
    assert len({row["psnr"] for row in rows}) == 4
    gray = QUICK | {"data": photo(48, 48, colour=False)}
    assert "scores the same" in repr(td.sweep(grid={"sigma_range/chroma": [8, 30]}, **gray))


def test_one_parameter_gets_a_curve_with_the_given_preset_marked():
    mine = td.create("bilateral", "handcrafted")
    mine.sigma_range.move_to(17, mean_step(quality_tables(10))[0].item(), chroma=False)
    td.save_preset(mine, "mine.json")
    found = td.sweep(preset="mine.json", grid={"sigma_range": [30, 10, 20]}, **QUICK)
    (axes,) = found.figure().axes
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    expected = sorted([row["sigma_range"], row["gain"]] for row in found.rows)
    assert lines["q10"].tolist() == expected
    assert lines["tuned"][0, 0] == pytest.approx(17)
    assert lines["handcrafted"][0, 0] == pytest.approx(24.4, abs=0.01)
    assert axes.get_xlabel() == "sigma_range (gray levels)" and "(dB)" in axes.get_ylabel()


def test_no_grid_has_no_best():
    text = repr(td.sweep(**QUICK))
    assert "best" not in text and "No grid was given" in text and len(table_rows(text)) == 1


def test_a_notebook_shows_names_as_text_with_the_figure():
    result = td.evaluate({"<b>$x^$": Blend()}, **QUICK)
    page = result._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page and "data:image/png;base64,iVBOR" in page
    assert table_rows(repr(result))[1]["psnr"] == f"{result.rows[1]['psnr']:.3f}"


@pytest.mark.parametrize("call", [td.evaluate, td.sweep])
def test_what_is_ignored_or_doubtful_gets_a_note(call, notes):
    data = libjpeg(photo(160, 160), 60)
    call(Blend(), data=data, damage="noise:5", preset="tuned", subsampling="444", qp=3)
    assert all(f"--{name} applies only" in notes.text for name in ("preset", "subsampling", "qp"))
    assert "saved as JPEG: image 0 (quality 60)" in notes.text


def test_clips_are_swept_and_take_any_module():
    pytest.importorskip("av")
    clip = {"data": photo_folder("in", count=1) / "0.png", "damage": "mpeg4:20", "metrics": "psnr"}
    plain, same, h264 = td.evaluate([nn.Identity(), "h264"], preset="handcrafted", **clip).rows
    assert same["psnr"] == plain["psnr"] != h264["psnr"] and same["qp"] == 20
    assert td.sweep("h264", **clip).rows[0]["psnr"] == pytest.approx(h264["psnr"])


@pytest.mark.parametrize(
    ("version", "damage", "condition"),
    [
        (1, {}, "Condition(axis='quality', value=10.0)"),
        (2, {"quality": None, "damage": "noise:9 jpeg:20"}, "('noise:9 jpeg:20', '', 0, None)"),
    ],
)
def test_a_point_under_the_name_that_a_release_gave_it_is_used(version, damage, condition):
    path = photo_folder("in", count=1) / "0.png"
    digest = hashlib.sha256(safetensors.torch.save(td.Bilateral().state_dict()))
    digest.update(repr(("0.1.0", "bilateral", {}, "420")).encode())
    status = path.stat()
    digest.update(repr((str(path.resolve()), (status.st_size, status.st_mtime_ns))).encode())
    key = f"('{digest.hexdigest()}', [('sigma_range', 20)], {condition})"
    point = Path("log/points", hashlib.sha256(key.encode()).hexdigest()[:20] + ".json")
    point.parent.mkdir(parents=True)
    point.write_text(json.dumps({"version": version, "scores": {"psnr": 99.0}}))
    found = td.sweep(grid={"sigma_range": [20]}, logdir="log", **QUICK | {"data": "in"} | damage)
    assert found.rows[0]["psnr"] == 99
