"""The conformance suite: what every filter, layer and metric in ``subjects.py`` promises."""

import copy
import pickle
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
from subjects import FILTERS, LAYERS, SUBJECTS, decoded
from support import photo, psnr
from torch._subclasses import FakeTensorMode
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from torch.utils.checkpoint import checkpoint

import torchdeblock as td
from torchdeblock.benchmark.measure import forward_and_backward, peak_megabytes
from torchdeblock.codec.grid import Grid
from torchdeblock.layer.path import run
from torchdeblock.presets.registry import filter_class


@pytest.fixture(params=FILTERS)
def name(request):
    return request.param


@pytest.fixture(params=SUBJECTS)
def make(request):
    return SUBJECTS[request.param]


def output(layer, x):
    torch.manual_seed(0)
    return layer(x)


def value_and_gradients(layer, x):
    x = x.clone().requires_grad_()
    result = layer(x)
    upstream = torch.randn(result.shape, generator=torch.Generator().manual_seed(1)).to(result)
    return result, *torch.autograd.grad(
        result, [x, *layer.parameters()], upstream, materialize_grads=True
    )


def test_the_tuned_preset_improves_a_photo_from_coded_and_from_pixels(name):
    x = photo(128, 128)
    coded, layer = td.JPEG(10).encode(x), td.create(name, quality=10)
    plain = psnr(coded.decode(), x)
    assert min(psnr(layer(coded), x), psnr(layer(coded.decode()), x)) > plain + 0.05


def test_kernels_equal_the_definition_in_value_and_gradient(name, monkeypatch):
    layer, x = td.create(name, quality=15), decoded(75, 43)
    fast = value_and_gradients(layer, x)
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "0")
    plain = value_and_gradients(layer, x)
    torch.testing.assert_close(fast[0], plain[0], atol=2e-5, rtol=0)
    for ours, definition in zip(fast[1:], plain[1:], strict=True):
        assert (ours - definition).norm() <= 5e-3 * definition.norm() + 1e-5


def test_every_parameter_gets_a_gradient(name):
    layer = td.create(name, quality=15)
    _, *gradients = value_and_gradients(layer, decoded(64, 64))
    names = ["input", *dict(layer.named_parameters())]
    idle = [n for n, g in zip(names, gradients, strict=True) if not 0 < g.norm() < torch.inf]
    # A picture has no neighbours to weigh, and brings its table.
    for_clips = ("network.weigh.", "judge.") if name == "temporal" else ()
    assert [n for n in idle if not n.startswith(for_clips)] == []


@pytest.mark.parametrize("quality", [1, 100])
def test_extreme_qualities_and_flat_images_stay_finite(name, quality):
    x = torch.cat(
        [torch.rand(1, 3, 33, 37), *(torch.full((1, 3, 33, 37), v) for v in (0, 0.5, 1.0))]
    )
    results = value_and_gradients(td.create(name, quality=quality), td.JPEG(quality)(x))
    assert all(result.isfinite().all() for result in results)


@torch.no_grad()
def test_a_flat_image_stays_flat(name):
    coded = td.JPEG(50).encode(torch.full((3, 48, 48), 100, dtype=torch.uint8))
    assert (td.create(name)(coded).int() - coded.decode()).abs().max() <= 1


@pytest.mark.parametrize("size", [(1, 1), (1, 19), (9, 2), (33, 37)])
@pytest.mark.parametrize("subsampling", ["444", "422", "420"])
@torch.no_grad()
def test_any_size(name, size, subsampling):
    layer = td.create(name, quality=30, subsampling=subsampling)
    coded = td.JPEG(30, subsampling).encode(photo(*size))
    for result in (layer(coded), layer(coded.decode())):
        assert result.shape == (3, *size) and psnr(result, coded.decode()) > 27


@torch.no_grad()
def test_dtypes_autocast_and_memory_layouts(name):
    layer, x = td.create(name, quality=15), decoded()
    untouched, expected = x.clone(), layer(x)
    assert torch.equal(x, untouched) and torch.equal(layer.eval()(x), expected)
    as_bytes = layer((x * 255).round().byte())
    assert as_bytes.dtype == torch.uint8 and psnr(as_bytes, expected) > 50
    for dtype in (torch.float64, torch.float16, torch.bfloat16):
        for model in (layer, copy.deepcopy(layer).to(dtype)):
            result = model(x.to(dtype))
            assert result.dtype == dtype and psnr(result, expected) > 43
    with torch.autocast("cpu", torch.bfloat16):
        assert layer(x).dtype == torch.float32 and psnr(layer(x), expected) > 55
    for view in (x.contiguous(memory_format=torch.channels_last), x.mT.contiguous().mT):
        assert psnr(layer(view), expected) > 70


@torch.no_grad()
def test_images_in_a_batch_are_independent_and_may_differ_in_quality(name):
    x = torch.stack([photo(40, 48), photo(40, 48).flip(-1) // 2])[:, None] / 255
    qualities = [10, 60]
    coded = td.JPEG(qualities).encode(x)
    together = td.create(name)(coded), td.create(name, quality=qualities)(coded.decode())
    for number, quality in enumerate(qualities):
        layer, alone = td.create(name, quality=quality), td.JPEG(quality).encode(x[number, 0])
        assert psnr(together[0][number, 0], layer(alone)) > 70
        assert psnr(together[1][number, 0], layer(alone.decode())) > 70


@torch.no_grad()
def test_zero_strength_is_exactly_the_identity(name):
    layer, x = td.create(name, quality=15, strength=0), torch.rand(3, 33, 37)
    coded = td.JPEG(15).encode(x)
    assert torch.equal(layer(x), x) and torch.equal(layer(coded), coded.decode())


@torch.no_grad()
def test_without_a_quality_tables_are_estimated_and_originals_pass_through(name):
    if name == "blind":
        pytest.skip("it needs no table")
    original = photo(128, 128, colour=False)
    blocky = td.JPEG(20)(original)
    with pytest.warns(UserWarning, match="1 of 2 images"):
        result = td.create(name)(torch.stack([original, blocky]))
    assert torch.equal(result[0], original)
    assert torch.equal(result[1], td.create(name, quality=20)(blocky))


@torch.no_grad()
def test_state_dicts_presets_copies_and_pickles_round_trip(name, tmp_path):
    layer, x = td.create(name, quality=15, project=True), decoded()
    for parameter in layer.parameters():
        parameter += 0.01 * torch.randn_like(parameter)
    fresh = td.create(name, quality=15, project=True)
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x), layer(x))
    td.save_preset(layer, tmp_path / "mine.json")
    assert psnr(td.create(name, tmp_path / "mine.json", quality=15)(x), layer(x)) > 80


def test_an_optimizer_cannot_make_a_positive_setting_negative(name):
    layer = td.create(name, quality=15)
    with torch.no_grad():
        for _, setting in layer.settings():
            setting.bend -= 1000
    values = layer.values(20)
    assert all((values[n] >= 0).all() for n, setting in layer.settings() if not setting.signed)
    assert name in ("lowpass", "pocs", "zero-mask", "apdct") or layer(decoded()).isfinite().all()


@pytest.mark.parametrize("shape", [(2, 16, 16), (4, 16, 16), (16, 16, 3)])
def test_a_wrong_layout_says_what_is_expected(name, shape):
    with pytest.raises(ValueError, match="1 or 3 channels"):
        td.create(name, quality=15)(torch.rand(shape))


def test_forward_and_backward_read_no_value_and_stay_on_the_device(name):
    model = torch.nn.Sequential(td.JPEG(15, learnable=True), td.create(name, quality=15)).to("meta")
    x = torch.empty(2, 3, 17, 19, device="meta", requires_grad=True)
    model(x).mean().backward()
    used = [value for key, value in model.named_parameters() if ".judge." not in key]
    assert all(tensor.grad.is_meta for tensor in (x, *used))


def test_forward_on_fake_cuda_tensors(name):
    model = torch.nn.Sequential(td.JPEG(15), td.create(name, quality=15))
    tensors = dict([*model.named_parameters(), *model.named_buffers()])
    with FakeTensorMode(), torch.no_grad():
        fakes = {key: torch.empty(value.shape, device="cuda") for key, value in tensors.items()}
        result = torch.func.functional_call(model, fakes, torch.empty(3, 17, 19, device="cuda"))
    assert result.is_cuda and result.shape == (3, 17, 19)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_real_cuda_agrees_with_the_cpu(name):
    layer, x = td.create(name, quality=15), decoded()
    expected = value_and_gradients(layer, x)
    found = value_and_gradients(layer.cuda(), x.cuda())
    assert psnr(found[0].cpu(), expected[0]) > 55
    assert (found[1].cpu() - expected[1]).norm() < 0.05 * expected[1].norm()


@pytest.mark.parametrize("subsampling", ["420", "411"])
def test_tiles_equal_the_whole(name, subsampling):
    layer = td.create(name)
    long = 2 * layer.margin(4) + 300
    x = photo(40, 512).tile(1, 3)[..., :long]
    for pixels in (x, x.mT):
        coded = td.JPEG(15, subsampling).encode(pixels / 255)
        grid = Grid(td.codec.quality_tables(15), coded.ratios[1], offset=(3, 5))
        cut = coded.decode()[:, 3:, 5:]
        with torch.no_grad():
            wholes = layer(coded), layer.correct(cut, grid)
        tiled = (
            run(layer, coded, tile=200),
            run(layer, cut, grid, tile=200),
        )
        torch.testing.assert_close(tiled, wholes, atol=2e-5, rtol=0)


@pytest.mark.parametrize("name", ["diffusion", "fuzzy"])
def test_a_large_image_without_gradients_goes_in_tiles_with_the_same_result(name):
    layer = td.create(name, quality=15)
    coded = td.JPEG(15).encode((photo(500, 500, colour=False) / 255).tile(3, 3))
    wholes = layer(coded), layer(coded.decode())
    with torch.no_grad():
        torch.testing.assert_close((layer(coded), layer(coded.decode())), wholes, atol=2e-5, rtol=0)


@pytest.mark.parametrize("name", ["bilateral", "adaptive-bilateral", "fuzzy", "wiener"])
def test_the_definition_holds_no_image_for_each_tap(name, monkeypatch):
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "0")
    x = decoded(256, 256, colour=False)
    work = forward_and_backward(td.create(name, quality=15), x)
    assert peak_megabytes(work) * 1e6 < 50 * x.nbytes


# What loops do to any module.


def same(first, second):
    torch.testing.assert_close(first, second, atol=0, rtol=0)


def gradients(call, layer, x):
    """The output, and its gradients as ``backward`` leaves them."""
    x = x.clone().requires_grad_()
    layer.zero_grad()
    result = output(call, x)
    if result.requires_grad:
        result.backward(torch.linspace(1, 2, result.numel()).view(result.shape).to(result))
    return result, x.grad, *(parameter.grad for parameter in layer.parameters())


def moved(layer):
    """With other values than a fresh one has."""
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.01 * torch.randn_like(parameter)
    return layer


@torch.no_grad()
def test_copies_pickles_and_averages_give_the_same(make):
    # torch cannot average a model with no parameter at all.
    layer, x = moved(torch.nn.Sequential(torch.nn.PReLU(), make())), decoded(16, 24)
    expected = output(layer, x)
    twins = [copy.copy(layer), copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    for average in (None, get_ema_multi_avg_fn(0.9)):
        twins.append(AveragedModel(layer, multi_avg_fn=average, use_buffers=True))
        for _ in range(3):
            twins[-1].update_parameters(layer)
    for twin in twins:
        same(output(twin, x), expected)


def test_a_filter_can_be_copied_after_a_functional_gradient():
    layer, x = td.create("lowpass", quality=15), decoded(16, 24)
    torch.func.grad(lambda pixels: layer(pixels).sum())(x)
    same(copy.deepcopy(layer)(x), layer(x))


def test_tables_that_are_changed_in_place_count_in_each_dtype_and_copy():
    layer, twin = td.Bilateral(quality=15), td.Bilateral(quality=50)
    x = decoded(16, 24).double()
    layer(x)
    layer.tables.copy_(twin.tables)
    for each in (layer, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        same(each(x), twin(x))


def by_to_empty(layer, state):
    for tensor in [*layer.to_empty(device="cpu").parameters(), *layer.buffers()]:
        tensor.detach().fill_(torch.nan)  # Fresh memory may hold the right values by chance.
    layer.load_state_dict(state)


def by_assignment(layer, state):
    layer.load_state_dict(state, assign=True)


def tensor_by_tensor(layer, state):
    """As Hugging Face loads a model: no hook of ours is called."""
    for key, own in [*layer.named_parameters(), *layer.named_buffers()]:
        path, _, name = key.rpartition(".")
        value = state.get(key, torch.full(own.shape, torch.nan))
        is_parameter = isinstance(own, torch.nn.Parameter)
        value = torch.nn.Parameter(value, own.requires_grad) if is_parameter else value
        setattr(layer.get_submodule(path), name, value)


MAPPED = {"QP map": lambda: td.Fuzzy(qp=[[4, 20]], quality=15)}
CONSTRUCTED = {
    kind.__name__: lambda kind=kind: kind(quality=15)
    for kind in (td.BlockWiener, td.LearnedDeblock, td.BlindDeblock, td.TemporalDeblock)
}


@pytest.mark.parametrize("key", SUBJECTS | MAPPED | CONSTRUCTED)
@torch.no_grad()
def test_built_on_the_meta_device_and_then_loaded(key):
    make = (SUBJECTS | MAPPED | CONSTRUCTED)[key]
    layer, x = moved(make()), decoded(16, 24)
    with torch.device("meta"), warnings.catch_warnings(action="error"):
        empty = make()
    assert all(tensor.is_meta for tensor in empty.state_dict().values()) and repr(empty)
    for load in (by_to_empty, by_assignment, tensor_by_tensor):
        twin = copy.deepcopy(empty)
        load(twin, layer.state_dict())
        same(output(twin, x), output(layer, x))


def test_a_validation_step_comes_first_and_training_is_checkpointed(make):
    layer, x = make(), decoded(16, 24)
    with torch.inference_mode():
        validated = output(layer.eval(), x)
    expected = gradients(layer.train(), layer, x)
    torch.testing.assert_close(validated, expected[0], atol=1e-4, rtol=1e-4)
    for reentrant in (False, True) if expected[0].requires_grad else ():
        found = gradients(partial(checkpoint, layer, use_reentrant=reentrant), layer, x)
        torch.testing.assert_close(found, expected)
    assert all(tensor is None or tensor.isfinite().all() for tensor in expected)


ASSIGNED = [(key, "quality") for key in (*FILTERS, "JPEG", "learnable JPEG", "surviving JPEG")]
ASSIGNED += [(key, "tables") for key in ("JPEG", "learnable JPEG", "bilateral", "learned")]
ASSIGNED += [("bilateral", "project"), ("learned", "project"), ("learned", "deband")]


@pytest.mark.parametrize(("key", "option"), ASSIGNED)
def test_an_option_assigned_under_inference_mode_leaves_it_trainable(key, option):
    layer, twin, x = LAYERS[key](), LAYERS[key](), decoded(16, 24)

    def assign(module):
        values = {"quality": 40, "tables": td.codec.scaled_tables(2)}
        setattr(module, option, values.get(option, True))

    with torch.inference_mode():
        assign(layer)
        layer(x)
    assign(twin)
    same(gradients(layer, layer, x), gradients(twin, twin, x))
    layer.load_state_dict(twin.state_dict())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
def test_cast_with_the_model_that_holds_it(make, dtype):
    layer, x = make(), decoded(16, 24).to(dtype)
    with torch.no_grad():
        expected = output(layer, x.float())
    results = gradients(layer.to(dtype), layer, x)
    assert all(tensor is None or tensor.isfinite().all() for tensor in results)
    assert (results[0].float() - expected).norm() <= 0.01 * expected.norm() + 1e-6


@pytest.fixture
def process_group():
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    yield
    dist.destroy_process_group()


@pytest.mark.parametrize("key", [key for key in LAYERS if key in FILTERS or "learnable" in key])
def test_ddp_takes_gray_and_colour_batches_in_turn(key, process_group):
    layer = LAYERS[key]()
    model = DistributedDataParallel(layer)
    for colour in (False, False, True):
        found = gradients(model, layer, decoded(16, 24, colour))
        assert all(tensor.isfinite().all() for tensor in found)
    # Each call overwrites the buffers with the first rank's, before the other's backward pass.
    (model(decoded(16, 24)) + model(decoded(16, 24))).sum().backward()


class Calling(torch.nn.Module):
    def __init__(self, name, method, *arguments):
        super().__init__()
        self.layer, self.method, self.arguments = td.create(name), method, arguments

    def forward(self, x):
        return getattr(self.layer, self.method)(x, *self.arguments)


@pytest.mark.parametrize(
    "call",
    [(name, "video", 12) for name in td.list_filters() if hasattr(filter_class(name), "video")]
    + [("learned", "correct", Grid(td.codec.quality_tables(15)))],
    ids=lambda call: ".".join(call[:2]),
)
def test_ddp_takes_a_filters_other_methods(call, process_group):
    layer, x = Calling(*call), decoded(16, 32, colour=False).expand(2, -1, -1, -1)
    model = DistributedDataParallel(layer)
    for _ in range(2):
        assert all(tensor.isfinite().all() for tensor in gradients(model, layer, x))


@pytest.mark.filterwarnings("ignore:.*passes them through")
def test_ddp_takes_images_that_pass_through(process_group):
    layer, x = td.Bilateral(), torch.rand(1, 3, 16, 24)
    model = DistributedDataParallel(layer)
    for _ in range(2):
        result, _, *own = gradients(model, layer, x)
        assert torch.equal(result, x) and not any(gradient.any() for gradient in own)
