"""``td.Damage`` against Pillow, imagecodecs, PyAV and SciPy."""

import copy
import gc
import io
import pickle
import sys
import threading
from multiprocessing.reduction import ForkingPickler
from unittest import mock

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image, features
from scipy import ndimage
from support import libjpeg, photo, psnr, to_image, to_tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchdeblock as td
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.damage import described
from torchdeblock.data.originals import Images
from torchdeblock.jobs.damage_steps import CODECS

av = pytest.importorskip("av")


def batch(count=4, height=32, width=40):
    return torch.stack([photo(height + 9 * n, width)[:, -height:] for n in range(count)])


def pillow(pixels, kind, **options):
    to_image(pixels).save(file := io.BytesIO(), kind, **options)
    return to_tensor(Image.open(file).convert(to_image(pixels).mode))


def jxl(pixels, quality):
    file = imagecodecs.jpegxl_encode(np.array(to_image(pixels)), level=quality)
    return to_tensor(imagecodecs.jpegxl_decode(file))


def scaled(pixels, height, width):
    return to_tensor(to_image(pixels).resize((width, height), Image.Resampling.BICUBIC))


def pyav(frames, encoder, qp):
    """As a user would write it."""
    with av.open(file := io.BytesIO(), "w", format="mp4") as container:
        stream = container.add_stream(encoder, 25, {"qp": str(qp), "threads": "1"})
        stream.height, stream.width = frames.shape[-2:]
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_image(to_image(frame))))
        container.mux(stream.encode())
    with av.open(io.BytesIO(file.getvalue())) as container:
        return torch.stack([to_tensor(frame.to_image()) for frame in container.decode()])


def gradient(layer, x, upstream=None):
    x = x.clone().requires_grad_()
    torch.manual_seed(0)
    y = layer(x)
    return torch.autograd.grad(y, x, torch.randn_like(y) if upstream is None else upstream)[0]


LIBRARIES = {
    "jpeg:30": lambda x: libjpeg(x, 30),
    "webp:40": lambda x: pillow(x, "WEBP", quality=40),
    "avif:50": lambda x: pillow(x, "AVIF", quality=50, max_threads=1),
    "jxl:60": lambda x: jxl(x, 60),
    "jxl:100": lambda x: x,
    "crop:5,3 resize:2 jpeg:50": lambda x: libjpeg(scaled(x[:, 3:, 5:], 60, 64), 50),
    "shrink:0.3 webp:70": lambda x: pillow(scaled(scaled(x, 10, 11), 33, 37), "WEBP", quality=70),
}


@pytest.mark.parametrize("damage", LIBRARIES)
@pytest.mark.parametrize("colour", [False, True])
def test_forward_is_the_librarys_output_in_the_layer_and_the_commands(damage, colour):
    x, layer = photo(33, 37, colour=colour), td.Damage(damage)
    expected = LIBRARIES[damage](x)
    assert torch.equal(layer(x), expected)
    assert torch.equal(layer((x / 255).requires_grad_()), expected / 255)
    assert torch.equal(described(layer)[0].sample(Images([x]), 0).plain, expected)


@pytest.mark.parametrize("damage", ["shrink:0.6 blur:1 webp:40", "resize:0.7 jpeg:30"])
def test_a_run_damages_floats_as_the_layer_does(damage):
    x, layer = 0.01 + photo(33, 37) / 261, td.Damage(damage)
    _, source, tables = described(layer)[0].spoil(x, np.random.default_rng(0))
    assert torch.equal(source if tables is None else td.JPEG(tables=tables)(source), layer(x))


def test_a_layers_noise_is_as_strong_in_a_run_with_other_units():
    x, level = torch.full((1, 64, 64), 0.5), 4000 / 255
    (condition,) = described(td.Damage("noise:15", value_range=(-1000, 3000)), level=level)
    assert condition.value == pytest.approx(15 * level)
    noisy = condition.spoil(x, np.random.default_rng(0)).source
    assert noisy.std() * 255 == pytest.approx(15, rel=0.05)


def test_h264_is_pyavs_on_pictures_and_on_a_clip():
    x = batch()
    assert torch.equal(td.Damage("h264:35")(x)[2], pyav(x[2:3], "libx264", 35)[0])
    expected = pyav(x, "libx264", 35)
    assert torch.equal(td.Damage("h264:35", clips=True)(torch.stack([x, x]))[1], expected)
    assert torch.equal(td.Damage("h264:35")(tv_tensors.Video(x)), expected)


@pytest.mark.parametrize("codec", CODECS)
def test_every_video_codec_takes_any_size_and_follows_its_qp(codec, capfd):
    fine, coarse = (td.Damage(f"{codec}:{qp}", clips=True) for qp in CODECS[codec])
    for x in (batch(3, 33, 37), photo(19, 1, colour=False)[None]):
        assert psnr(fine(x), x) > max(30, psnr(coarse(x), x) + 3)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("sigma", [0, 0.4, 1.5, 9])
def test_blur_is_scipys_for_any_channels_and_keeps_the_depth_of_floats(sigma):
    x = torch.rand(5, 12, 21, dtype=torch.float64)
    expected = ndimage.gaussian_filter(x.numpy(), (0, sigma, sigma))
    np.testing.assert_allclose(td.Damage(f"blur:{sigma}")(x), expected, atol=1e-12)


def test_each_image_draws_and_what_it_drew_does_the_same_again():
    layer, x = td.Damage(["shrink:0.5-1 blur:0-1.5 webp:40-80", "jpeg:10-12", "blur:1"]), batch(16)
    assert layer.drawn == []
    result = layer(x / 255)
    assert {draw.choice for draw in layer.drawn} == {0, 1, 2} and len(set(layer.drawn)) > 6
    for pixels, found, draw in zip(x, result, layer.drawn, strict=True):
        assert torch.equal(td.Damage(str(draw))(pixels / 255), found)


def test_draws_follow_torchs_generator_or_a_given_one():
    x, text = batch(), "noise:1-9 jpeg:10-90"
    first, second = td.Damage(text)(x), td.Damage(text)(x)
    torch.manual_seed(0)
    assert torch.equal(td.Damage(text)(x), first) and not torch.equal(first, second)
    state = torch.get_rng_state()
    own = [td.Damage(text, generator=torch.Generator().manual_seed(n))(x) for n in (1, 1, 2)]
    td.Damage("jpeg:50")(x)
    assert torch.equal(own[0], own[1]) and not torch.equal(own[0], own[2])
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("damage", "choices"),
    [
        ("crop:0-9,0-9 resize:0.5-2 jpeg:10-90", 1),
        (["resize:0.5 jpeg:10-90", "jpeg:10-90"], 1),
        (["resize:0.5-2 jpeg:10-90", "resize:0.5-2 webp:10-90"], 2),
    ],
)
def test_a_change_of_size_is_drawn_once_for_a_batch(damage, choices):
    layer, x = td.Damage(damage), batch(8)
    assert len({layer(x).shape for _ in range(6)}) > 1
    assert len({draw.stages[:-1] for draw in layer.drawn}) == 1 < len(set(layer.drawn))
    assert len({draw.choice for draw in layer.drawn}) == choices


def test_encoders_run_in_threads_with_the_same_result(monkeypatch):
    layer, x, save = td.Damage("webp:40"), batch(2), Image.Image.save
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    expected, both = layer(x), threading.Barrier(2, timeout=20)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(Image.Image, "save", lambda *a, **k: (both.wait(), save(*a, **k)))
    assert torch.equal(layer(x), expected)


def own_webp(x):
    return pillow((x[0] * 255).round().byte(), "WEBP", quality=40)[None] / 255


def test_a_function_serves_as_a_codec_also_in_copies_and_after_its_layer_is_gone():
    x, layer = batch() / 255, td.Damage(own_webp)
    twins = [copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))]
    result = layer(leaf := x.clone().requires_grad_())
    del layer
    gc.collect()
    result.backward(x)
    torch.testing.assert_close(leaf.grad, gradient(td.Damage("webp:40"), x, x))
    assert all(torch.equal(twin(x), td.Damage("webp:40")(x)) for twin in twins)
    assert torch.equal(td.Damage(td.JPEG(30).encode)(x), td.JPEG(30)(x))


@pytest.mark.parametrize("damage", ["blur:1.2 shrink:0.6", "crop:2,1 resize:1.4", "resize:0.5"])
def test_linear_stages_have_their_true_gradient(damage):
    x = (0.4 + 0.2 * torch.rand(1, 1, 6, 7, dtype=torch.float64)).requires_grad_()
    assert torch.autograd.gradcheck(td.Damage(damage), x, fast_mode=True)
    assert torch.autograd.gradgradcheck(td.Damage(damage), x, fast_mode=True)


def test_straight_through_and_a_lossless_codec_have_slope_1_within_the_range():
    x, upstream = batch() / 255, torch.randn(4, 3, 32, 40)
    x[0], x[1, 0, 0, 0] = 1, 1.1
    expected = upstream * (x <= 1)
    assert torch.equal(gradient(td.Damage("webp:40", "straight-through"), x, upstream), expected)
    for lossless in ("jxl:100", lambda y: y):
        torch.testing.assert_close(gradient(td.Damage(lossless), x, upstream), expected)


def test_function_transforms_agree_with_autograd():
    layer, x, change = td.Damage("shrink:0.7 webp:40"), batch(2) / 255, torch.randn(2, 3, 32, 40)
    each = torch.vmap(torch.func.grad(lambda y, w: (layer(y) * w).sum()))(x, change)
    torch.testing.assert_close(each, gradient(layer, x, change))
    pushed = torch.func.jvp(layer, (x,), (x - 0.5,))[1]
    assert (pushed * change).sum().item() == pytest.approx(
        (each * (x - 0.5)).sum().item(), rel=1e-3
    )


def test_a_compiled_graph_has_one_op_for_each_stage():
    layer, x, graphs = td.Damage(["blur:0-1 webp:20-80", "h264:35", own_webp]), batch() / 255, []

    def backend(graph, inputs):
        graphs.append(graph)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    compiled = torch.compile(layer, backend=backend, fullgraph=True)
    found, drawn = gradient(compiled, x), layer.drawn
    assert torch.equal(found, gradient(layer, x)) and drawn == layer.drawn
    compiled(x.requires_grad_())
    assert drawn != layer.drawn
    assert [graph.code.count("torchdeblock.damage_stage") for graph in graphs] == [2]


def test_a_nan_stays_in_its_image():
    x = batch(2) / 255
    x[0, 0, 0, 0] = torch.nan
    for damage in ("webp:40", "blur:1 jpeg:40", "shrink:0.5"):
        assert td.Damage(damage)(x).isnan().flatten(1).any(1).tolist() == [True, False]


def test_as_a_transform_it_keeps_types_and_leaves_the_rest():
    x, mask = photo(32, 40), tv_tensors.Mask(torch.ones(32, 40))
    augment, expected = v2.Compose([td.Damage("webp:40")]), pillow(x, "WEBP", quality=40)
    image, same, label = augment(tv_tensors.Image(x), mask, 3)
    assert isinstance(image, tv_tensors.Image) and same is mask and label == 3
    assert torch.equal(image, expected) and torch.equal(to_tensor(augment(to_image(x))), expected)
    with pytest.warns(UserWarning, match="size but not the Mask"):
        td.Damage("resize:0.5")(tv_tensors.Image(x), mask)


class Draws(torch.utils.data.Dataset):
    def __init__(self, layer):
        self.layer, self.pixels = layer, photo(16, 16)

    def __len__(self):
        return 2

    def __getitem__(self, number):
        self.layer(self.pixels)
        return str(self.layer.drawn[0])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("own", [False, True])
def test_workers_and_epochs_draw_differently(own):
    layer = td.Damage("blur:0-2 webp:10-90", generator=torch.Generator() if own else None)
    loader = torch.utils.data.DataLoader(Draws(layer), batch_size=None, num_workers=2)
    assert len({*loader, *loader}) == 4


def test_a_generator_reaches_a_spawned_process_without_shared_memory():
    generator, x = torch.Generator().manual_seed(1), photo(16, 16)
    layers = [td.Damage(["blur:0-2", own_webp], generator=generator) for _ in range(2)]
    with mock.patch("torchdeblock.data.spawning.get_spawning_popen", object):
        sent = bytes(ForkingPickler.dumps(layers))
    twins = pickle.loads(sent)
    assert b"rebuild_storage" not in sent and twins[0].generator is twins[1].generator
    assert all(torch.equal(a(x), b(x)) for a, b in zip(layers * 3, twins * 3, strict=True))


def test_a_missing_encoder_names_what_to_install(monkeypatch):
    monkeypatch.setattr(features, "check", lambda name: False)
    with pytest.raises(UsageError, match=r"no avif encoder.*pip install.*pillow"):
        td.Damage("avif:50")
    monkeypatch.setitem(sys.modules, "av", None)
    for name in [name for name in sys.modules if name.startswith("torchdeblock.io.video")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(UsageError, match=r"torchdeblock\[video\]"):
        td.Damage(["jpeg:50", "h264:30"])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: td.Damage([]), UsageError, "at least one"),
        (lambda: td.Damage(50), UsageError, "text such as"),
        (lambda: td.Damage("shrink:2"), UsageError, "from 0.05 to 1"),
        (lambda: td.Damage("jpeg:50", "survivng"), UsageError, "did you mean 'surviving'"),
        (lambda: td.Damage("jpeg:50")(np.zeros((8, 8, 3))), TypeError, "to_image"),
        (lambda: td.Damage("webp:50")(torch.rand(4, 8, 8)), ValueError, "1 or 3 channels"),
        (lambda: td.Damage("jpeg:50", clips=True)(photo()), ValueError, "T, C, H, W"),
        (lambda: td.Damage("mpeg1:9")(torch.rand(1, 1, 5000)), UsageError, "smaller crops"),
        (lambda: described(td.Damage("jpeg:9", subsampling="444")), UsageError, "the run that"),
        (lambda: described([td.Damage("jpeg:9", subsampling="444")]), UsageError, "the run that"),
        (lambda: td.Damage([td.Damage("jpeg:9", subsampling="444")]), UsageError, "around it"),
        (lambda: described(td.Damage("blur:1 h264:30", clips=True)), UsageError, "by itself"),
        (lambda: td.Damage(lambda x: x * 255)(photo()), UsageError, "divide its result by 255"),
        (lambda: td.Damage("crop:200,0")(photo()), InputError, "crop less"),
        (lambda: td.Damage(lambda x: x[..., 1:])(photo()), UsageError, "its input's shape"),
    ],
)
def test_a_mistake_names_the_cure(call, error, words):
    with pytest.raises(error, match=words):
        call()
