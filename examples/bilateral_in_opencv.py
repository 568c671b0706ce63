"""A tuned bilateral filter in OpenCV alone, for a JPEG with 4:2:0 chroma.

The σ values are for Y, Cb and Cr apart, each at its own resolution. On BGR they gain far less.

    python examples/bilateral_in_opencv.py photo.jpg restored.png
"""

import sys

import cv2
import numpy as np

# sigma_space and sigma_range, as in the table that tune prints. These are for quality 10.
LUMA, CHROMA = (1.29, 23.2), (9.63, 15.8)
# OpenCV's window is round. At this width it holds 81 pixels, as our 9×9 does.
DIAMETER = 11
# These taps undo the decoder's upsampling of chroma.
HALVE = np.array([0, -1, 3, 3, -1]) / 4

Sigmas = tuple[float, float]


def deblock(bgr: np.ndarray, luma: Sigmas = LUMA, chroma: Sigmas = CHROMA) -> np.ndarray:
    ycrcb = cv2.cvtColor(bgr.astype(np.float32), cv2.COLOR_BGR2YCrCb)
    planes: list[np.ndarray] = list(cv2.split(ycrcb))
    height, width = planes[0].shape
    planes[0] = cv2.bilateralFilter(planes[0], DIAMETER, luma[1], luma[0])
    for plane in planes[1:]:
        small = cv2.sepFilter2D(plane, -1, HALVE, HALVE, borderType=cv2.BORDER_REFLECT)[::2, ::2]
        change = cv2.bilateralFilter(small, DIAMETER, chroma[1], chroma[0]) - small
        plane += cv2.resize(change, None, fx=2, fy=2)[:height, :width]
    restored = cv2.cvtColor(cv2.merge(planes), cv2.COLOR_YCrCb2BGR)
    return restored.round().clip(0, 255).astype(np.uint8)


if __name__ == "__main__":
    cv2.imwrite(sys.argv[2], deblock(np.asarray(cv2.imread(sys.argv[1]))))
