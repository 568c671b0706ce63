"""Layers and commands on the stand-in device. ``test_devices`` gives this its own process."""

import io
import sys
from pathlib import Path

import pytest
import torch
from subjects import LAYERS, METRICS, decoded
from support import load, photo, photo_folder, psnr, save_jpeg, table_rows

import torchdeblock as td
from torchdeblock.benchmark import agreement
from torchdeblock.core import precision

sys.path.insert(0, str(Path(__file__).parent))
from stand_in import DEVICE, NAME, like, operations

CASES = {case.name: case for case in agreement.cases((35, 45))}
QUICK = {"steps": 2, "batch": 2, "crop": 32, "validations": 1, "validation_size": 32}
QUICK |= {"validation_images": 1, "ranges": False}


@pytest.fixture(params=["cuda", "mps"])
def kind(request):
    with like(request.param):
        yield request.param
        assert operations, "nothing ran on the device"


@pytest.fixture
def mps():
    """The stricter kind: it refuses all that the other does."""
    with like("mps"):
        yield
        assert operations, "nothing ran on the device"


def numbers(rows):
    return [value for row in rows for value in row.values() if isinstance(value, int | float)]


def test_the_stand_in_has_the_habits_that_it_stands_for(kind):
    x = torch.full((2, 2), 1 + 2**-12, device=DEVICE)
    with pytest.raises(RuntimeError, match="two devices"):
        x + torch.ones(2)
    with pytest.raises((RuntimeError, TypeError)):
        x.numpy()
    if kind == "mps":
        with pytest.raises(TypeError, match="float64"):
            x.double()
    else:
        image = x[None, None].requires_grad_()
        torch.conv2d(image, image.detach()).backward()
        assert (x @ x)[0, 0].item() == 2 and image.grad.sum().item() == 4


@pytest.mark.parametrize("name", CASES)
def test_layers_and_metrics_agree_with_the_cpu(name, kind):
    result = agreement.compared(CASES[name], DEVICE)
    assert result.agrees and not result.note, result


# What the conformance suite has and the check has not, so that no later layer is left out.
@pytest.mark.parametrize("name", sorted(LAYERS.keys() - CASES.keys()))
def test_other_layers_agree_too(name, kind):
    def seeded(layer, pixels, _):
        torch.manual_seed(0)
        return layer(pixels) - pixels.detach()

    x = decoded(24, 32)
    result = agreement.compared(agreement.Case(name, LAYERS[name](), seeded, x, x), DEVICE)
    assert result.agrees, result


def test_the_check_has_every_metric():
    checked = {name.split()[-1] for name in CASES}
    assert METRICS.keys() - checked == {"Loss", "mdd", "mdi"}  # Sums and parts of the others.


def test_ssim_takes_no_float64_on_cuda():
    with like("cuda"):
        for name in ("1 - ssim", "1 - ms_ssim"):
            CASES[name].results(DEVICE)
    assert operations and torch.float64 not in {dtype for _, dtype in operations}


def test_the_check_names_what_differs_and_what_fails(cli, monkeypatch):
    chosen = [CASES[name] for name in ("mse", "JPEG", "100 - ssimulacra2")]
    chosen.append(agreement.Case("broken", None, lambda _, x, y: x - y.cpu(), *[torch.ones(3)] * 2))
    monkeypatch.setattr(agreement, "cases", lambda: chosen)
    with like("cuda"), monkeypatch.context() as unguarded:
        unguarded.setattr(precision, "_shortened", lambda *_: False)
        status, out, _ = cli("benchmark", "--check", "--device", "auto", "--threads", 1)
    rows = table_rows(out)
    assert status == 1 and f"on {NAME}:0" in out and "1 of 4 agree" in out
    assert [row["agrees"] for row in rows] == ["yes", "NO", "NO", "NO"]
    assert "two devices" in rows[-1]["note"]


def test_transforms(mps):
    x = torch.stack([photo(16, 24)] * 4)
    jpeg = td.RandomJPEG((10, 50), ["420", "444"], per_sample=True)
    results = []
    for device in ("cpu", DEVICE):
        torch.manual_seed(0)
        results.append(jpeg(x.to(device)).cpu())
    assert torch.equal(*results)
    page = td.JPEG(20)(photo(64, 64))
    deblock = td.Deblock("lowpass")
    assert psnr(deblock(page), deblock.to(DEVICE)(page.to(DEVICE)).cpu()) > 60


VIDEO = {"damage": ["mpeg4:20"], "steps": 1}
TUNINGS = {
    "settings": {"filter": "lowpass", "quality": [20], "ranges": True, "loss": "psnr + 20*ssim"},
    "network": {"filter": "learned", "preset": "fast", "quality": [20], "teacher": "fast"},
    "tables": {"filter": "jpeg", "bpp": [4], "post_filter": "lowpass"},
    "before": {"filter": "diffusion", "before_jpeg": True, "bpp": [4]},
    "frames": VIDEO | {"filter": "lowpass"},
    "temporal": VIDEO | {"filter": "temporal"},
    "estimator": VIDEO | {"filter": "temporal", "freeze": ["network"]},
}


@pytest.mark.parametrize("name", TUNINGS)
def test_tune_writes_its_run_and_resumes(name, mps):
    if "damage" in TUNINGS[name]:
        pytest.importorskip("av")
    flags = QUICK | TUNINGS[name] | {"data": photo_folder("in", 2), "logdir": "run"}
    result = td.tune(**flags, device=NAME)
    assert all(parameter.device == DEVICE for parameter in result.filter.parameters())
    if name == "settings":
        resumed = td.tune(**flags | {"steps": 3}, device=NAME, resume=True)
        assert resumed.rows and Path("run/tuned.json").exists()


def test_tune_ends_where_it_does_on_the_cpu(kind):
    flags = QUICK | {"quality": [20], "data": photo_folder("in", 2), "loss": "ssimulacra2"}
    here, there = (td.tune("lowpass", **flags, device=d).filter for d in ("cpu", NAME))
    coded = td.JPEG(20).encode(photo(32, 32) / 255)
    start = td.create("lowpass", "handcrafted")(coded)
    assert psnr(here(coded), there(coded.to(DEVICE)).cpu()) > 90 > psnr(here(coded), start)


def test_evaluate_and_sweep(kind):
    def loss(output, reference):
        return (output - reference).abs().mean()

    flags = {"data": photo_folder("in", 1, 32), "quality": [20], "loss": loss}
    flags["metrics"] = ["psnr", "ssim", "ssimulacra2"]
    here, there = (td.evaluate("lowpass", **flags, device=d).rows for d in ("cpu", NAME))
    for name in ("psnr", "ssim", "ssimulacra2", "loss"):
        assert [row[name] for row in there] == pytest.approx([row[name] for row in here], rel=1e-3)
    assert td.sweep("bilateral", grid=["sigma_range=5,20"], **flags, device=NAME).rows


@pytest.mark.parametrize("source", ["in.jpg", "in.png", "enlarged.png"])
def test_restore_a_picture(source, mps):
    from PIL import Image

    with Image.open(save_jpeg("in.jpg", photo(96, 96), 10)) as image:
        image.crop((3, 2, 96, 96)).save("in.png")
        image.resize((144, 144), Image.Resampling.BICUBIC).save("enlarged.png")
    for device in ("cpu", NAME):
        td.restore(source, f"{device}.png", device=device)
    assert psnr(load("cpu.png"), load(f"{NAME}.png")) > 55 > psnr(load("cpu.png"), load(source))


def test_restore_pixels_that_are_on_the_device(mps):
    x = td.JPEG(10)(photo(64, 64))
    result = td.restore(x.to(DEVICE), device=NAME)
    assert result.device == DEVICE and psnr(result.cpu(), td.restore(x)) > 55


@pytest.mark.parametrize("codec", ["mpeg4", "mjpeg"])
def test_restore_a_video(codec, mps):
    av = pytest.importorskip("av")
    with av.open("in.avi", "w") as file:
        stream = file.add_stream(codec, 25, {"qmin": "20", "qmax": "20"})
        stream.width, stream.height = 48, 32
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        for shift in range(3):
            pixels = photo(32, 48 + shift)[..., shift:].permute(1, 2, 0).contiguous()
            file.mux(stream.encode(av.VideoFrame.from_ndarray(pixels.numpy(), "rgb24")))
        file.mux(stream.encode())
    results = []
    for device in ("cpu", NAME):
        td.restore("in.avi", f"{device}.y4m", device=device)
        data = bytearray(Path(f"{device}.y4m").read_bytes())
        results.append(torch.frombuffer(data, dtype=torch.uint8))
    torch.testing.assert_close(*results, atol=1, rtol=0)


@pytest.mark.parametrize(
    "flags",
    [
        {"bpp": 3, "loss": "ssimulacra2", "subsampling": "420"},
        {"score": 50, "indices": "rounded", "subsampling": "420"},
        {"bpp": 3, "prefilter": "isotropic", "scale": "0.3"},
    ],
)
def test_compress(flags, kind):
    x = photo(40, 40)
    here, there = (td.compress(x, **flags, device=device) for device in ("cpu", NAME))
    assert numbers(there.rows) == pytest.approx(numbers(here.rows), rel=0.02)
    assert psnr(load(io.BytesIO(there.data[0])), x) == pytest.approx(
        there.rows[0]["PSNR"], abs=0.01
    )
