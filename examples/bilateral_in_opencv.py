"""A tuned bilateral filter in OpenCV alone, for a JPEG with 4:2:0 chroma.

The σ values are for Y, Cb and Cr apart, each at its own resolution. On BGR they gain far less.

    python examples/bilateral_in_opencv.py photo.jpg restored.png
"""

import sys

import cv2
import numpy as np

# sigma_space and sigma_range, as in the table that tune prints. These are for quality 10.
LUMA, CHROMA = (1.29, 23.2), (9.63, 15.8)

Sigmas = tuple[float, float]


def deblock(bgr: np.ndarray, luma: Sigmas = LUMA, chroma: Sigmas = CHROMA) -> np.ndarray:
    planes = list(cv2.split(cv2.cvtColor(bgr.astype(np.float32), cv2.COLOR_BGR2YCrCb)))
    height, width = planes[0].shape
    planes[0] = cv2.bilateralFilter(planes[0], 9, luma[1], luma[0])
    for plane in planes[1:]:
        even = cv2.copyMakeBorder(plane, 0, height % 2, 0, width % 2, cv2.BORDER_REPLICATE)
        small = cv2.resize(even, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        change = cv2.bilateralFilter(small, 9, chroma[1], chroma[0]) - small
        plane += cv2.resize(change, None, fx=2, fy=2)[:height, :width]
    restored = cv2.cvtColor(cv2.merge(planes), cv2.COLOR_YCrCb2BGR)
    return restored.round().clip(0, 255).astype(np.uint8)


if __name__ == "__main__":
    cv2.imwrite(sys.argv[2], deblock(np.asarray(cv2.imread(sys.argv[1]))))
