"""Damage, pairs and the kinds of data, against Pillow."""

import io
import logging
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import libjpeg, load, photo, photo_folder, psnr, save_jpeg, to_image, to_tensor

import torchdeblock as td
from torchdeblock.core.errors import InputError, UsageError
from torchdeblock.data.damage import described
from torchdeblock.data.edits import Region
from torchdeblock.data.originals import Images, sample_photo
from torchdeblock.data.pairs import Pairs


def spoiled(damage, pixels, seed=0):
    return described(damage)[0].sample(Images([pixels]), 0, seed=seed)


def enlarged(pixels):
    size = round(1.5 * pixels.shape[2]), round(1.5 * pixels.shape[1])
    return to_tensor(to_image(pixels).resize(size, Image.Resampling.BICUBIC))


@pytest.mark.parametrize("colour", [False, True])
def test_a_chain_is_what_pillow_makes(colour):
    x = photo(61, 77, colour=colour)
    sample = spoiled("jpeg:20 crop:5,3 resize:1.5 jpeg:75", x)
    assert isinstance(sample.source, td.Coded)
    assert torch.equal(sample.reference, enlarged(x[:, 3:, 5:]))
    assert torch.equal(sample.plain, libjpeg(enlarged(libjpeg(x, 20)[:, 3:, 5:]), 75))


def test_webp_is_pillows_and_gives_pixels():
    file = io.BytesIO()
    to_image(photo()).save(file, "WEBP", quality=20)
    assert torch.equal(spoiled("webp:20", photo()).source, load(file))


def test_noise_is_in_gray_levels_and_follows_the_seed():
    gray = torch.full((1, 200, 200), 128, dtype=torch.uint8)
    first, again, other = (spoiled("noise:15", gray, seed).source for seed in (0, 0, 1))
    assert first.float().std() == pytest.approx(15, rel=0.02)
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_a_range_reaches_both_of_its_ends():
    tables = [spoiled("jpeg:10-12", photo(8, 8), seed).source.tables[0] for seed in range(24)]
    expected = td.codec.quality_tables([10, 11, 12])[:, 0, 0, 0]
    assert {table[0, 0].item() for table in tables} == set(expected.tolist())


def test_a_callable_may_give_pixels_or_a_coded():
    x = photo()
    assert torch.equal(spoiled(lambda y: 1 - y, x).source, 255 - x)
    assert torch.equal(spoiled(td.JPEG(30).encode, x).plain, libjpeg(x, 30))
    with pytest.raises(UsageError, match="its input's shape"):
        spoiled(lambda y: y[..., 1:], x)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("jepg:20", "did you mean 'jpeg'"),
        ("jpeg", "like jpeg:20"),
        ("jpeg:0", "from 1 to 100"),
        ("jpeg:50-10", "lower one first"),
        ("crop:5", "like crop:5,3"),
        ("resize:0", "from 0.05 to 8"),
        ("noise:-3", "like noise:15"),
        (" ", "is empty"),
    ],
)
def test_a_wrong_step_names_the_cure(text, words):
    with pytest.raises(UsageError, match=words):
        described(text)


def test_pairs_match_by_name_and_a_jpeg_file_gives_its_coded():
    clean = photo_folder("clean", count=3)
    for path in clean.iterdir():
        save_jpeg(f"scans/{path.stem}.JPG", load(path), 15)
    pairs, images = Pairs("clean", "scans"), Images("clean")
    for number, original in images:
        sample = pairs.sample(images, number, Region(16, 16, 40, 40))
        assert isinstance(sample.source, td.Coded)
        assert torch.equal(sample.reference, original[:, 16:56, 16:56])
        inner = np.s_[:, 2:-2, 2:-2]  # Chroma is interpolated across the cut.
        assert torch.equal(sample.plain[inner], libjpeg(original, 15)[:, 16:56, 16:56][inner])


def test_pairs_that_differ_in_name_or_size_are_named():
    photo_folder("clean", count=3)
    photo_folder("fewer", count=2)
    photo_folder("smaller", count=3, size=48)
    with pytest.raises(UsageError, match=r"2\.png has no damaged partner"):
        Pairs("clean", "fewer")
    with pytest.raises((UsageError, InputError), match=r"48×48.*64×64"):
        Pairs("clean", "smaller").sample(Images("clean"), 0)


class Labelled(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, number):
        return to_image(photo()), number


def test_every_kind_of_data_gives_the_same_pixels():
    x = photo()
    to_image(x).save("a.png")
    kinds = ["a.png", [Path("a.png")], x, torch.stack([x, x]) / 255, [x[None].double() / 255]]
    for data in (*kinds, Labelled(), torch.utils.data.TensorDataset(x[None])):
        assert torch.equal(Images(data).read(0), x)
    with pytest.raises(UsageError, match="before any normalization"):
        Images(x.float()).read(0)


def test_an_original_that_was_a_jpeg_is_named_and_its_lattice_broken(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("torchdeblock"), "propagate", True)
    paths = [sample_photo("grass"), sample_photo("camera")]
    kept, broken = Images(paths, "note"), Images(paths, "break")
    scores = [psnr(libjpeg(each.read(0), 90), each.read(0)) for each in (kept, broken)]
    assert scores[0] > 50 and scores[1] < 40
    assert torch.equal(broken.read(1), load(paths[1]))
    broken.report()
    assert "1 of 2 originals" in caplog.text and "grass.png" in caplog.text
