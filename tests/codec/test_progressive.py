import io
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import load, photo, program

import torchdeblock as td
from torchdeblock.codec import huffman, trellis
from torchdeblock.codec.progressive import Band, shortest_script
from torchdeblock.io.jpeg_writer import jpeg_bytes
from torchdeblock.io.metadata import Metadata


def read_back(coded, script, tmp_path):
    """The indices as libjpeg reads them. Any warning of its would raise."""
    (tmp_path / "a.jpg").write_bytes(jpeg_bytes(coded, Metadata(), script=script))
    return td.read_jpeg(tmp_path / "a.jpg").indices


@pytest.mark.parametrize("seed", range(24))
def test_libjpeg_reads_any_indices_back_under_any_script(seed, tmp_path):
    rng = np.random.default_rng(seed)
    layout = ("444", "422", "420", "440", "411")[seed % 5]
    coded = td.JPEG(50, layout).encode(torch.rand(3 if seed % 4 else 1, *rng.integers(1, 70, 2)))
    density, largest = (0, 0.01, 0.05, 0.3, 1, 0.03)[seed % 6], rng.choice([2, 5, 1000])
    indices = [
        torch.tensor(rng.integers(-largest, largest, i.shape) * (rng.random(i.shape) < density))
        for i in coded.indices
    ]
    coded = replace(coded, indices=tuple(indices))
    script = [band for band in shortest_script(coded) if not band.first]
    for plane in range(len(indices)):
        split, shift = int(rng.integers(1, 63)), int(rng.integers(4))
        for first, last in ((1, split), (split + 1, 63)):
            script += [Band([plane], first, last, n, n < shift) for n in range(shift, -1, -1)]
    for bands in (script, shortest_script(coded)):
        for got, wanted in zip(read_back(coded, bands, tmp_path), indices, strict=True):
            assert torch.equal(got.long(), wanted)


def test_a_run_of_empty_blocks_may_be_longer_than_one_symbol_holds(tmp_path):
    indices = torch.zeros(190, 190, 8, 8, dtype=torch.int16)
    indices[0, 3, 0, 1], indices[180, 7, 2, 2], indices[-1, -1, 7, 7] = 1, -6, 1
    coded = td.Coded((indices,), (torch.ones(8, 8),), ((1, 1),), (1520, 1520), "gray")
    script = [Band([0], 0, 0), Band([0], 1, 63, 1), Band([0], 1, 63, 0, True)]
    assert torch.equal(read_back(coded, script, tmp_path)[0].short(), indices)


@pytest.mark.parametrize("quality", [20, 75, 97])
def test_it_is_no_larger_than_libjpegs_progressive_file(quality):
    coded = td.JPEG(quality).encode(photo(256, 256))
    baseline = jpeg_bytes(coded, Metadata())
    ours = jpeg_bytes(coded, Metadata(), script=shortest_script(coded))
    command = [program("jpegtran"), "-progressive", "-optimize"]
    assert len(ours) <= len(subprocess.check_output(command, input=baseline))
    assert torch.equal(load(io.BytesIO(ours)), load(io.BytesIO(baseline)))


@pytest.mark.parametrize("shape", [(8, 8), (35, 9, 8, 8)])
def test_the_compiled_trellis_chooses_as_its_definition(shape, monkeypatch):
    rng = np.random.default_rng(0)
    scaled = rng.laplace(size=(35, 9, 8, 8)) * np.exp(rng.normal(-1, 1.5, (35, 9, 1, 1)))
    inputs = scaled.astype("f4"), np.exp(rng.normal(2, 1, shape)).astype("f4"), huffman.STANDARD[1]
    chosen = trellis.optimal_indices(*inputs)
    monkeypatch.setenv("TORCHDEBLOCK_KERNELS", "0")
    assert (chosen != trellis.optimal_indices(*inputs)).mean() < 1e-3
    assert (chosen != np.round(scaled)).mean() > 0.01
