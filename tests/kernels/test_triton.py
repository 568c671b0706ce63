"""What can be known of the Triton kernels without a GPU."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from support import ROOT

import torchdeblock as td
from torchdeblock.benchmark import launches
from torchdeblock.codec import jpeg
from torchdeblock.filters import diffusion, fuzzy, wiener
from torchdeblock.kernels import gpu
from torchdeblock.kernels.gpu import trials
from torchdeblock.layer import window

needs_triton = pytest.mark.skipif(not gpu.installed(), reason="needs Triton")


@needs_triton
def test_kernels_equal_their_definitions_in_the_interpreter():
    # Triton reads its switch on import, so this takes a process of its own.
    switches = {"TRITON_INTERPRET": "1", "TORCHDEBLOCK_KERNELS": "triton"}
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name("interpreted.py")]
    run = subprocess.run(
        command, env=os.environ | switches, cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout


@needs_triton
@pytest.mark.parametrize("capability", [75, 80, 90])
def test_every_kernel_is_tried_and_compiles(capability, tmp_path, monkeypatch):
    import triton
    from triton.backends.compiler import GPUTarget
    from triton.runtime.jit import mangle_type

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    forms = {}
    for module in (window, diffusion, wiener, fuzzy, jpeg):
        work = partial(trials.results, module._trial, torch.device("meta"), True)
        for launch in launches.rehearsed(work, with_kernels=True)[1]:
            forms[launch.kernel.fn, *launch.constants.values()] = launch
    sources = "".join(path.read_text("utf-8") for path in Path(gpu.__file__).parent.glob("*.py"))
    assert len({form[0] for form in forms}) == sources.count("\n@kernel\n")
    for kernel, arguments, constants in forms.values():
        types = dict(zip(kernel.arg_names, map(mangle_type, arguments), strict=False))
        types = {name: "i32" if kind == "constexpr" else kind for name, kind in types.items()}
        source = triton.compiler.ASTSource(
            kernel, types | dict.fromkeys(constants, "constexpr"), constants
        )
        compiled = triton.compile(source, target=GPUTarget("cuda", capability, 32))
        assert compiled.asm["cubin"] and "tf32" not in compiled.asm["ptx"]
        assert compiled.metadata.shared <= 48 * 1024


def _wrong(images, *_):
    return images.clone(), torch.ones_like(images[:, :1])


def _failing(*_):
    raise RuntimeError("no kernel image")


@pytest.mark.parametrize(("kernel", "says"), [(_wrong, "differs"), (_failing, "no kernel image")])
def test_a_kernel_that_fails_its_trial_gives_way_with_one_warning(kernel, says, monkeypatch):
    def backward(grad, *inputs):
        return tuple(map(torch.zeros_like, inputs[:4]))

    x, layer = torch.rand(3, 9, 11), td.Bilateral(sigma_range=30)
    expected, state = layer(x), torch.get_rng_state()
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "triton")
    monkeypatch.setattr(trials, "_verdicts", {})
    monkeypatch.setattr(trials, "installed", lambda: True)
    monkeypatch.setattr(gpu, "kernel_of", lambda name: backward if "backward" in name else kernel)
    torch.compiler.reset()
    with pytest.warns(UserWarning, match=says) as said:
        results = [torch.compile(layer, fullgraph=True, backend="eager")(x), layer(x)]
    assert sum("Triton" in str(warning.message) for warning in said) == 1
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(results, [expected] * 2, atol=1e-4, rtol=0)


@pytest.mark.parametrize("with_kernels", [False, pytest.param(True, marks=needs_triton)])
@pytest.mark.parametrize("name", launches.ONE_AT_A_TIME)
def test_a_step_takes_few_operations(name, with_kernels):
    most = launches.MOST_WITH_KERNELS if with_kernels else launches.ONE_AT_A_TIME[name] / 5
    assert 100 < launches.step_operations(td.create(name, quality=10), with_kernels) <= most


def test_the_benchmark_of_a_device(cli, monkeypatch):
    monkeypatch.setattr(launches, "milliseconds", lambda *works: [w() or 1.0 for w in works])
    rows = list(launches.on_device(torch.device("cpu"), (1, 16, 16)))
    assert [row.what.partition(",")[0] for row in rows] == ["JPEG", *launches.ONE_AT_A_TIME]
    status, out, err = cli("benchmark", "--device", "cuda", "--threads", torch.get_num_threads())
    if torch.cuda.is_available():
        assert status == 0 and "on cuda" in out
    else:
        assert status == 2 and "no such GPU" in err
