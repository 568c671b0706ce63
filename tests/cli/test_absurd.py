"""Values that nobody means get one line, and never a traceback or a ruined picture."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from support import CLASSICAL, load, one_error_line, photo, photo_folder, psnr, save_jpeg

import torchdeblock as td
from torchdeblock.io.preset_file import read_preset, shipped_presets, write_preset
from torchdeblock.presets.trial import check_makes_pictures


def shipped(name):
    return json.loads(shipped_presets(name)["tuned"].read_text())


def restore(cli, preset="mine.json"):
    return cli("restore", save_jpeg("in.jpg", photo()), "-o", "out.png", "--preset", preset)


@pytest.mark.parametrize(
    "flags",
    [
        "tune --crop 100000",
        "tune --patch 100000",
        "tune --batch 1000000000",
        "tune --lr 1e300",
        "tune --smoothing 1e300",
        "tune --bpp 1e300 --filter jpeg",
        "evaluate --step 1e300",
        "compress --bpp 1e300 in.png -o out.jpg",
        f"tune --steps {10**400}",
        f"tune --seed {2**64}",
        f"evaluate --seed {10**30}",
        f"sweep --seed {10**30}",
    ],
    ids=lambda flags: flags[:30],
)
def test_a_flag_is_named(cli, flags):
    one_error_line(cli(*flags.split()), flags.split()[1])
    assert not Path("runs").exists()


@pytest.mark.parametrize("name", ["bilateral", "diffusion"])
def test_the_largest_values_that_are_allowed_end_well(cli, name):
    flags = f"--lr 1e6 --smoothing 1e6 --seed {2**64 - 1} --steps 2 --crop 32 --quality 10"
    assert (
        cli("tune", "--filter", name, "--data", photo_folder("in"), *flags.split(), "--no-ranges")[
            0
        ]
        == 0
    )
    assert restore(cli, f"runs/{name}")[0] == 0


def test_running_out_of_memory(cli, monkeypatch):
    monkeypatch.setattr("torchdeblock.tuning.api.make_task", lambda _: torch.empty(2**58))
    one_error_line(cli("tune"), "out of memory", "--batch", status=1)


def with_luma(name, key, value):
    document = shipped(name)
    luma = document["parameters"][key]["luma"]
    document["parameters"][key]["luma"] = np.full(np.shape(luma), value).tolist()
    Path("mine.json").write_text(json.dumps(document))
    return "mine.json"


@pytest.mark.parametrize("name", CLASSICAL)
@torch.no_grad()
def test_a_huge_setting_is_named_or_gives_a_picture(name):
    coded = td.JPEG(20).encode(photo(48, 48) / 255)
    for key, setting in td.create(name).settings():
        with pytest.raises(ValueError, match=f"mine.json: .*{key}.luma"):
            td.create(name, with_luma(name, key, 10**400))
        for value in (1e300, *((-1e4, 1e30) if setting.signed else ())):
            model = td.create(name, with_luma(name, key, value))
            try:
                check_makes_pictures(model, "mine.json")
            except ValueError as error:
                assert f"correct {key}," in str(error)
            else:
                assert psnr(model(coded), coded.decode()) > 15, (key, value)


@pytest.mark.parametrize(
    ("name", "key", "value"), [("bilateral", "sigma_range", 1e300), ("wiener", "floor", -5000)]
)
def test_a_huge_value_that_only_turns_a_limit_off_is_taken(cli, name, key, value):
    assert restore(cli, with_luma(name, key, value))[0] == 0
    assert psnr(load("out.png"), load("in.jpg")) > 25


def test_a_preset_for_one_size_of_picture_is_taken(cli):
    td.save_preset(td.Fuzzy(qp=[[4, 20, 9]]), "mine.json")
    source = save_jpeg("in.jpg", photo(16, 48))
    assert cli("restore", source, "-o", "out.png", "--preset", "mine.json")[0] == 0


def test_both_ends_of_a_budget_are_kept():
    x = photo(16, 16)
    assert td.compress(x, max_bytes=10**400).data == td.compress(x, max_bytes=10**6).data
    with pytest.raises(ValueError, match="bytes"):
        td.compress(x, score=50, bpp=1e-6, indices="rounded")


@pytest.mark.parametrize(
    "options", [{"fade": 10**400}, {"radius": {"$tuple": 3}}, {"strength": "a"}, {"tables": {}}]
)
def test_an_option_of_the_wrong_kind_names_the_file(cli, options):
    Path("mine.json").write_text(json.dumps(shipped("bilateral") | {"options": options}))
    one_error_line(restore(cli), "mine.json")


@pytest.mark.parametrize("name", ["learned", "lowpass"])
def test_values_that_ruin_a_picture_only_together_write_no_file(cli, name):
    td.save_preset(td.create(name), "mine.json")
    preset = read_preset(Path("mine.json"))
    for described in preset.parameters.values():
        described["luma"] = np.full(np.shape(described["luma"]), 50.0).tolist()
    weights = {key: 1e20 * weight for key, weight in preset.weights.items()}
    write_preset(replace(preset, weights=weights), Path("mine.json"))
    one_error_line(restore(cli), "mine.json", "destroy")
    assert not Path("out.png").exists()


@pytest.mark.parametrize("name", td.list_filters())
def test_shipped_and_handcrafted_values_pass_the_trial(name):
    for preset in ("handcrafted", *shipped_presets(name)):
        check_makes_pictures(td.create(name, preset), preset)


@pytest.mark.parametrize("line", ["thanks for voting!", "7"])
def test_a_stray_line_among_votes_is_named(cli, line):
    Path("votes.csv").write_text(f"version,voter,image,left,right,choice\n1,a,x,p,q,left\n{line}\n")
    result = cli("study", "score", "votes.csv")
    one_error_line(result, "line 3", "delete")
    assert "upgrade" not in result[2]
