"""Giving a layer the pixels of what a torchvision transform is handed."""

from collections.abc import Callable
from typing import Any

from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2


def on_pixels(layer: Callable[[Tensor], Tensor], item: Any) -> Any:
    """Apply ``layer`` to an image or video of any of torchvision's types, and keep the type."""
    if isinstance(item, Image.Image):
        colour = "L" if item.mode in ("1", "L", "LA") else "RGB"
        result = v2.functional.to_pil_image(
            layer(v2.functional.pil_to_tensor(item.convert(colour)))
        )
        if item.has_transparency_data:
            result.putalpha(item.convert("RGBA").getchannel("A"))
        return result
    if isinstance(item, (tv_tensors.Image, tv_tensors.Video)):
        return tv_tensors.wrap(layer(item.as_subclass(Tensor)), like=item)
    return item if isinstance(item, tv_tensors.TVTensor) else layer(item)
