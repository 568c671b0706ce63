"""The option ``fade``."""

import pytest
import torch
from support import photo

import torchdeblock as td
from torchdeblock.codec.grid import Grid
from torchdeblock.layer.path import run

X = photo()[..., :43, :61] / 255


@pytest.mark.parametrize("name", [*td.list_filters(), "wiener+pocs"])
def test_quality_100_is_exactly_the_plain_decoding(name):
    for x, layout in [(X, "444"), (X[:1], "444"), (X, "420")]:
        coded = td.JPEG(100, subsampling=layout).encode(x)
        model, plain = td.create(name, fade=3, subsampling=layout), coded.decode()
        if isinstance(model, td.LearnedDeblock) and layout == "420":
            assert td.metrics.psnr(model(coded), x) > td.metrics.psnr(plain, x)
        else:
            assert torch.equal(model(coded), plain)
            assert torch.equal(model(plain, quality=100), plain)


def test_members_of_a_chain_fade():
    coded = td.JPEG(100).encode(X)
    assert torch.equal(td.Chain(td.POCS(fade=2), td.Bilateral(fade=6))(coded), coded.decode())
    assert not torch.equal(td.Chain(td.POCS(), td.Bilateral(fade=6))(coded), coded.decode())


def test_each_image_fades_by_its_own_table():
    tables = torch.tensor([1.0, 2, 5, 9])[:, None, None, None].expand(4, 2, 8, 8)
    coded = td.JPEG(tables=tables).encode(0.2 + 0.6 * X.expand(4, -1, -1, -1))
    share = torch.tensor([0, 0.25, 1, 1])[:, None, None, None]
    for source in (coded, coded.decode()):
        full, faded = (td.Bilateral(tables=tables, fade=fade)(source) for fade in (None, 5))
        torch.testing.assert_close(faded, coded.decode().lerp(full, share))


def test_each_plane_fades_by_its_own_table():
    tables = torch.tensor([1.0, 20])[:, None, None].expand(2, 8, 8)
    coded = td.JPEG(tables=tables).encode(X)
    planes = td.layer.sources.split_coded(coded)
    full, faded = (td.POCS(fade=fade).restore(planes) for fade in (None, 3))
    assert torch.equal(faded[0].pixels, planes[0].pixels)
    assert torch.equal(faded[1].pixels, full[1].pixels)


@pytest.mark.parametrize("quality", [98, 100])
def test_tiles_fade_as_the_whole_does(quality):
    jpeg, model = td.JPEG(quality), td.create("wiener", fade=6)
    coded = jpeg.encode(photo(70, 90) / 255)
    plain, grid = coded.decode(), Grid(td.codec.quality_tables(quality), (2, 2))
    torch.testing.assert_close(run(model, coded, tile=32), model(coded))
    tiled = run(model, plain, grid, tile=32)
    torch.testing.assert_close(tiled, model(plain, quality=quality))


def test_fade_is_saved_and_checked(tmp_path):
    model = td.create("pocs")
    model.fade = 2.5
    td.save_preset(model, tmp_path / "p.json")
    assert td.create("pocs", tmp_path / "p.json").fade == 2.5
    assert td.create("pocs", tmp_path / "p.json", fade=None).fade is None
    for wrong in (1, 0, True, "2", float("nan"), float("inf")):
        with pytest.raises(ValueError, match="fade must be"):
            td.POCS(fade=wrong)
