import json
import sys
import zipfile
from pathlib import Path

import onnx
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from support import ROOT, photo
from torch import nn

import torchdeblock as td
from torchdeblock.core.errors import InputError, UsageError


def run(path, **inputs):
    feed = {name: tensor.numpy() for name, tensor in inputs.items()}
    return torch.from_numpy(onnxruntime.InferenceSession(path).run(None, feed)[0])


def assert_no_path_in(content):
    folders = ROOT, Path.cwd(), Path(torch.__file__).parent
    assert not any(str(folder).encode() in content for folder in folders)


class LimitedSmoothing(td.Filter):
    def __init__(self, **options):
        super().__init__(**options)
        self.limit = td.Setting(0.5, per_step=0.05)

    def filter_plane(self, plane):
        smooth = F.avg_pool2d(plane.pixels, 3, 1, 1, count_include_pad=False)
        return plane.pixels + (smooth - plane.pixels).clamp(-self.limit(plane), self.limit(plane))


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def test_the_command_halves_a_network_and_says_what_that_costs(cli):
    status, printed, _ = cli("export", "--filter", "blind", "--gray", "--half", "-o", "half.onnx")
    assert status == 0 and all(word in printed for word in ("megapixel", "dB", "3×1×13×43"))
    model = onnx.load("half.onnx")
    weights = sum(weight.numel() for weight in td.create("blind").luma.parameters())
    assert 2 * weights < Path("half.onnx").stat().st_size < 3 * weights
    assert model.graph.input[0].type.tensor_type.elem_type == onnx.TensorProto.FLOAT
    facts = {entry.key: entry.value for entry in model.metadata_props}
    assert (facts["filter"], facts["preset"], facts["value_range"]) == ("blind", "tuned", "[0, 1]")
    assert "CID22 (CC BY-SA 4.0)" in facts["credit"]
    assert int(facts["tile_margin"]) >= td.create("blind").margin(1)
    assert cli("export", "-o", "half.onnx")[0] == 1 and onnx.load("half.onnx") == model


def test_a_chain_from_a_preset_takes_a_quality_for_each_picture(cli):
    chain = td.create("lowpass+zero-mask")
    td.save_preset(chain, preset := Path("mine.json").resolve(), {"command": str(Path.cwd())})
    assert cli("export", "--preset", preset, "--quality-input", "--gray", "-o", "f.onnx")[0] == 0
    assert_no_path_in(Path("f.onnx").read_bytes())
    quality = torch.tensor([1, 7.5, 49, 50, 100])
    x = td.JPEG(quality)(photo(21, 30, colour=False).expand(5, -1, -1, -1) / 255)
    found = run("f.onnx", image=x, quality=quality)
    torch.testing.assert_close(found, chain(x, quality=quality), atol=1e-5, rtol=0)


def test_a_filter_of_ones_own_keeps_its_range_and_is_left_alone():
    layer = LimitedSmoothing(quality=90, value_range=(-1, 1))
    result = td.export(layer, "f.onnx", quality=10, subsampling="444")
    assert (layer.quality, layer.subsampling, layer.training) == (90, "420", True)
    assert layer.limit.bend.requires_grad and "credit" not in result.metadata
    assert json.loads(result.metadata["value_range"]) == [-1, 1]
    x = photo(21, 30)[None] / 127.5 - 1
    expected = LimitedSmoothing(quality=10, subsampling="444", value_range=(-1, 1))(x)
    torch.testing.assert_close(run("f.onnx", image=x), expected, atol=1e-5, rtol=0)


def test_a_plain_module_states_its_range():
    model = nn.Sequential(LimitedSmoothing(quality=10, value_range=(0, 255)))
    with pytest.raises(UsageError, match="set its attribute value_range"):
        td.export(model, "f.onnx", gray=True)
    model.value_range = (0, 255)
    assert json.loads(td.export(model, "f.onnx", gray=True).metadata["value_range"]) == [0, 255]


def test_a_program_is_checked_as_it_was_saved(monkeypatch):
    save = torch.export.save

    def save_other_weights(program, *others, **keywords):
        program.state_dict["model.bias"] = nn.Parameter(program.state_dict["model.bias"] + 1, False)
        save(program, *others, **keywords)

    monkeypatch.setattr(torch.export, "save", save_other_weights)
    with pytest.raises(InputError, match="by a mean of 255 gray levels"):
        td.export(nn.Conv2d(3, 3, 1), "f.pt2")


def test_a_program_that_would_need_this_package_is_refused():
    with pytest.raises(InputError, match="not one of torch's own operators"):
        td.export(td.Damage("webp:40"), "f.pt2")


def test_a_program_loads_without_paths_or_our_ops():
    layer = LimitedSmoothing()
    result = td.export(layer, "f.pt2", quality_input=True, gray=True)
    with zipfile.ZipFile("f.pt2") as archive:
        content = b"".join(map(archive.read, archive.namelist()))
    assert_no_path_in(content)
    program = torch.export.load("f.pt2", extra_files=(extra := {"torchdeblock.json": ""}))
    assert json.loads(extra["torchdeblock.json"]) == result.metadata
    assert "torch.ops.torchdeblock" not in program.graph_module.code
    x, quality = photo(17, 26, colour=False)[None] / 255, torch.tensor([12.0])
    torch.testing.assert_close(program.module()(x, quality), layer(x, quality))


@pytest.mark.parametrize("suffix", ["onnx", "pt2"])
def test_a_network_that_halves_its_input_gets_padding(suffix):
    network = nn.Sequential(nn.Conv2d(3, 4, 2, 2), nn.ReLU(), nn.ConvTranspose2d(4, 3, 2, 2))
    result = td.export(network, f"f.{suffix}", half=True)
    assert 0 < result.difference < 0.05 and abs(result.half_cost) < 0.01
    assert network[0].weight.dtype == torch.float32


def test_the_codec_exports_too():
    td.export(td.JPEG(30), "f.onnx")
    x = photo(24, 40)[None] / 255
    torch.testing.assert_close(run("f.onnx", image=x), td.JPEG(30)(x))


def test_sizes_round_down_as_in_python():
    td.export(Function(lambda x: x / -(-x.shape[-1] // 8)), "f.onnx")


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: x * 0.99 if x.shape[-1] > 100 else x, r"differs .* see test_export.py:\d+"),
        (lambda x: x.reshape(len(x), -1, *x.shape[2:]), r"see test_export.py:\d+"),
        (lambda x: x * torch.nan, "a mean of nan"),
        (lambda x: torch.special.i0e(x), r"cannot export Function as \.onnx.*i0e"),
    ],
)
def test_a_file_that_fails_is_not_written(function, words):
    Path("f.onnx").write_text("older")
    with pytest.raises(InputError, match=words):
        td.export(Function(function), "f.onnx", overwrite=True)
    assert [path.read_text() for path in Path().iterdir()] == ["older"]


@pytest.mark.parametrize(
    ("layer", "keywords", "words"),
    [
        ("wiener", {}, "give --quality or --quality-input"),
        (nn.Sequential(td.Bilateral()), {"quality": 10}, "needs its own quality="),
        ("bilateral", {"quality": 0}, "from 1 to 100"),
        ("bilateral", {"quality": 10, "quality_input": True}, "not both"),
        (td.Bilateral(), {"preset": "tuned"}, "its own values"),
        (td.Bilateral(sigma_space=1, sigma_range=9, dims=3), {}, "not volumes"),
        (nn.Sequential(nn.ReflectionPad2d(20), nn.Conv2d(3, 3, 41)), {}, r"shape \(3, 3, 13, 43\)"),
        (nn.Identity(), {"quality_input": True}, "needs a td.Filter"),
        (nn.Conv2d(1, 1, 1), {}, "give --gray"),
        (nn.Bilinear(1, 1, 1), {}, "missing 1 required"),
        (nn.Upsample(scale_factor=2), {}, "its input's shape"),
        ("blind", {"output": "f.pb"}, r"\.onnx or \.pt2"),
    ],
)
def test_wrong_usage_names_its_cure(layer, keywords, words):
    with pytest.raises(UsageError, match=words):
        td.export(layer, **{"output": "f.onnx", **keywords})
    assert not list(Path().iterdir())


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "torchdeblock.exporting.onnx_file", raising=False)
    with pytest.raises(UsageError, match=r"onnxruntime: pip install 'torchdeblock\[export\]'"):
        td.export(nn.Identity(), "f.onnx")
