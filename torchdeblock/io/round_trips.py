"""8-bit frames ``(T, H, W, 1 or 3)`` through a real library and back, in memory.

Each call takes one thread, touches no tensor and leaves Python's lock to others while it codes, so
that a batch can run in threads.
"""

import io
from typing import Any

import numpy as np
from PIL import Image, features

from torchdeblock.core.errors import UsageError
from torchdeblock.jobs.damage_steps import CODECS


def require_encoder(name: str) -> None:
    """Raise, naming what to install, if the library for this codec is missing."""
    if name in CODECS:
        from torchdeblock.io.video.coding import require_video_encoder  # PyAV is optional.

        require_video_encoder(name)
    elif name in ("webp", "avif") and not features.check(name):
        raise _missing(name, "Pillow")
    elif name == "jxl":
        import imagecodecs

        if not imagecodecs.JPEGXL.available:
            raise _missing(name, "imagecodecs")


def through_webp(frames: np.ndarray, quality: float) -> np.ndarray:
    return _through_pillow(frames, "WEBP", quality=quality)


def through_avif(frames: np.ndarray, quality: float) -> np.ndarray:
    return _through_pillow(frames, "AVIF", quality=int(quality), max_threads=1)


def through_jxl(frames: np.ndarray, quality: float) -> np.ndarray:
    import imagecodecs

    options: dict[str, Any] = {"level": int(quality), "lossless": quality == 100, "numthreads": 1}
    files = (imagecodecs.jpegxl_encode(_as_image(frame), **options) for frame in frames)
    decoded = [imagecodecs.jpegxl_decode(file, numthreads=1) for file in files]
    return np.stack(decoded).reshape(frames.shape)


def through_video(codec: str, frames: np.ndarray, qp: float) -> np.ndarray:
    from torchdeblock.io.video.coding import rgb_round_trip  # PyAV is optional.

    if frames.shape[-1] == 3:
        return rgb_round_trip(frames, codec, int(qp))
    return rgb_round_trip(frames.repeat(3, -1), codec, int(qp))[..., 1:2]


def through_sizes(frames: np.ndarray, *sizes: tuple[int, int]) -> np.ndarray:
    """Pillow's bicubic resizing to each height and width in turn, for any number of channels."""
    if frames.shape[-1] not in (1, 3):
        channels = np.split(frames, frames.shape[-1], -1)
        return np.concatenate([through_sizes(channel, *sizes) for channel in channels], -1)
    images = [Image.fromarray(_as_image(frame)) for frame in frames]
    for height, width in sizes:
        images = [image.resize((width, height), Image.Resampling.BICUBIC) for image in images]
    return np.stack([_as_frame(image) for image in images])


def _through_pillow(frames: np.ndarray, kind: str, **options: Any) -> np.ndarray:
    decoded = []
    for frame in frames:
        file, image = io.BytesIO(), Image.fromarray(_as_image(frame))
        image.save(file, kind, **options)
        decoded.append(_as_frame(Image.open(file, formats=[kind]).convert(image.mode)))
    return np.stack(decoded)


def _as_image(frame: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(frame[..., 0] if frame.shape[-1] == 1 else frame)


def _as_frame(image: Image.Image) -> np.ndarray:
    return np.atleast_3d(np.asarray(image))


def _missing(codec: str, library: str) -> UsageError:
    return UsageError(
        f"this build of {library} has no {codec} encoder; its wheels have one: "
        f"pip install --force-reinstall --only-binary :all: {library.lower()}"
    )
