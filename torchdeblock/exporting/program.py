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


def to_program(subject: Subject, metadata: Mapping[str, str]) -> Graph:
    """What is checked is the program that was saved: to load it takes as long as to export it."""
    open_size = torch.export.Dim.DYNAMIC
    example = subject.example()
    sizes = (dict.fromkeys((0, 2, 3), open_size), {0: open_size})[: len(example)]
    with without_shape_cache():
        program = torch.export.export(subject, example, dynamic_shapes=sizes, strict=False)
    # Stack traces hold this machine's paths, and example inputs would be pickled.
    for module in program.graph_module.modules():
        for node in module.graph.nodes if isinstance(module, torch.fx.GraphModule) else ():
            node.meta.pop("stack_trace", None)
    run = program.module()
    program.example_inputs = None
    file = io.BytesIO()
    torch.export.save(program, file, extra_files={METADATA_FILE: json.dumps(dict(metadata))})
    return Graph(file.getvalue(), run, "torch", _SMALLEST, [])
