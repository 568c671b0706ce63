"""Tune a filter so that a frozen ResNet-18 sees quality-10 images as it sees their originals.

Needs ``pip install timm``, which downloads the network's weights from huggingface.co.
"""

import timm.data
import torch
from skimage import data
from torch import Tensor, nn
from torchvision.transforms import v2

import torchdeblock as td

torch.manual_seed(0)
resnet = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0, global_pool="")
normalize = v2.Normalize(timm.data.IMAGENET_DEFAULT_MEAN, timm.data.IMAGENET_DEFAULT_STD)
features = nn.Sequential(normalize, resnet).eval().requires_grad_(False)

photos = [data.astronaut(), data.coffee(), data.immunohistochemistry()]
fitted_on = [torch.from_numpy(photo).movedim(-1, 0) / 255 for photo in photos]
others = [
    torch.from_numpy(p).movedim(-1, 0) / 255 for p in (data.chelsea(), data.stereo_motorcycle()[0])
]
jpeg, crop = td.JPEG(quality=10), v2.RandomCrop(160)


def feature_error(front: nn.Module, originals: Tensor) -> Tensor:
    """The features' squared error with ``front`` before the network, relative to their size."""
    wanted = features(originals)
    return (features(front(jpeg(originals))) - wanted).square().sum() / wanted.square().sum()


@torch.no_grad()
def on_other_images(front: nn.Module) -> float:
    return sum(feature_error(front, image[None]).item() for image in others) / len(others)


layer = td.create("wiener", quality=10)
plain, before = on_other_images(nn.Identity()), on_other_images(layer)

optimizer = torch.optim.Adam(layer.parameters(), lr=0.03)
for _ in range(60):
    optimizer.zero_grad()
    feature_error(layer, torch.stack([crop(image) for image in fitted_on])).backward()
    optimizer.step()

after = on_other_images(layer)
print("Relative feature error on images that were not fitted:")
print(f"no filter {plain:.3f}, tuned for PSNR {before:.3f}, tuned for the features {after:.3f}")
