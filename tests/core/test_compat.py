"""Any private name of torch or Numba may be gone in their next release."""

import ast
import copy
import ctypes
import math
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import safetensors.torch
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

import torchdeblock as td
from torchdeblock.core import compat

SOURCE = Path(compat.__file__)
LOOKED_UP = re.findall(r'_private\("(.+?)"\)', SOURCE.read_text()) + [
    f"torch.cpu:_is_{feature}_supported" for feature in ("avx512_bf16", "amx_tile")
]
PRIVATE_MODULE = re.compile(r"(torch|numba|llvmlite|triton)\b(.*\._(?!_)|\.(core|np|runtime)\b)")
PRIVATE_OF_MODULES = {name for name in dir(torch.nn.Module()) if re.match("_[a-z]", name)}

WORK = """
import safetensors.torch, torch, torchdeblock as td
from torchdeblock.forensics.estimate import estimate_grid

x = torch.rand(1, 1, 32, 32, generator=torch.Generator().manual_seed(0), requires_grad=True)
model = torch.nn.Sequential(td.JPEG(20), td.create("bilateral", quality=20))
results = {
    "pixels": model(x),
    "gradient": torch.autograd.grad(model(x).sum(), x)[0],
    "mapped": torch.vmap(model)(x),
    "tables": estimate_grid(td.JPEG(20)(x.repeat(1, 1, 4, 4).roll(3, 3))[0]).tables,
}
results = {name: value.detach().contiguous() for name, value in results.items()}
"""
WITHOUT_ANY = f"""
import pkgutil

def missing(name):
    raise AttributeError(name)

pkgutil.resolve_name = missing
{WORK}
from torchdeblock.benchmark import launches
assert not list(launches.operations())
safetensors.torch.save_file(results, "results.safetensors")
"""


def answers(module):
    """What the module says in each situation that it must tell apart."""
    said, x = [], torch.ones(2)

    def ask(value):
        said.append(module.under_function_transform())
        return value.sum()

    for call in (ask, torch.vmap(ask), torch.func.grad(ask), torch.inference_mode()(ask)):
        call(x)
    with forward_ad.dual_level():
        ask(x)
    with FakeTensorMode():
        fake = torch.ones(2)
        ask(fake)
    said += map(module.is_fake, (x, torch.nn.Parameter(x), x.to("meta"), fake))
    return said + [module.processor_has(feature) for feature in ("avx512_bf16", "amx_tile")]


@pytest.mark.parametrize("gone", LOOKED_UP)
def test_the_answers_are_the_same_without_a_name(gone, monkeypatch):
    expected = answers(compat)
    assert expected[:10] == [False, True, True, False, True, False, False, False, False, True]
    resolve = pkgutil.resolve_name
    monkeypatch.setattr(pkgutil, "resolve_name", lambda name: resolve(name + "_" * (name == gone)))
    without = SimpleNamespace(**runpy.run_path(str(SOURCE)))
    assert without._private(gone) is None
    assert answers(without) == expected
    assert math.isnan(without.graphs_compiled()) == gone.endswith(":counters")
    assert bool(without.numba_options(called_from_python=False)) != gone.endswith("Options")
    if library := without.torch_library():
        ctypes.CDLL(library)


def test_the_package_gives_the_same_results_without_any():
    subprocess.run([sys.executable, "-c", WITHOUT_ANY], check=True)
    exec(WORK, usual := {})
    found = safetensors.torch.load_file("results.safetensors")
    torch.testing.assert_close(found, usual["results"], atol=0, rtol=0)


def test_a_state_dict_is_seen_through_the_public_hook_too(monkeypatch):
    monkeypatch.setattr(compat, "_CAN_OVERRIDE_LOADING", False)
    monkeypatch.delattr(compat.PreparesLoading, "_load_from_state_dict")
    layer = td.create("learned")
    layer.load_state_dict({k: v for k, v in layer.state_dict().items() if k != "debanding"})
    assert not layer.deband


def test_a_shallow_copy_prepares_itself_and_not_its_original():
    original = td.create("learned")
    layer = copy.deepcopy(copy.copy(original))
    layer.load_state_dict({k: v for k, v in layer.state_dict().items() if k != "debanding"})
    assert original.deband and not layer.deband


def test_an_op_or_a_loop_without_the_private_attribute_is_left_alone():
    op, loop = SimpleNamespace(), SimpleNamespace(_cache=SimpleNamespace())
    compat.call_without_compiler(op, print)
    compat.load_without_compiler(op)
    compat.load_without_compiler(loop)
    assert not vars(op) and not vars(loop._cache)


def private_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from filter(PRIVATE_MODULE.match, (start + alias.name for alias in node.names))
        elif isinstance(node, ast.Attribute):
            if PRIVATE_MODULE.match(ast.unparse(node)) or node.attr in PRIVATE_OF_MODULES:
                yield ast.unparse(node)
        elif isinstance(node, ast.Constant) and (
            re.search(r"\btorch\._[a-zA-Z]", str(node.value)) or node.value in PRIVATE_OF_MODULES
        ):
            yield node.value


def test_no_other_file_uses_a_private_name():
    trees = {path: ast.parse(path.read_bytes()) for path in SOURCE.parents[1].rglob("*.py")}
    assert list(private_names(trees.pop(SOURCE)))
    nodes = [node for tree in trees.values() for node in ast.walk(tree)]
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    # What the package defines, assigns to itself, or gets from a NamedTuple.
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    own |= {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls")}
    own |= {"_replace", "_make", "_asdict", "_fields"}
    assert not {node.attr for node in attributes if re.match("_[a-zA-Z]", node.attr)} - own
    used = {path.name: names for path, tree in trees.items() if (names := [*private_names(tree)])}
    assert not used
