"""The layers inside other people's PyTorch code."""

import runpy

import onnxruntime
import pytest
import torch
from support import ROOT, libjpeg, photo, psnr, to_image, to_tensor
from torch import nn
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import torchdeblock as td

LAYERS = ["jpeg", "dct", *td.list_filters()]
SMALLER = {"wiener": {"grids": 2}, "diffusion": {"steps": 4}, "pocs": {"iterations": 2}}


def layer_and_input(name, in_colour=("jpeg", "bilateral", "learned")):
    # Tracing takes time for each plane and grid; colour adds no new step to the others.
    x = photo(24, 40, colour=name in in_colour)[None] / 255
    if name == "jpeg":
        return td.JPEG(15, learnable=True), x
    if name == "dct":
        return nn.Sequential(td.BlockDCT(), td.Quantizer(1, learnable=True)), x
    return td.create(name, quality=15, **SMALLER.get(name, {})), td.JPEG(15)(x)


@pytest.mark.parametrize("name", LAYERS)
def test_compiles_into_one_graph_with_its_gradient(name):
    layer, x = layer_and_input(name)
    torch.compiler.reset()
    results = []
    for model in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager")):
        result = model(x.requires_grad_())
        results.append((result, *torch.autograd.grad(result.square().sum(), x)))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def test_compiles_with_the_default_backend():
    model, x = (
        nn.Sequential(td.JPEG(15), td.create("bilateral", quality=15)),
        photo(24, 40) / 255,
    )
    torch.compiler.reset()
    results = [each(x.requires_grad_()) for each in (torch.compile(model, fullgraph=True), model)]
    torch.testing.assert_close(*results)
    gradients = (torch.autograd.grad(y.square().sum(), x) for y in results)
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", LAYERS)
def test_exports_without_our_ops(name):
    layer, x = layer_and_input(name, in_colour=("jpeg", "bilateral"))
    program = torch.export.export(layer, (x,))
    assert "torch.ops.torchdeblock" not in program.graph_module.code
    torch.testing.assert_close(program.module()(x.flip(-1)), layer(x.flip(-1)), atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["jpeg", "learned"])
def test_torchs_own_onnx_exporter_takes_a_layer(name):
    layer, x = layer_and_input(name, in_colour=("jpeg",))
    torch.onnx.export(
        layer.eval(), (torch.rand_like(x),), "model.onnx", input_names=["x"], verbose=False
    )
    (result,) = onnxruntime.InferenceSession("model.onnx").run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(result), layer(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_kernels_run_in_dataloader_workers_after_the_parent_used_them(method):
    pipeline = v2.Compose(
        [td.JPEG(15), *(td.Deblock(name, quality=15) for name in ("wiener", "fuzzy"))]
    )
    x, threads = photo(96, 96), torch.get_num_threads()
    torch.set_num_threads(2)
    expected = pipeline(x)
    loader = DataLoader(
        [x], None, collate_fn=pipeline, num_workers=1, multiprocessing_context=method, timeout=100
    )
    results = list(loader)
    torch.set_num_threads(threads)
    assert psnr(results[0], expected) > 70


def test_transforms_change_images_and_leave_the_rest_alone():
    x = photo()
    sample = {
        "image": tv_tensors.Image(x),
        "video": tv_tensors.Video(x[None]),
        "pil": to_image(x),
        "mask": tv_tensors.Mask(x[0]),
        "boxes": tv_tensors.BoundingBoxes([[1, 2, 30, 40]], format="XYXY", canvas_size=x.shape[1:]),
        "labels": torch.tensor([3]),
    }
    result = v2.Compose([td.RandomJPEG(20), td.Deblock("wiener", quality=20)])(sample)
    expected = td.create("wiener", quality=20)(libjpeg(x, 20))
    assert all(result[key] is sample[key] for key in ("mask", "boxes", "labels"))
    assert all(type(result[key]) is type(sample[key]) for key in sample)
    assert all(
        torch.equal(y, expected)
        for y in (result["image"], result["video"][0], to_tensor(result["pil"]))
    )


def test_random_jpeg_draws_from_its_range_and_deblock_finds_the_quality():
    x, transform = photo(128, 128), td.RandomJPEG((20, 21), p=0.7)
    choices = [x, libjpeg(x, 20), libjpeg(x, 21)]
    drawn = {
        [torch.equal(y, c) for c in choices].index(True) for y in (transform(x) for _ in range(25))
    }
    assert drawn == {0, 1, 2}
    assert psnr(td.Deblock()(choices[1]), x) > psnr(choices[1], x) + 1
    assert not td.Deblock()(choices[1] / 255).requires_grad


def test_the_plain_loop_example():
    names = runpy.run_path(str(ROOT / "examples" / "tune_in_a_plain_loop.py"))
    assert names["after"] > names["before"] + 0.03
    assert repr(td.create("bilateral", "runs/plain-loop.json", quality=10)) == repr(names["layer"])


def test_the_resnet_example():
    names = runpy.run_path(str(ROOT / "examples" / "in_front_of_resnet.py"))
    assert names["after"] < min(names["before"], names["plain"])
