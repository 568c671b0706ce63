"""One class gives a command's flags, config keys, keywords and notes."""

import inspect
import logging
from pathlib import Path
from typing import Annotated

import pytest
import torch
from support import photo

import torchdeblock as td
from torchdeblock.cli.flags import parse_flags
from torchdeblock.compressing.config import CompressOptions
from torchdeblock.data.conditions import damages_of
from torchdeblock.experiments.config import EvaluateConfig, SweepConfig
from torchdeblock.jobs.keywords import from_keywords
from torchdeblock.jobs.options import FRACTION, Options
from torchdeblock.jobs.run_options import CLIPS
from torchdeblock.restoring.config import RestoreOptions
from torchdeblock.tuning.config import TuneConfig

RUNS = [TuneConfig, EvaluateConfig, SweepConfig]


@pytest.fixture
def notes(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdeblock"), "propagate", True)
    return caplog


@pytest.mark.parametrize("kind", [*RUNS, RestoreOptions, CompressOptions])
def test_every_option_is_a_described_keyword_and_flag(kind, cli):
    function, shown = getattr(td, kind.command), cli(kind.command, "--help")[1]
    keywords = inspect.signature(function).parameters
    of_python = {"source", "output", "overwrite", "distributed"}
    assert keywords.keys() - of_python == kind.declared().keys()
    for name, option in kind.declared().items():
        assert option.help and f"\n    {name}: " in function.__doc__
        assert keywords[name].annotation is not inspect.Parameter.empty
        assert (f"│ --{name.replace('_', '-')}" in shown) != (name in ("options", "parameters"))
    assert shown.index("─ options ─") < shown.rindex(" options ─")


class Shake(Options, group="camera"):
    shake: Annotated[float, FRACTION, CLIPS] = 0.0


class Extended(TuneConfig, Shake):
    pass


def test_one_line_adds_an_option_everywhere(notes):
    Path("mine.yaml").write_text("shake: 0.25")
    assert parse_flags(Extended, ["--config", "mine.yaml"]).shake == 0.25
    assert parse_flags(Extended, ["--config", "mine.yaml", "--shake=0"]).shake == 0
    with pytest.raises(ValueError, match="--shake must be from 0 to 1, got 2"):
        from_keywords(Extended, {"shake": 2})
    options = from_keywords(Extended, {"shake": torch.tensor(0.5)})
    assert options.as_command() == "torchdeblock tune --shake 0.5"
    for clips in (3, 1, 0):
        options.note_idle({CLIPS: clips}, inputs=3)
    note = "note: --shake applies only to clips, so it is ignored"
    assert notes.messages == [f"{note} for 2 of 3 files", note]


@pytest.mark.parametrize("kind", RUNS)
@pytest.mark.parametrize(
    ("flags", "labels"),
    [
        ([], ["qp7"]),
        (["--qp", "9"], ["qp9"]),
        (["--damage", "h264:30"], ["h264:30"]),
        (["--damage", "noise:5"], ["noise:5"]),
        (["--quality", "20"], ["q20"]),
        (["--damage", "h264:30", "--codec", "mpeg4"], ["qp7", "h264:30"]),
    ],
)
def test_a_damage_flag_replaces_a_configs_codec_in_every_command(kind, flags, labels):
    Path("mine.yaml").write_text("codec: mpeg4\nqp: 7")
    options = parse_flags(kind, ["--config", "mine.yaml", *flags])
    assert [d.label for d in damages_of(options, "420", {"jpeg": options.quality})] == labels


def test_tune_and_evaluate_run_the_same_damage_from_a_config_with_a_codec():
    Path("mine.yaml").write_text("codec: mpeg4")
    shared = {"config": "mine.yaml", "damage": "noise:5", "data": photo(32, 32)}
    tuned = td.tune("bilateral", steps=0, crop=16, ranges=False, **shared)
    assert "noise:5" in str(tuned) and "noise:5" in str(td.evaluate(torch.nn.Identity(), **shared))


@pytest.mark.parametrize("function", [td.tune, td.evaluate, td.sweep, td.restore, td.compress])
def test_a_misspelt_keyword_gets_the_nearest(function):
    with pytest.raises(TypeError, match="'qualty': did you mean 'quality'"):
        function("a.png", qualty=10)


def test_keywords_take_what_python_has_at_hand():
    keywords = {"device": torch.device("cpu"), "preset": Path("a.json"), "start": None}
    assert from_keywords(RestoreOptions, keywords).flags == {"device": "cpu", "preset": "a.json"}
    options = from_keywords(CompressOptions, {"max_bytes": 1001 / 2, "subsampling": 444})
    assert (options.max_bytes, options.subsampling) == (500, "444")
