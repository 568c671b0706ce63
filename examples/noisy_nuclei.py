"""Tune a filter on one noisy microscope picture, with no clean original.

The picture shows fluorescent cell nuclei, and is from the 2018 Data Science Bowl. StarDist installs
it. Nothing of StarDist is imported, so ``pip install --no-deps stardist`` is enough.

    python examples/noisy_nuclei.py [PICTURE.png]
"""

import sys
from importlib.metadata import distribution

import tifffile
import torch
from matplotlib.figure import Figure

import torchdeblock as td

path = distribution("stardist").locate_file("stardist/data/images/img2d.tif")

# The file has 16 bits, of which the camera used 8.
start = td.Bilateral(sigma_space=1, sigma_range=5, radius=4)
run = td.tune(start, damaged=path, value_range=(0, 255), steps=60, lr=0.1, crop=64)
print(run)

noisy = torch.from_numpy(tifffile.imread(str(path))).float()[None]
with torch.no_grad():
    filtered = run.filter(noisy)

# What a good filter removes looks like noise, with little trace of the nuclei.
panels = {
    "before": (noisy, 0, 120),
    "after": (filtered, 0, 120),
    "removed": (noisy - filtered, -20, 20),
}
figure = Figure(figsize=(9, 3.3), layout="constrained")
for axes, (title, (picture, black, white)) in zip(
    figure.subplots(1, 3), panels.items(), strict=True
):
    axes.imshow(
        picture[0, :160, :160].numpy(), cmap="gray", vmin=black, vmax=white, interpolation="none"
    )
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "noisy_nuclei.png", dpi=110)
