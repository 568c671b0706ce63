"""The files in ``cases/video`` on which the first release failed."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from support import data, ffmpeg, program
from video_grid import decoded
from video_support import PICTURE, SOUND, inspect, make, restore, samples


def test_fine_and_deep_streams_are_not_harmed(cli):
    original, gains = decoded(data("cases/video/src.y4m")), {}
    for name in ("q3.mpg", "crf14.mp4", "crf23.mp4", "crf23_10.mp4"):
        source, scale = data(f"cases/video/{name}"), 4 if "10" in name else 1
        assert cli("restore", source, "-o", "out.y4m", "--overwrite")[0] == 0
        before, after = (
            [np.mean((a / scale - b) ** 2) for a, b in zip(decoded(path), original, strict=True)]
            for path in (source, "out.y4m")
        )
        gains[name] = 10 * np.log10(np.divide(before, after))
    assert np.min([*gains.values()]) > -0.02
    assert gains["crf23_10.mp4"][0] == pytest.approx(gains["crf23.mp4"][0], abs=0.1)


@pytest.mark.parametrize(
    ("name", "seconds", "note"),
    [
        ("vp9.webm", 0.8, "--qp"),
        ("m2_240i.mpg", 0.2, ""),
        ("h264_360i.mp4", 0.2, ""),
        ("prores.mov", 0.2, "--qp"),
        ("lpcm.vob", 0.8, ""),
        ("twice.vob", 6.6, "jump"),
        ("VTS_01_1.vob", 1.7, "damaged or cut"),
        ("offset.ts", 0.8, ""),
    ],
)
def test_every_frame_and_track_is_written(name, seconds, note):
    source = data(f"cases/video/{name}")
    notes = restore(source, "out.mkv")
    before, after = inspect(source), inspect("out.mkv")
    for key in ("interlaced_frame", "top_field_first"):
        assert [p[key] for p in after["pictures"]] == [p[key] for p in before["pictures"]]
    kinds = (
        [s["codec_type"] for s in f["streams"] if s["codec_type"] != "data"]
        for f in (before, after)
    )
    assert next(kinds) == next(kinds) and note in notes and "keep its" not in notes
    assert float(after["format"]["duration"]) == pytest.approx(seconds, abs=0.05)


def exiftool(path):
    run = subprocess.run([program("exiftool"), "-j", path], check=True, capture_output=True)
    return json.loads(run.stdout)[0]


@pytest.mark.parametrize("output", ["out.mkv", "out.mp4"])
def test_sound_that_changes_its_layout_plays_to_the_end(output):
    source = data("cases/video/stereo_then_51.ts")
    assert "5.1" in restore(source, output)
    before, after = (
        np.frombuffer(ffmpeg("-i", path, "-vn", "-ac", 6, "-f", "f32le", "-"), np.float32)
        for path in (source, output)
    )
    assert len(after) == len(before) == 48 * 1024 * 6 and np.abs(after - before).max() < 1e-4


def test_captions_that_begin_late_are_kept_or_named():
    source = data("cases/video/captions_late.ts")
    assert "closed captions" in restore(source, "out.mkv")
    assert "captions" not in restore(source, "out.mp4")
    before, after = (
        ["A53" in str(picture) for picture in inspect(path)["pictures"]]
        for path in (source, "out.mp4")
    )
    assert after == before and any(before) and not before[0]


@pytest.mark.parametrize("strength", [0, 1])
def test_a_cover_is_kept_beside_a_phones_tag(strength):
    source = data("cases/video/cover_and_tag.mp4")
    assert "keep" not in restore(source, "out.mp4", qp=20, strength=strength)
    before, after = exiftool(source), exiftool("out.mp4")
    assert (after["Make"], after["CoverArt"]) == ("Acme", before["CoverArt"])
    found = inspect("out.mp4")
    assert found["streams"][1]["disposition"]["attached_pic"]
    assert found["format"]["tags"]["com.apple.quicktime.make"] == "Acme"


@pytest.mark.parametrize("output", ["out.mkv", "out.mp4", "out.mov", "out.y4m", "out.avi"])
def test_chroma_siting_is_kept_or_named(output):
    notes = restore(data("cases/video/chroma_topleft.mkv"), output, qp=20)
    kept = inspect(output)["pictures"][0].get("chroma_location") == "topleft"
    assert kept == ("chroma siting" not in notes) == (output != "out.avi")


def test_a_crop_is_applied_at_its_place():
    whole = data("cases/video/clean_aperture.mov").read_bytes()
    # After the size come the centre's offsets, as fractions: 4 to the right, and 2 down.
    offsets = whole.index(b"clap") + 20
    moved = b"".join(number.to_bytes(4) for number in (4, 1, 2, 1))
    Path("a.mov").write_bytes(whole[:offsets] + moved + whole[offsets + 16 :])
    assert "160×128" in restore("a.mov", "out.y4m", strength=0)
    Path("whole.mov").write_bytes(whole.replace(b"clap", b"free"))
    restore("whole.mov", "whole.y4m", strength=0)
    make("-i whole.y4m -vf crop=160:128:12:10 right.y4m")
    assert torch.equal(samples("out.y4m"), samples("right.y4m"))


@pytest.mark.parametrize("aspect", ["16/9", "4/3", "1408/1053", "47/20"])
def test_matroska_states_the_aspect_ratio_itself(aspect):
    restore(make(f"{PICTURE} -frames:v 2 -c:v mpeg4 -aspect {aspect} a.mp4"), "out.mkv", qp=20)
    shown = exiftool("out.mkv")
    stated = inspect("a.mp4")["streams"][0]["display_aspect_ratio"]
    assert f"{shown['DisplayWidth']}:{shown['DisplayHeight']}" == stated
    assert len(inspect("out.mkv")["pictures"]) == 2


@pytest.mark.parametrize("output", ["out.mkv", "out.mp4", "out.mov", "out.avi", "out.y4m"])
def test_what_ffprobe_reports_is_kept_or_named(output):
    make(
        f"{PICTURE} {SOUND} -frames:v 3 -c:v mpeg4 -aspect 16/9 -color_primaries bt709 "
        "-color_trc bt709 -colorspace bt709 -timecode 01:02:03:04 -metadata title=Film "
        "-metadata:s:v handler_name=Camera a.mp4"
    )
    notes = restore("a.mp4", output, qp=20)
    before, after = (inspect(path)["streams"][0] for path in ("a.mp4", output))
    for key in ("width", "height", "pix_fmt", "display_aspect_ratio", "r_frame_rate"):
        assert after[key] == before[key]
    words = {"color_space": "matrix", "color_primaries": "primaries", "color_transfer": "curve"}
    for key, word in words.items():
        assert (after.get(key) == before[key]) != (word in notes)
    tags = {key.lower(): text for key, text in after.get("tags", {}).items()}
    kept = all(tags.get(key) == before["tags"][key] for key in ("handler_name", "timecode"))
    assert kept != ("tracks' tags" in notes)
    if output == "out.mp4":
        assert exiftool(output)["ImageSize"] == exiftool("a.mp4")["ImageSize"]
