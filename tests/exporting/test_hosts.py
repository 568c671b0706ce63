"""Each filter's ONNX file against torch, in two runtimes, and as chaiNNer and vs-mlrt load it."""

import cv2
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from onnx.tools.update_model_dims import update_inputs_outputs_dims
from support import photo

import torchdeblock as td

SMALLER = {"wiener": {"grids": 2}, "diffusion": {"steps": 3}, "pocs": {"iterations": 1}}
# Colour takes three times as long, and adds no new step to the others.
IN_COLOUR = ("bilateral", "fuzzy", "learned", "blind", "temporal")


def difference(found, expected):
    assert found.shape == expected.shape
    return np.abs(found - expected.numpy()).mean() * 255


def dimensions(value):
    return [dim.dim_param or dim.dim_value for dim in value.type.tensor_type.shape.dim]


def shape_that_chainner_infers(path, channels):
    """It fixes the input at 16×16 and takes the scale from ONNX's strict shape inference."""
    model = onnx.load(path)
    (image,), (result,) = model.graph.input, model.graph.output
    assert dimensions(image) == dimensions(result) == ["batch", channels, "height", "width"]
    fixed = {image.name: [1, channels, 16, 16]}, {result.name: dimensions(result)}
    update_inputs_outputs_dims(model, *fixed)
    return dimensions(onnx.shape_inference.infer_shapes(model, strict_mode=True).graph.output[0])


def session_of_vs_mlrt(path, height, width):
    """It fixes the input at a tile's size, and allocates the output that the session states."""
    model = onnx.load(path)
    image, result = (
        v.type.tensor_type.shape.dim for v in (*model.graph.input, *model.graph.output)
    )
    image[0].dim_value = result[0].dim_value = 1
    image[2].dim_value, image[3].dim_value = height, width
    inferred = onnx.shape_inference.infer_shapes(model)
    return onnxruntime.InferenceSession(inferred.SerializeToString())


@pytest.mark.parametrize("name", td.list_filters())
def test_a_filter_runs_in_each_host(name):
    channels = 3 if name in IN_COLOUR else 1
    layer = td.create(name, quality=15, **SMALLER.get(name, {}))
    path = str(td.export(layer, "f.onnx", gray=channels == 1).path)
    layer.requires_grad_(False)

    def jpeg(*size):
        return td.JPEG(15)(photo(*size, colour=channels == 3)[None] / 255)

    model = onnx.load(path)
    assert [(each.domain, each.version) for each in model.opset_import] == [("", 17)]
    assert {node.domain for node in model.graph.node} == {""} and model.ir_version <= 8
    session = onnxruntime.InferenceSession(path)
    for x in (jpeg(1, 1), jpeg(16, 16), jpeg(8, 33)):
        assert difference(session.run(None, {"image": x.numpy()})[0], layer(x)) < 0.01

    assert shape_that_chainner_infers(path, channels)[1:] == [channels, 16, 16]

    x, session = jpeg(37, 51), session_of_vs_mlrt(path, 37, 51)
    expected = layer(x)
    assert difference(x.numpy(), expected) > 0.1
    for end in (*session.get_inputs(), *session.get_outputs()):
        assert (end.type, end.shape) == ("tensor(float)", [1, channels, 37, 51])
    assert difference(session.run(None, {"image": x.numpy()})[0], expected) < 0.01

    if int(cv2.__version__.partition(".")[0]) >= 5:
        network = cv2.dnn.readNetFromONNX(path)
        network.setInput(x.numpy())
        assert difference(network.forward(), expected) < 0.01


def test_tiles_with_the_stated_margin_give_the_whole_picture():
    facts = td.export("zero-mask", "f.onnx", quality=10).metadata
    margin, start = int(facts["tile_margin"]), int(facts["tile_multiple"])
    session = onnxruntime.InferenceSession("f.onnx")
    x = td.JPEG(10)(torch.rand(1, 3, 24, 256)).numpy()

    def error_of_a_tile_from(left):
        whole, tile = (session.run(None, {"image": each})[0] for each in (x, x[..., left:].copy()))
        return np.abs(tile[..., margin:] - whole[..., left + margin :]).max() * 255

    assert error_of_a_tile_from(start) < 0.001 and error_of_a_tile_from(start + 3) > 1
