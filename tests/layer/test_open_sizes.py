"""Graphs whose height and width are left open."""

import onnxruntime
import torch
from support import photo
from torch._dynamo.testing import CompileCounter

import torchdeblock as td

SIZES = [(35, 51), (32, 48), (17, 26), (40, 40)]


def pixels(size, colour=False):
    return td.JPEG(15)(photo(*size, colour=colour)[None] / 255)


def exported(layer):
    sizes = dict.fromkeys((2, 3), torch.export.Dim.DYNAMIC)
    return torch.export.export(layer.eval(), (pixels(SIZES[0]),), dynamic_shapes=(sizes,))


def test_one_compiled_graph_serves_every_size():
    layers, counter = (
        torch.nn.Sequential(td.JPEG(10), td.create("bilateral", quality=10)),
        CompileCounter(),
    )
    torch.compiler.reset()
    compiled = torch.compile(layers, dynamic=True, fullgraph=True, backend=counter)
    for size in SIZES:
        x = pixels(size, colour=True)
        results = [model(x.requires_grad_()) for model in (compiled, layers)]
        torch.testing.assert_close(*results)
        torch.testing.assert_close(*(torch.autograd.grad(y.sum(), x) for y in results))
    assert counter.frame_count == 1


def test_an_exported_graph_serves_every_size():
    layer = td.JPEG(30)
    program = exported(layer).module()
    for x in map(pixels, SIZES):
        torch.testing.assert_close(program(x), layer(x))


def test_torchs_own_onnx_exporter_serves_every_size():
    layer = td.Bilateral(quality=15, radius=1)
    torch.onnx.export(exported(layer), f="model.onnx", verbose=False)
    session = onnxruntime.InferenceSession("model.onnx")
    for x in map(pixels, SIZES):
        (result,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
        torch.testing.assert_close(torch.from_numpy(result), layer(x), atol=1e-4, rtol=0)
