"""Tune the bilateral filter in a plain PyTorch loop, and save it as a preset."""

import torch
from skimage import data

import torchdeblock as td

photos = [torch.from_numpy(photo()[:256, :256]) for photo in (data.astronaut, data.coffee)]
originals = torch.stack(photos).movedim(-1, -3) / 255

coded = td.JPEG(quality=10).encode(originals)
layer = td.Bilateral(quality=10)
optimizer = torch.optim.Adam(layer.parameters(), lr=0.05)
before = td.metrics.psnr(layer(coded), originals).mean().item()
print(f"handcrafted: {before:.3f} dB, {layer}")

for _ in range(40):
    optimizer.zero_grad()
    loss = -td.metrics.psnr(layer(coded), originals).mean()
    loss.backward()
    optimizer.step()

after = td.metrics.psnr(layer(coded), originals).mean().item()
print(f"tuned:       {after:.3f} dB, {layer}")
td.save_preset(layer, "runs/plain-loop.json")
