"""A subject as an ONNX file. This needs the extra ``export``."""

import io
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import torch
from onnx import helper, numpy_helper
from torch import Tensor

from torchdeblock import __version__
from torchdeblock.exporting.graph import Graph
from torchdeblock.exporting.subject import Subject
from torchdeblock.exporting.tracing import Traced

OPSET = 17
_OUTPUT = "restored"
_OPEN = {0: "batch", 2: "height", 3: "width"}
_ONLY_FATAL = 4
# Smaller arrays save less than the cast that widens them takes up.
_WORTH_HALVING = 16


def to_onnx(subject: Subject, metadata: Mapping[str, str], half: bool) -> Graph:
    """With ``half``, the arrays that float16 holds exactly are stored so."""
    traced = Traced(subject).eval()
    model = _simplified(_traced_graph(traced, subject))
    if half:
        _store_halved(model.graph)
    _shorten_names(model.graph, kept={*subject.input_names, _OUTPUT, ""})
    # Hosts read the channels and the scale from the output's shape.
    model.graph.output[0].type.CopyFrom(model.graph.input[0].type)
    model.producer_name, model.producer_version = "torchdeblock", __version__
    helper.set_model_props(model, dict(metadata))
    # No other domain is imported, so this also refuses any operator that is not standard.
    onnx.checker.check_model(model)
    content = model.SerializeToString()
    return Graph(content, Runner(content), "ONNX Runtime", 1, sorted(traced.readings))


class Runner:
    """An ONNX file in ONNX Runtime, on the CPU and with as many threads as torch has."""

    def __init__(self, content: bytes) -> None:
        self.session = _session(content, onnxruntime.SessionOptions())

    def __call__(self, *inputs: Tensor) -> Tensor:
        pairs = zip(self.session.get_inputs(), inputs, strict=True)
        feed = {declared.name: tensor.contiguous().numpy() for declared, tensor in pairs}
        return torch.from_numpy(self.session.run(None, feed)[0])


def _session(content: bytes, options: onnxruntime.SessionOptions) -> onnxruntime.InferenceSession:
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = _ONLY_FATAL  # Errors are raised too.
    return onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])


def _traced_graph(traced: Traced, subject: Subject) -> bytes:
    file, axes = io.BytesIO(), {"image": _OPEN, "quality": {0: _OPEN[0]}}
    with warnings.catch_warnings():
        # The tracer warns of every shape that is checked. The self-check finds those that matter.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            traced,
            subject.example(),
            file,  # type: ignore[arg-type]
            dynamo=False,
            opset_version=OPSET,
            input_names=subject.input_names,
            output_names=[_OUTPUT],
            dynamic_axes={name: axes[name] for name in subject.input_names} | {_OUTPUT: _OPEN},
        )
    return file.getvalue()


def _simplified(content: bytes) -> onnx.ModelProto:
    """With constants folded and repeated nodes merged. The basic level keeps to the standard."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
    with tempfile.TemporaryDirectory() as folder:
        options.optimized_model_filepath = str(Path(folder, "simplified.onnx"))
        _session(content, options)
        model = onnx.load(options.optimized_model_filepath)
    del model.opset_import[:], model.graph.value_info[:]
    model.opset_import.append(helper.make_opsetid("", OPSET))
    return model


def _store_halved(graph: onnx.GraphProto) -> None:
    casts = []
    for stored in graph.initializer:
        values, name = numpy_helper.to_array(stored), stored.name
        if values.dtype != np.float32 or values.size < _WORTH_HALVING:
            continue
        with np.errstate(over="ignore"):
            halves = values.astype(np.float16)
        if np.array_equal(halves, values):
            stored.CopyFrom(numpy_helper.from_array(halves, f"{name} in float16"))
            casts.append(helper.make_node("Cast", [stored.name], [name], to=onnx.TensorProto.FLOAT))
    nodes = [*casts, *graph.node]
    del graph.node[:]
    graph.node.extend(nodes)


def _shorten_names(whole: onnx.GraphProto, kept: set[str]) -> None:
    """The exporter's names are paths of modules, and take more room than a small network."""
    names = {name: name for name in kept}

    def short(name: str) -> str:
        return names.setdefault(name, f"v{len(names)}")

    for graph in _graphs(whole):
        for value in (*graph.initializer, *graph.input, *graph.output, *graph.value_info):
            value.name = short(value.name)
        for node in graph.node:
            node.input[:], node.output[:] = map(short, node.input[:]), map(short, node.output[:])
            node.name = f"{node.op_type}_{node.output[0]}"
            node.ClearField("doc_string")


def _graphs(graph: onnx.GraphProto) -> Iterator[onnx.GraphProto]:
    """A graph, and the branches and loops inside it."""
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from _graphs(attribute.g)
