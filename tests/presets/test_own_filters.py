import copy
import json
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import torchdeblock as td
from torchdeblock.io.preset_file import read_preset
from torchdeblock.presets import registry
from torchdeblock.presets.store import from_preset, owner_of

pytestmark = pytest.mark.filterwarnings("error")

SOURCE = """
import pathlib, torch
pathlib.Path("imported").touch()

class Gain(torch.nn.Module):
    def __init__(self, power=1):
        super().__init__()
        self.exponent, self.gain = power, torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.gain * x**self.exponent
"""


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_FILTERS", dict(registry._FILTERS))
    monkeypatch.setattr(registry, "_MET", {})
    yield
    sys.modules.pop("my_module", None)


class Mine(td.Filter):
    def __init__(self, size=3, /, shift=(0, 1), *more, shape=torch.tanh, **options):
        super().__init__(**options)
        self.size, self.shift, self.more, self.shape = size, shift, more, shape
        self.limit = td.Setting(1.0, per_step=0.1)
        self.gain = nn.Parameter(torch.ones(()))
        self.register_buffer("mask", torch.tensor([0, -torch.inf]))

    def filter_plane(self, plane):
        step = plane.pixels.roll(self.shift, (2, 3)) - plane.pixels
        return plane.pixels + self.gain * self.limit(plane) * self.shape(step / self.size)


class Plain(nn.Module):
    def __init__(self, size=3, start=1.0, power=1):
        super().__init__()
        self.size, self.exponent = size, power
        self.start = nn.Parameter(torch.tensor(start))
        self.first = nn.Conv2d(3, 3, size, padding="same")
        self.tied = self.first
        self.setting = td.Setting(2.0)

    def forward(self, x):
        return self.start * self.first(x**self.exponent) * self.setting.at(torch.tensor(9.0), False)


def trained(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(torch.rand_like(parameter) / 4)
    return model


def assert_same(a, b):
    x = torch.rand(3, 16, 16)
    source = td.JPEG(20).encode(x) if isinstance(a, td.Filter) else x
    assert type(a) is type(b)
    torch.testing.assert_close(a(source), b(source))


@pytest.mark.parametrize("file", ["mine.json", "mine.safetensors"])
@pytest.mark.parametrize("registered", [False, True])
@pytest.mark.parametrize("make", [lambda: Mine(7, (1, 2), 8, 9), lambda: Plain(5, 0.5)])
def test_a_filter_comes_back_whole(make, registered, file):
    model = trained(make())
    if registered:
        td.register("mine", type(model))
    td.save_preset(model, file)
    for name in (type(model), owner_of(file), make(), *["mine"] * registered):
        assert_same(model, td.create(name, file))
    assert_same(model, from_preset(read_preset(Path(file)), Path(file)))


def test_positional_arguments_and_tuples_keep_their_form():
    td.save_preset(copy.deepcopy(Mine(7, (1, 2), 8, 9)), "mine.json")
    loaded = td.create(Mine, "mine.json", quality=10)
    assert (loaded.size, loaded.shift, loaded.more, loaded.quality) == (7, (1, 2), (8, 9), 10)


def test_a_cell_can_be_run_again():
    def cell():
        class Again(Plain):
            pass

        td.register("again", Again)
        return Again

    old, new = cell()(5), cell()
    td.save_preset(old, "again.json")
    assert type(td.create("again", "again.json")) is new and td.list_filters().count("again") == 1


@pytest.mark.parametrize("name", ["wiener", "jpeg", "a+b", "a:b", ""])
def test_a_name_that_means_something_else_is_refused(name):
    with pytest.raises(ValueError, match="name"):
        td.register(name, Mine)


def test_only_module_classes_are_registered():
    with pytest.raises(ValueError, match="pass its class"):
        td.register("mine", Mine())


def test_without_a_shipped_preset_a_filter_has_its_own_values():
    td.register("mine", Mine)
    assert_same(td.create("mine"), Mine())
    chain = td.create("bilateral+mine")
    assert_same(chain, td.Chain(td.create("bilateral"), Mine()))
    td.save_preset(trained(chain), "chain.json")
    assert_same(chain, td.create("bilateral+mine", "chain.json"))


def test_a_plain_module_cannot_join_a_chain():
    td.register("plain", Plain)
    with pytest.raises(ValueError, match=r"nn\.Sequential"):
        td.create("bilateral+plain")


@pytest.mark.parametrize(
    ("kind", "argument"), [(Mine, {"shape": torch.sin}), (Plain, {"start": 1.0, "power": 2})]
)
def test_an_argument_that_cannot_be_saved_is_asked_for(kind, argument):
    model, name = trained(kind(**argument)), list(argument)[-1]
    with pytest.warns(UserWarning, match=name):
        td.save_preset(model, "mine.json")
    with pytest.raises(ValueError, match=f"{name}=\\.\\.\\."):
        td.create(kind, "mine.json")
    assert_same(model, td.create(kind, "mine.json", **argument))
    assert_same(model, td.create(kind(**argument), "mine.json"))


def test_an_attribute_that_is_not_the_argument_is_not_believed():
    class Doubled(nn.Module):
        def __init__(self, size=1):
            super().__init__()
            self.size = 2 * size

    with pytest.warns(UserWarning, match="size"):
        td.save_preset(Doubled(3), "mine.json")
    td.save_preset(copy.deepcopy(td.create(Doubled, size=3)), "mine.json")
    assert td.create(Doubled, "mine.json").size == 6


def test_a_module_from_create_is_saved_from_its_record_and_later_assignments():
    made = []

    class Counted(nn.Module):
        def __init__(self, gain=1, power=1):
            super().__init__()
            self.gain, self.exponent = gain, power
            made.append((gain, power))

    model = td.create(Counted, gain=2, power=3)
    model.gain = 4
    td.save_preset(model, "mine.json")
    td.create(Counted, "mine.json")
    assert made == [(2, 3), (4, 3)]


def test_a_copy_of_a_filter_has_a_record_of_its_own():
    first = Mine(7)
    second = copy.copy(first)
    second.size = 9
    assert (first.options["size"], second.options["size"]) == (7, 9)


def test_a_sequential_is_loaded_into_one_made_the_same_way():
    def make(width):
        return nn.Sequential(nn.Conv2d(3, width, 1), nn.ReLU(), nn.Conv2d(width, 3, 1))

    with pytest.warns(UserWarning, match="made the same way"):
        td.save_preset(model := make(4), "mine.json")
    assert_same(model, td.create(make(4), "mine.json"))
    with pytest.raises(ValueError, match=r"0\.bias"):
        td.create(make(5), "mine.json")


def test_arguments_that_contradict_the_preset_are_refused_or_win():
    td.save_preset(trained(Plain(5)), "plain.json")
    with pytest.raises(ValueError, match=r"first\.weight"):
        td.create(Plain, "plain.json", size=3)
    assert td.create(Plain, "plain.json", start=0.25).start == 0.25
    td.save_preset(Mine(7), "mine.json")
    with pytest.raises(ValueError, match="size=7, not 3"):
        td.create(Mine(), "mine.json")


def test_saving_leaves_the_random_numbers_alone():
    model = Plain()
    state = torch.get_rng_state()
    td.save_preset(model, "plain.json")
    assert torch.equal(state, torch.get_rng_state())


def test_the_user_can_cause_an_import_and_a_file_cannot():
    Path("my_module.py").write_text(SOURCE)
    model = trained(td.create("my_module:Gain", power=2))
    td.save_preset(model, "gain.json")
    del sys.modules["my_module"]
    registry._MET.clear()
    Path("imported").unlink()
    for load in (
        lambda: owner_of("gain.json"),
        lambda: from_preset(read_preset(Path("gain.json")), Path("gain.json")),
        lambda: td.create("bilateral", "gain.json"),
    ):
        with pytest.raises(ValueError, match="my_module:Gain"):
            load()
    assert not Path("imported").exists()
    assert owner_of("gain.json", among=["wiener", "my_module:Gain"]) == "my_module:Gain"
    x = torch.rand(3, 4, 4)
    assert torch.equal(td.create("my_module:Gain", "gain.json")(x), model(x))


def test_a_file_cannot_name_a_class_that_merely_is_imported():
    document = {"format": "torchdeblock-preset", "version": 1, "filter": "torch.nn:Identity"}
    Path("other.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match="never causes an import"):
        owner_of("other.json")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent_module:Gain", "current folder"),
        ("my_module:Gian", "did you mean 'Gain'"),
        ("my_module.py:Gain", "write mine:MyFilter"),
        ("pathlib:Path", "derived from"),
    ],
)
def test_a_wrong_import_names_the_cure(name, message):
    Path("my_module.py").write_text(SOURCE)
    with pytest.raises(ValueError, match=message):
        td.create(name)
