"""A subject as a ``torch.export`` program."""

import io
import json
from collections.abc import Mapping

import torch

from torchdeblock.core.compat import without_shape_cache
from torchdeblock.exporting.graph import Graph
from torchdeblock.exporting.subject import Subject

METADATA_FILE = "torchdeblock.json"
# torch.export takes a length of 1 for a special case, so a plane of chroma needs two blocks.
_SMALLEST = 17
_OWN_NAMESPACES = ("aten", "prims", "higher_order")


def to_program(subject: Subject, metadata: Mapping[str, str]) -> Graph:
    """What runs is loaded from the file's bytes, as it is for whoever gets the file."""
    open_size = torch.export.Dim.DYNAMIC
    example = subject.example()
    sizes = (dict.fromkeys((0, 2, 3), open_size), {0: open_size})[: len(example)]
    with without_shape_cache():
        program = torch.export.export(subject, example, dynamic_shapes=sizes, strict=False)
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            if getattr(node.target, "namespace", "aten") not in _OWN_NAMESPACES:
                raise ValueError(f"{node.target} is not one of torch's own operators")
            node.meta.pop("stack_trace", None)  # It holds this machine's paths.
    program.example_inputs = None  # They would be pickled.
    file = io.BytesIO()
    torch.export.save(program, file, extra_files={METADATA_FILE: json.dumps(dict(metadata))})
    content = file.getvalue()
    with without_shape_cache():
        run = torch.export.load(io.BytesIO(content)).module()
    return Graph(content, run, "torch", _SMALLEST, [])
