import pytest

from torchdeblock.exporting import check


@pytest.fixture(autouse=True)
def _checked_without_a_megapixel(monkeypatch):
    monkeypatch.setattr(check, "SIZES", (*check.SIZES[:2], (1, 131, 127)))
