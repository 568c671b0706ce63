"""16-bit pixels, and other numbers of channels than gray and RGB."""

import pytest
import torch

import torchdeblock as td
from torchdeblock.data.originals import sample_photo
from torchdeblock.io.images import read_pixels

EXPLICIT = {
    "bilateral": lambda **more: td.Bilateral(sigma_space=1, sigma_range=30, radius=2, **more),
    "chain": lambda **more: td.Chain(EXPLICIT["bilateral"](), td.create("diffusion", t=1), **more),
}


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "make",
    [
        EXPLICIT["bilateral"],
        lambda **more: td.create("wiener", quality=20, **more),
        lambda **more: td.JPEG(30, **more),
    ],
)
@pytest.mark.parametrize(
    ("dtype", "given", "ends"),
    [
        (torch.uint16, None, (0, 65535)),
        (torch.uint16, (0, 4095), (0, 4095)),
        (torch.int16, (-1000, 3000), (-1000, 3000)),
    ],
)
def test_16_bits_give_the_floats_result_rounded(make, dtype, given, ends):
    values = (noise(2, 3, 17, 21) * (ends[1] - ends[0]) + ends[0]).round()
    result = make(value_range=given)(values.to(dtype))
    assert result.dtype == dtype
    assert torch.equal(result.float(), make(value_range=ends)(values).round())
    assert not torch.equal(result.float(), values)


def test_16_bits_do_not_wrap_round_past_the_range():
    spike = torch.zeros(1, 9, 9).index_fill(2, torch.tensor(4), 65535).to(torch.uint16)
    assert torch.equal(EXPLICIT["bilateral"](value_range=(0, 4095))(spike), spike)


def test_a_jpeg_in_16_bits_is_found_and_restored():
    decoded = td.JPEG(20)(read_pixels(sample_photo("camera"))[:, 100:196, 200:296])
    deep = (decoded.int() * 257).to(torch.uint16)
    for restore in (td.create("bilateral"), lambda x: td.restore(x, filter="bilateral")):
        result, wanted = restore(deep), restore(decoded / 255)
        assert result.dtype == torch.uint16 and not torch.equal(result, deep)
        assert (result.float() - wanted * 65535).abs().max() < 0.6


def test_metrics_take_16_bits_and_any_channels():
    black = torch.zeros(5, 16, 16)
    score = td.metrics.psnr((black + 1).to(torch.uint16), black.to(torch.uint16))
    assert score.item() == pytest.approx(96.33, abs=0.01)
    with pytest.raises(ValueError, match="1 or 3 channels"):
        td.metrics.ssimulacra2(black, black)


@pytest.mark.parametrize("name", EXPLICIT)
@pytest.mark.parametrize("channels", [2, 4, 7])
def test_each_of_any_number_of_channels_is_filtered_as_gray(name, channels):
    layer, x = EXPLICIT[name](), noise(2, channels, 13, 19)
    torch.testing.assert_close(layer(x), layer(x[:, :, None])[:, :, 0])


def test_a_volume_takes_any_number_of_channels():
    layer, x = EXPLICIT["bilateral"](dims=3), noise(2, 2, 5, 9, 11)
    torch.testing.assert_close(layer(x), layer(x[:, :, None])[:, :, 0])


def test_channels_last_is_still_refused():
    with pytest.raises(ValueError, match="movedim"):
        EXPLICIT["bilateral"]()(noise(16, 16, 3))
