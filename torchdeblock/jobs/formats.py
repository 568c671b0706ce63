"""File name endings and output formats. Importing this does not import torch."""

from typing import Literal

ImageFormat = Literal["png", "png16", "tiff", "webp", "jpeg"]
VideoFormat = Literal["mkv", "mp4", "mov", "avi", "y4m", "yuv"]

JPEG_SUFFIXES = frozenset({".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"})
IMAGE_SUFFIXES = JPEG_SUFFIXES | {
    *(".png", ".tif", ".tiff", ".webp", ".bmp", ".gif", ".avif", ".heic", ".heif", ".hif"),
    *(".jp2", ".j2k", ".pbm", ".pgm", ".ppm", ".pnm", ".pam"),
}
NIFTI_SUFFIXES = (".nii", ".nii.gz")
ARRAY_SUFFIXES = frozenset({".npy", *NIFTI_SUFFIXES})
#: What ``tune``, ``sweep`` and ``evaluate`` read.
DATA_SUFFIXES = IMAGE_SUFFIXES | ARRAY_SUFFIXES
VIDEO_SUFFIXES = frozenset(
    {".mkv", ".mp4", ".m4v", ".mov", ".avi", ".3gp", ".flv", ".webm", ".y4m", ".yuv"}
    | {".mpg", ".mpeg", ".vob", ".ts", ".mts", ".m2ts", ".m1v", ".m2v"}
    | {".h263", ".263", ".h264", ".264", ".mjpg", ".mjpeg"}
)

#: The usual ending comes first.
OUTPUT_SUFFIXES: dict[ImageFormat, tuple[str, ...]] = {
    "png": (".png",),
    "png16": (".png",),
    "tiff": (".tif", ".tiff"),
    "webp": (".webp",),
    "jpeg": (".jpg", ".jpeg"),
}
