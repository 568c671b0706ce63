"""``td.restore`` on tensors: a filter's range applies, and the filter is only read."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from support import photo

import torchdeblock as td

RANGES = [(0, 255), (-1, 1), (-1000, 3000), ((-2.1, -2.0, -1.8), (2.2, 2.4, 2.6))]


def in_range(unit, value_range):
    black, white = (torch.tensor(end).float().reshape(-1, 1, 1) for end in value_range)
    return black + (white - black) * unit


def assert_same_in_range(result, unit, value_range):
    span = (in_range(1, value_range) - in_range(0, value_range)).max().item()
    torch.testing.assert_close(result, in_range(unit, value_range), atol=2e-4 * span, rtol=0)


@pytest.mark.parametrize("value_range", RANGES)
@pytest.mark.parametrize("options", [{}, {"quality": 20}, {"sigma_range": 20, "sigma_space": 2}])
def test_the_filters_range_applies(value_range, options):
    coded = td.JPEG(20).encode(photo() / 255)
    ranged, plain = td.Bilateral(value_range=value_range, **options), td.Bilateral(**options)
    for source, unit in ((in_range(coded.decode(), value_range), coded.decode()), (coded, coded)):
        expected = td.restore(unit, filter=plain)
        assert not torch.equal(expected, coded.decode())
        assert_same_in_range(td.restore(source, filter=ranged), expected, value_range)


def test_a_coded_comes_back_in_its_own_range():
    coded = td.JPEG(20, value_range=(-1, 1)).encode(photo() / 127.5 - 1)
    torch.testing.assert_close(td.restore(coded, filter="bilateral"), td.create("bilateral")(coded))


def test_a_clean_picture_in_another_range_comes_back_bit_for_bit():
    clean = in_range(photo() / 255, RANGES[-1])
    assert torch.equal(td.restore(clean, filter=td.Bilateral(value_range=RANGES[-1])), clean)


def test_a_chain_takes_its_members_range():
    unit = td.JPEG(20)(photo() / 255)
    chain = td.Chain(td.Bilateral(value_range=(-1, 1)), td.Fuzzy(), quality=20)
    expected = td.Chain(td.Bilateral(), td.Fuzzy(), quality=20)(unit)
    assert_same_in_range(chain(2 * unit - 1), expected, (-1, 1))
    chain.members[1].value_range = (0, 255)
    with pytest.raises(ValueError, match="different value ranges"):
        chain(unit)
    assert repr(chain).count("value_range") == 2
    chain.value_range = (0, 1)
    torch.testing.assert_close(chain(unit), expected)


def test_threads_share_a_filter_and_never_change_it(monkeypatch):
    twice = td.JPEG(85).encode(td.JPEG(20)(photo(200, 216))[:, 3:, 5:])
    model = td.create("learned", "fast", strength=0.5)
    alone, filter_planes, seen = td.restore(twice, filter=model), model.filter_planes, []

    def watched(planes):
        seen.append(model.strength)
        return filter_planes(planes)

    monkeypatch.setattr(model, "filter_planes", watched)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda _: td.restore(twice, filter=model), range(3)))
    assert all(torch.equal(result, alone) for result in results)
    assert seen == [0.5] * 6 and model.strength == 0.5  # Two passes in each call.
