import pytest

from torchdeblock.core.migrations import VERSIONS, checked_version, point_images, point_scores


@pytest.mark.parametrize("kind", VERSIONS)
def test_every_version_so_far_is_read_and_no_other(kind):
    for version in range(1, VERSIONS[kind] + 1):
        for spelled in (version, float(version), f"{version}", f"{version}.00"):
            assert checked_version(kind, spelled, "a") == version
    with pytest.raises(ValueError, match=f"my-file: .* {kind} .* upgrade"):
        checked_version(kind, VERSIONS[kind] + 1, "my-file")
    for version in (0, -1, 1.5, None, True, [1], "one"):
        with pytest.raises(ValueError, match=f"my-file: .* whole number; .* {kind} "):
            checked_version(kind, version, "my-file")


def test_a_first_version_point_loses_only_its_edge_validity():
    scores = {"psnr": 30.0, "edge_validity": 0.5}
    assert point_scores({"version": 1, "scores": scores}, "a") == {"psnr": 30.0}
    assert point_scores({"version": 2, "scores": scores}, "a") == scores


def test_only_a_third_version_point_has_each_images_scores():
    point = {"scores": {"psnr": 30.0}, "images": {"psnr": [29.0, 31.0]}}
    assert point_images(point | {"version": 3}, "a") == point["images"]
    assert point_images({"version": 2, "scores": point["scores"]}, "a") == {}
