"""The trellis as a compiled loop. It only writes files, so it needs no op and no gradient."""

import numpy as np


def optimal_indices(
    scaled: np.ndarray, weights: np.ndarray, order: np.ndarray, bits: np.ndarray, end_bits: float
) -> np.ndarray:
    """The indices of ``(..., 8, 8)``, given the zigzag and what symbols cost."""
    from torchdeblock.kernels.cpu import runtime, trellis

    blocks = scaled.reshape(-1, scaled.shape[-3] if scaled.ndim > 2 else 1, 64)
    weights = np.broadcast_to(weights, scaled.shape).reshape(blocks.shape)
    result = np.zeros(blocks.shape, dtype=np.int16)
    inputs = (np.require(array, np.float32, ["C", "W"]) for array in (blocks, weights))
    runtime.run(trellis.choose, 1, len(blocks), *inputs, order, bits, end_bits, result)
    return result.reshape(scaled.shape)
