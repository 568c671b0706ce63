"""Reading and writing images, JPEG coefficients, video and datasets."""
