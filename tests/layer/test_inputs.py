"""What a layer is told about its input: ranges, qualities and assignments; and what it says."""

import copy

import pytest
import torch
from support import libjpeg, photo
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torchvision import tv_tensors

import torchdeblock as td
from torchdeblock.codec.tables import tables_for_call
from torchdeblock.core.notices import CHECKED_CALLS, Notices

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MEAN, STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
RANGES = [(0, 255), (-1, 1), (-MEAN / STD, (1 - MEAN) / STD), (0, [1, 2, 3])]


def spread(x, value_range):
    low, high = (torch.as_tensor(end).reshape(-1, 1, 1) for end in value_range)
    return low + x * (high - low)


def assert_near(found, expected, value_range):
    scale = spread(torch.ones(3, 1, 1), value_range) - spread(torch.zeros(3, 1, 1), value_range)
    assert ((found - spread(expected, value_range)) / scale).abs().max() < 2e-4


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen, self.off_the_cpu = [], set()

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        result = operation(*arguments, **(keywords or {}))
        self.seen.append((operation.overloadpacket.__name__, getattr(result, "dtype", None)))
        if getattr(result, "is_meta", False):
            self.off_the_cpu.add(result.dtype)
        return result


@pytest.mark.parametrize("value_range", RANGES)
def test_jpeg_in_any_range_is_libjpegs(value_range):
    x, jpeg = photo(), td.JPEG(20, value_range=value_range)
    inside = spread(x / 255, value_range).requires_grad_()
    for result in (jpeg(inside), td.RandomJPEG(20, value_range=value_range)(inside)):
        assert_near(result, libjpeg(x, 20) / 255, value_range)
    assert torch.equal(jpeg(x), libjpeg(x, 20))
    assert torch.autograd.grad(jpeg(inside).sum(), inside)[0].median() == pytest.approx(1, abs=0.5)


@pytest.mark.parametrize("value_range", RANGES)
@pytest.mark.parametrize("name", ["bilateral", "learned"])
@torch.no_grad()
def test_a_filter_in_any_range_gives_the_same_picture(name, value_range):
    x, plain = photo() / 255, td.create(name)
    coded = td.JPEG(20).encode(x)
    y, ranged = coded.decode(), td.create(name, value_range=value_range)
    from_ranged = td.JPEG(20, value_range=value_range).encode(spread(x, value_range))
    assert_near(plain(from_ranged), plain(coded), value_range)
    assert_near(ranged(coded), plain(coded), value_range)
    assert_near(ranged(spread(y, value_range), quality=20), plain(y, quality=20), value_range)
    blind = td.Deblock(name, value_range=value_range)
    assert_near(blind(spread(y, value_range)), plain(y), value_range)


@pytest.mark.parametrize(
    "wrong", [(1, 0), (0, 0), 255, (0, 1, 2), (0, [1, 2]), (0, torch.inf), "01"]
)
def test_a_wrong_range_is_refused(wrong):
    with pytest.raises(ValueError, match="value_range"):
        td.JPEG(value_range=wrong)


def test_three_ends_do_not_fit_gray_pixels():
    with pytest.raises(ValueError, match="3 channels"):
        td.JPEG(value_range=RANGES[2])(torch.rand(1, 8, 8))


@pytest.mark.parametrize("value_range", RANGES[:3])
@pytest.mark.parametrize("make", [td.JPEG, td.RandomJPEG, lambda q: td.Bilateral(quality=q)])
def test_input_far_out_of_range_gets_one_warning(make, value_range):
    layer, x = make(50), spread(photo() / 255, value_range)
    with pytest.warns(UserWarning, match="value_range") as caught:
        layer(x), layer(x)
    assert len(caught) == 1


def test_noise_gets_no_warning_and_later_calls_read_no_value():
    model = nn.Sequential(td.JPEG(50), td.Bilateral(quality=50))
    x = photo() / 255 + 0.1 * torch.randn(3, 96, 112)
    for call in range(CHECKED_CALLS + 1):
        with Operations() as operations:
            model(x)
        reads = [name for name, _ in operations.seen if name == "_local_scalar_dense"]
        assert bool(reads) == (call < CHECKED_CALLS)


@pytest.mark.parametrize("size", [40, 1500])
@torch.no_grad()
def test_explicit_values_do_not_clip_hdr(size):
    x = torch.rand(1, size, size) / 2
    x[:, :9, :9] = 8 * torch.rand(9, 9) - 2
    found = td.Bilateral(sigma_space=2, sigma_range=200, radius=1)(x)
    expected = td.functional.bilateral(x, 2, 200 / 255, radius=1)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=0)


def test_an_ordinary_image_stays_in_range_beside_an_hdr_one():
    x = (torch.rand(3, 16, 16) > 0.5).float().requires_grad_()
    result = td.Diffusion(t=0.3, alpha=-0.2)(torch.stack([x, 4 * x]))
    assert result[0].min() == 0 and result[0].max() == 1 and result[1].max() > 4
    assert torch.autograd.grad(result[1].max(), x)[0].any()


def test_assignment_takes_effect_in_jpeg():
    x, jpeg = photo(), td.JPEG(90)
    jpeg.quality, jpeg.subsampling = 10, "4:4:4"
    assert torch.equal(jpeg(x), libjpeg(x, 10, "444")) and repr(jpeg) == repr(td.JPEG(10, "444"))
    jpeg.tables, jpeg.rounding, jpeg.value_range = 12, "soft", (-1, 1)
    expected = td.JPEG(None, "444", tables=12, rounding="soft", value_range=(-1, 1))
    assert torch.equal(jpeg(x), expected(x)) and repr(jpeg) == repr(expected)
    for name in ("quality", "subsampling", "rounding", "value_range", "tables"):
        with pytest.raises(ValueError):
            setattr(jpeg, name, 0)
    assert repr(jpeg) == repr(expected)


def test_learned_factors_outlast_a_new_quality():
    x, jpeg = photo(), td.JPEG(90, learnable=True)
    (factors,) = jpeg.parameters()
    factors.detach().fill_(torch.tensor(2.0).log())
    called, jpeg.quality = jpeg(x, quality=50), 50
    assert torch.equal(jpeg(x), called) and torch.equal(called, libjpeg(x, 25))
    assert next(jpeg.parameters()) is factors and "quality=50 × learned" in repr(jpeg)


@pytest.mark.parametrize(
    "options", [{"quality": 10}, {"quality": [1, 100]}, {"tables": td.codec.uniform_tables(7)}]
)
def test_repr_follows_a_loaded_state_dict(options):
    saved = nn.Sequential(td.JPEG(**options))
    model = copy.deepcopy(nn.Sequential(td.JPEG([90, 90] if saved[0].tables.ndim == 4 else 90)))
    model.load_state_dict(saved.state_dict())
    assert repr(model) == repr(saved)


def test_assignment_takes_effect_in_a_filter_and_is_saved():
    y, layer = libjpeg(photo(), 10, "444") / 255, td.Bilateral(quality=90)
    options = {"strength": 0.5, "radius": 2, "project": True, "quality": 10, "subsampling": "444"}
    for name, value in options.items():
        setattr(layer, name, value)
    td.save_preset(layer, "mine.json")
    loaded = td.create("bilateral", "mine.json", quality=10, subsampling="444")
    for twin in (td.Bilateral(**options), loaded):
        torch.testing.assert_close(twin(y), layer(y))
        assert sorted(repr(twin)[:-1].split(", ")) == sorted(repr(layer)[:-1].split(", "))
    layer.tables = 20
    assert (
        layer.quality is None
        and layer.describe() == td.Bilateral(tables=20, project=True).describe()
    )
    with pytest.raises(ValueError, match="strength"):
        layer.strength = 2


def test_a_filter_that_passes_on_no_options_still_takes_them():
    class Closed(td.Filter):
        def __init__(self):
            super().__init__()

    td.save_preset(td.create(Closed, strength=0.5), "closed.json")
    layer = td.create(Closed, "closed.json", quality=10)
    assert layer.strength == 0.5 and torch.equal(layer.tables, td.codec.quality_tables(10))


@pytest.mark.parametrize("quality", [[10, 60], torch.tensor([10, 60]), torch.tensor([10.0, 60])])
@torch.no_grad()
def test_quality_at_call_time(quality):
    x, jpeg, layer = photo(40, 48), td.JPEG(90), td.Bilateral(quality=90)
    y = jpeg(torch.stack([x, x]), quality=quality)
    for image, result, own in zip(y, layer(y, quality=quality), (10, 60), strict=True):
        assert torch.equal(image, libjpeg(x, own)) and torch.equal(image, jpeg(x, quality=own))
        assert torch.equal(result, td.Bilateral(quality=own)(image))
    assert jpeg.quality == layer.quality == 90


def test_a_tensor_of_qualities_gives_libjpegs_tables():
    qualities = torch.arange(2, 201) / 2
    found = tables_for_call(qualities, torch.device("cpu"), Notices())
    assert torch.equal(found, td.codec.quality_tables(qualities.tolist()))


@pytest.mark.parametrize("quality", [0, torch.tensor([10, 101]), [1, 2, 3]])
def test_a_wrong_quality_at_call_time_is_refused(quality):
    with pytest.raises(ValueError, match="qualit"):
        td.JPEG()(torch.rand(2, 3, 8, 8), quality=quality)


def test_a_quality_beside_a_coded_is_named_as_ignored():
    with pytest.warns(UserWarning, match="ignored"):
        td.Bilateral()(td.JPEG().encode(photo()), quality=10)


def test_qualities_and_ranges_stay_on_the_device_and_in_one_graph():
    options = {"value_range": RANGES[2], "subsampling": "444"}
    jpeg, layer = td.JPEG(**options), td.LowPass(**options)

    def model(x, quality):
        return layer(jpeg(x, quality=quality), quality=quality)

    x = spread(torch.rand(2, 3, 16, 16), RANGES[2])
    compiled = torch.compile(model, fullgraph=True, backend="eager")
    with torch.no_grad():
        for quality in (torch.tensor([10, 60]), torch.tensor([1, 100])):
            torch.testing.assert_close(compiled(x, quality), model(x, quality))
    jpeg.to("meta"), layer.to("meta")
    assert model(x.to("meta"), torch.empty(2, device="meta")).is_meta


@pytest.mark.parametrize(
    ("layer", "cure"),
    [
        (td.Bilateral(), "quality=.*sigma_range="),
        (td.Bilateral(sigma_space=1.5), "quality=.*sigma_range="),
        (td.LowPass(), "blend="),
        (td.BlockWiener(), "quality= or a Coded$"),
    ],
)
def test_passing_through_gets_one_warning_with_the_cure(layer, cure):
    x = photo(64, 64) / 255
    with pytest.warns(UserWarning, match=cure) as caught:
        assert torch.equal(layer(x), x) and torch.equal(layer(x), x)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_describe_gives_values_by_quality_and_plain_parameters():
    layer = td.Bilateral()
    layer.gain, layer.taps = nn.Parameter(torch.tensor(0.5)), nn.Parameter(torch.arange(3.0))
    steps = td.codec.quality_tables(10)[:, :3, :3].mean((1, 2)).tolist()
    expected = {"sigma_space/luma": 2, "sigma_space/chroma": 2, "gain": 0.5}
    expected |= {f"taps[{number}]": number for number in range(3)}
    for plane, step in zip(("luma", "chroma"), steps, strict=True):
        expected[f"sigma_range/{plane}"] = 0.3241 * step + 3.153
    assert layer.describe(quality=10) == pytest.approx(expected)


def test_random_jpeg_draws_for_each_sample():
    x, transform = photo(24, 24), td.RandomJPEG((20, 21), ["420", "444"], 0.7, per_sample=True)
    choices = [x, *(libjpeg(x, q, layout) for q in (20, 21) for layout in ("420", "444"))]
    batch = tv_tensors.Image(x.expand(60, -1, -1, -1))
    first, second = transform(batch, batch)
    assert {[torch.equal(y, c) for c in choices].index(True) for y in first} == set(range(5))
    assert torch.equal(first, second) and transform(x).shape == x.shape
    assert len(transform(tv_tensors.Video(batch)).unique(dim=0)) == 1
    assert len(td.RandomJPEG((20, 90))(batch).unique(dim=0)) == 1
    floats = (batch / 255).requires_grad_()
    assert torch.autograd.grad(transform(floats).sum(), floats)[0].flatten(1).any(1).all()


@pytest.fixture
def shortened_products():
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision(before)


def test_reduced_matmul_precision_leaves_jpeg_exact(shortened_products):
    x = photo()
    with Operations() as operations:
        assert torch.equal(td.JPEG(90)(x), libjpeg(x, 90))
        assert torch.equal(td.JPEG(90).encode(x).decode(), libjpeg(x, 90))
    assert {dtype for name, dtype in operations.seen if name == "mm"} == {torch.float64}


def test_tf32_reaches_neither_the_dct_nor_ssim_on_cuda(shortened_products):
    ssim = td.metrics.ssim
    with FakeTensorMode(), Operations() as operations:
        x = torch.empty(3, 32, 32, device="cuda")
        assert td.BlockDCT()(x).dtype == ssim(x, x).dtype == torch.float32
    products = {pair for pair in operations.seen if pair[0] in ("mm", "convolution")}
    assert products == {("mm", torch.float64)}


@pytest.mark.parametrize("name", ["bilateral", "lowpass", "apdct"])
def test_no_float64_reaches_a_device_that_may_lack_it(name, shortened_products):
    jpeg = td.JPEG(tables=torch.full((8, 8), 9.0, dtype=torch.float64))
    model = nn.Sequential(jpeg, td.create(name, quality=15)).to("meta")
    assert all(tensor.dtype != torch.float64 for tensor in model.state_dict().values())
    x = torch.empty(3, 16, 16, device="meta")
    with torch.no_grad(), Operations() as operations:
        td.metrics.ssim(model(x), x)
    assert {torch.float32, torch.float64} & operations.off_the_cpu == {torch.float32}
