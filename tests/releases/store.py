"""Writes a release's folder, with whichever torchdeblock is on the path.

    PYTHONPATH=checkout-of-the-release python tests/releases/store.py tests/releases/COMMIT

``images`` are drawn here, and ``clip.safetensors`` is a drawn clip after JPEG. ``presets`` and
``state-dicts`` have their outputs in ``outputs.safetensors``. ``runs`` were stopped half way.
"""

import os
import shutil
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import safetensors.torch
import torch
import yaml
from PIL import Image
from torch.optim.optimizer import register_optimizer_step_post_hook

import torchdeblock as td
from torchdeblock.cli import main

LEVEL = [4, 1, 0, 3]
STAGE = {"stages": 1, "levels": [LEVEL]}
NETWORKS = {
    "learned": {"luma": STAGE, "chroma": STAGE, "deband": True, "defringe": True, "fade": 2.8},
    "blind": {"luma": [LEVEL, LEVEL], "chroma": [LEVEL], "fade": 40.0},
    "temporal": {"levels": [[2, 1, 0, 3]] * 3},
}
WITH_OPTIONS = {
    "chain": ("wiener+bilateral", "tuned", {"strength": 0.8}),
    "explicit": ("bilateral", "handcrafted", {"sigma_space": 1.5, "sigma_range": 20, "radius": 3}),
    "fade": ("diffusion", "handcrafted", {"fade": 30.0}),
    "full-chroma": ("lowpass", "tuned", {"full_chroma": "luma"}),
    "project": ("h264", "tuned", {"project": True}),
}
QUICK = {"version": 1, "data": ["images"], "steps": 4, "batch": 2, "crop": 16, "validations": 2}
TUNE = QUICK | {"filter": "bilateral", "quality": [10, 50], "options": {"radius": 3}}
CONFIGS = {
    "sweep": {"filter": "bilateral", "parameters": {"sigma_range": [10, 20]}, "quality": [10]},
    "evaluate": {"filter": ["bilateral", "lowpass:size=5"], "step": [40], "damage": ["jpeg:20"]},
}
RUNS = {
    "network": {"filter": "blind", "preset": "presets/blind.safetensors", "damage": ["jpeg:20"]},
    "video": {"filter": "fuzzy", "codec": "mpeg4", "qp": [20], "crop": 32},
    "tables": {"filter": "jpeg", "bpp": [1.0], "crop": 32},
    "before-jpeg": {"filter": "diffusion", "before_jpeg": True, "bpp": [1.0], "crop": 32},
}


def drawn(height, width, shift=0.0):
    """Ramps, waves, a disc and a little noise, in 8 bits."""
    y, x = torch.meshgrid(torch.arange(height * 1.0), torch.arange(width) + shift, indexing="ij")
    waves = torch.stack([x / width, 0.5 + 0.3 * (x / 3 + y / 5).sin(), 1 - y / height])
    disc = (x - width / 2).hypot(y - height / 2) < height / 4
    pixels = torch.where(disc, torch.tensor([0.9, 0.8, 0.2])[:, None, None], 0.15 + 0.7 * waves)
    return (255 * (pixels + 0.01 * torch.randn_like(pixels))).clamp(0, 255).round().byte()


def perturbed(model):
    """With every weight moved, to values that half precision holds. Estimators stay as shipped."""
    for name, weight in model.named_parameters():
        if not (isinstance(model, td.TemporalDeblock) and name.startswith("judge.")):
            weight.data += 0.05 * torch.randn_like(weight)
        weight.data = weight.data.half().float()
    return model


def run(*arguments, status=0):
    assert main([str(argument) for argument in arguments]) == status, arguments


@contextmanager
def interrupted_at(training_step):
    def interrupt(optimizer, *_):
        if any(state.get("step") == training_step for state in optimizer.state.values()):
            signal.raise_signal(signal.SIGINT)

    with register_optimizer_step_post_hook(interrupt):
        yield


def store_presets(image, clip):
    shipped = Path(td.__file__).parent / "presets" / "shipped"
    for path in shipped.glob("*.json"):
        shutil.copy(path, "presets")
    names = {path.name: path.name.split(".")[0] for path in Path("presets").iterdir()}
    for label, (name, preset, options) in WITH_OPTIONS.items():
        td.save_preset(td.create(name, preset, **options), f"presets/{label}.json")
        names[f"{label}.json"] = name
    for name, options in NETWORKS.items():
        network = perturbed(td.create(name, "handcrafted", **options))
        td.save_preset(network, f"presets/{name}.safetensors")
        names[f"{name}.safetensors"] = name
    for file, name in sorted(names.items()):
        path = Path("presets", file)
        if name == "jpeg":
            continue
        layer = td.create(name, path)
        for quality in (3, 40):
            yield f"{file}/coded/{quality}", layer(td.JPEG(quality).encode(image))
        yield f"{file}/coded/444", layer(td.JPEG(20, subsampling="444").encode(image))
        yield f"{file}/pixels/90", td.create(name, path, quality=90)(td.JPEG(90)(image))
    temporal = td.create("temporal", "presets/temporal.safetensors")
    yield "clip/stated", temporal.video(clip, 12, "IPPP", "mpeg4")
    yield "clip/estimated", temporal.video(clip)


def store_state_dicts(image):
    for name in ("bilateral", "diffusion", "fuzzy", "h264", "wiener", *NETWORKS):
        layer = td.create(name, "handcrafted", quality=20, **NETWORKS.get(name, {}))
        model = torch.nn.Sequential(perturbed(td.JPEG(20, learnable=True)), perturbed(layer))
        # Half precision keeps the networks' files small.
        state = (model.half() if name in NETWORKS else model).state_dict()
        safetensors.torch.save_file(state, f"state-dicts/{name}.safetensors")
        yield f"state-dict/{name}", model.float()(image)
    Path("state-dicts.yaml").write_text(yaml.safe_dump(NETWORKS, default_flow_style=None))


def store_stopped_run(config, folder):
    Path("scratch.yaml").write_text(yaml.safe_dump(config))
    with interrupted_at(2):
        run("tune", "--config", "scratch.yaml", "--logdir", "scratch", status=130)
    Path(folder).mkdir(parents=True)
    for pattern in ("run.yaml", "tuned*", "checkpoint*"):
        for path in Path("scratch").glob(pattern):
            if path.is_file():
                path.rename(Path(folder, path.name))
    shutil.rmtree("scratch")
    Path("scratch.yaml").unlink()


def store_experiments():
    flags = ("--data", "images", "--quality", 10, "--logdir", "scratch")
    run("evaluate", "--filter", "bilateral", "--preset", "presets/bilateral.tuned.json", *flags)
    Path("scratch/results.json").rename("results.json")
    run("sweep", "--grid", "sigma_range=10,20", "--metrics", "psnr", *flags)
    Path("scratch/points").rename("points")
    shutil.rmtree("scratch")
    for command, keys in CONFIGS.items():
        config = Path("configs", f"{command}.yaml")
        config.write_text(yaml.safe_dump({"version": 1, "data": ["images"]} | keys))
        run(command, "--config", config, "--logdir", "scratch")
        Path("scratch/results.csv").rename(config.with_suffix(".csv"))
        shutil.rmtree("scratch")


def store():
    torch.manual_seed(0)
    for folder in ("images", "presets", "state-dicts", "configs"):
        Path(folder).mkdir()
    images = drawn(19, 27), drawn(64, 64)
    for number, pixels in enumerate(images):
        Image.fromarray(pixels.permute(1, 2, 0).numpy()).save(f"images/{number}.png")
    frames = torch.stack([drawn(32, 32, shift=1.5 * number) for number in range(4)])
    frames = (255 * td.JPEG(8)(frames / 255)).round().byte()
    safetensors.torch.save_file({"frames": frames.contiguous()}, "clip.safetensors")
    image = images[0] / 255
    outputs = dict([*store_presets(image, frames / 255), *store_state_dicts(image)])
    Path("config.yaml").write_text(yaml.safe_dump(TUNE))
    store_stopped_run(TUNE, "run")
    outputs["run"] = td.create("bilateral", "run")(td.JPEG(10).encode(image))
    for name, keys in RUNS.items():
        store_stopped_run(QUICK | keys, f"runs/{name}")
        if keys["filter"] != "jpeg":
            layer = td.create(keys["filter"], f"runs/{name}")
            outputs[f"runs/{name}"] = layer(td.JPEG(10).encode(image))
    store_experiments()
    # The viewer's page writes votes in a browser, so these are the first release's.
    shutil.copy(Path(__file__).parent / "b01c056" / "votes.csv", ".")
    assert all(0 <= pixels.min() <= pixels.max() <= 1 for pixels in outputs.values())
    outputs = {key: (65535 * x).round().to(torch.uint16).contiguous() for key, x in outputs.items()}
    safetensors.torch.save_file(outputs, "outputs.safetensors")


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir()
    os.chdir(sys.argv[1])
    store()
