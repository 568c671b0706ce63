import pytest
import scipy.fft
import torch

from torchdeblock.codec import dct
from torchdeblock.kernels.dct import dct_blocks, idct_blocks

SHAPES = [(8, 8), (3, 40, 72), (2, 1, 104, 16)]


def levels(shape):
    generator = torch.Generator().manual_seed(0)
    return (
        torch.randint(-128, 128, shape[::-1], generator=generator)
        .float()
        .permute(*reversed(range(len(shape))))
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_the_kernels_are_scipys_transform(shape):
    planes = levels(shape)
    expected = scipy.fft.dctn(dct.to_blocks(planes).numpy(), axes=(-2, -1), norm="ortho")
    blocks = dct_blocks(planes, False)
    torch.testing.assert_close(blocks, torch.from_numpy(expected), atol=1e-3, rtol=0)
    torch.testing.assert_close(idct_blocks(blocks, False), planes, atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", SHAPES)
def test_libjpegs_arithmetic_is_the_definitions_bit_for_bit(shape):
    planes = levels(shape)
    blocks = dct_blocks(planes, True)
    assert torch.equal(blocks, dct.libjpeg_dct(planes.double()).float())
    coded = (blocks / 7).round() * 7
    assert torch.equal(idct_blocks(coded, True), dct.libjpeg_idct(coded.double()).float())


def test_gradients_of_first_and_second_order_are_the_definitions():
    def gradients(planes):
        planes = (planes / 128).requires_grad_()
        result = dct.block_idct(dct.block_dct(planes).sin()).square().sum()
        (first,) = torch.autograd.grad(result, planes, create_graph=True)
        return [first.float(), torch.autograd.grad(first.square().sum(), planes)[0].float()]

    planes = levels((2, 256, 264))
    torch.testing.assert_close(gradients(planes), gradients(planes.double()), atol=1e-3, rtol=0)


def test_broken_blocks_are_refused():
    with pytest.raises(ValueError, match="whole blocks"):
        dct_blocks(torch.zeros(8, 12), False)
    with pytest.raises(ValueError, match="8×8"):
        idct_blocks(torch.zeros(2, 2, 4, 4), False)
