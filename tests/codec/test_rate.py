import itertools

import numpy as np
import pytest
import torch
from support import libjpeg_bytes, photo

import torchdeblock as td
from torchdeblock.codec import huffman
from torchdeblock.codec.tables import ZIGZAG
from torchdeblock.codec.trellis import optimal_indices


def scan_bytes(file):
    start = file.index(b"\xff\xda")
    return len(file[start + 2 + file[start + 3] : -2].replace(b"\xff\x00", b"\xff"))


@pytest.mark.parametrize("optimize", [False, True])
@pytest.mark.parametrize("layout", ["gray", "444", "422", "420"])
def test_bits_are_libjpegs(layout, optimize):
    x, subsampling = photo(103, 117, colour=layout != "gray"), layout.replace("gray", "444")
    for quality in (3, 30, 100):
        bits = td.JPEG(quality, subsampling).encode(x).bits(optimize).item()
        assert -(-bits // 8) == scan_bytes(
            libjpeg_bytes(x, quality, subsampling, optimize=optimize)
        )


@pytest.mark.parametrize("optimize", [False, True])
@pytest.mark.parametrize("colour", [False, True])
def test_the_estimate_follows_the_count_from_low_rates_to_high(colour, optimize):
    x = photo(512, 504, colour=colour)
    coded = td.JPEG([4, 10, 30, 60, 94]).encode(x.expand(5, -1, -1, -1))
    rates = coded.bits(True) / x[0].numel()
    assert rates[0] < 0.2 and rates[-1] > 2
    ratios = coded.estimated_bits(optimize) / coded.bits(optimize)
    assert (ratios - 1).abs().max() < 0.05


def test_the_estimates_slope_against_the_tables_is_the_counts():
    x, tables = photo(256, 256) / 255, td.codec.quality_tables(30)
    scale = torch.zeros((), requires_grad=True)
    td.JPEG(tables=tables * scale.exp()).encode(x).estimated_bits().backward()
    coarser, finer = (td.JPEG(tables=tables * np.exp(s)).encode(x).bits() for s in (0.1, -0.1))
    assert scale.grad.item() == pytest.approx((coarser - finer).item() / 0.2, rel=0.25)


def test_optimal_codes_are_limited_to_16_bits_and_leave_all_ones_free():
    counts = np.zeros(256, int)
    counts[:30] = 2 ** np.arange(30)
    lengths = huffman.optimal_lengths(counts)
    assert lengths.max() == 16 and (lengths[:30] > 0).all()
    assert (0.5 ** lengths[:30]).sum() < 1


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("kernels", ["0", "1"])
def test_the_trellis_finds_what_trying_everything_finds(seed, kernels, monkeypatch):
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", kernels)
    rng, lengths = np.random.default_rng(seed), huffman.STANDARD[1]
    places = np.sort(rng.choice(np.arange(1, 64), 5, replace=False))
    places[-1] = 63 if seed % 2 else places[-1]
    values, weight = rng.uniform(0.5, 4.4, 5) * rng.choice([-1, 1], 5), rng.uniform(0.5, 9)

    def cost(indices):
        total, last = weight * np.square(values - indices).sum(), 0
        for place, index in zip(places, indices, strict=True):
            if index:
                run, size = place - last - 1, int(abs(index)).bit_length()
                total += run // 16 * lengths[0xF0] + lengths[run % 16 * 16 + size] + size
                last = place
        return total + lengths[0] * (last < 63)

    block = np.zeros(64, np.float32)
    block[ZIGZAG[places]] = values
    found = optimal_indices(block.reshape(8, 8), np.float32(weight), lengths).ravel()
    choices = [(0, np.rint(v), np.rint(v) - np.sign(v)) for v in values]
    best = min(cost(np.array(indices)) for indices in itertools.product(*choices))
    assert cost(found[ZIGZAG[places]]) == pytest.approx(best, abs=1e-3)
