"""No shipped preset for video leaves any plane more than 0.02 dB below plain decoding."""

from pathlib import Path

import numpy as np
import pytest
import torch
from video_grid import (
    DEEP,
    FIELDS,
    MADE,
    Coding,
    codings,
    gains,
    made_clip,
    silent_codings,
    video_presets,
)
from video_support import PICTURE, make, restore

import torchdeblock as td
from torchdeblock.io.video.reader import open_video
from torchdeblock.video.clip import Clip
from torchdeblock.video.loop import filter_runs

FILTERS = video_presets()
GRID = list(codings((1, 2, 4, 9, 31), (2, 12), (0, 18, 27, 36, 45), (30,), (40,)))


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize("clip", MADE)
def test_no_coding_is_harmed(name, clip):
    # The clips take turns at the codings.
    grid = [*GRID, *silent_codings((18, 36))] if FILTERS[name] == "tuned" else GRID
    wanted = [c for n, c in enumerate(grid) if list(MADE)[(n + n // 4) % len(MADE)] == clip]
    found = dict(gains(made_clip(clip, 6), wanted, td.create(name, FILTERS[name])))
    harmed = [f"{c.flags}: {gain.round(3)}" for c, gain in found.items() if gain.min() < -0.02]
    assert not harmed, "\n".join(harmed)
    assert np.max([gain for coding, gain in found.items() if coding.group != "MJPEG"]) > 0.1


@pytest.mark.parametrize("name", FILTERS)
def test_coarse_frames_that_repeat_a_fine_one_are_not_harmed(name):
    coding = Coding(
        "skipped", "mpeg4 -bf 2 -g 6 -b:v 200k -qdiff 31 -rc_eq isI*1000+1 -i_qfactor -0.001"
    )
    ((_, gain),) = gains(made_clip("still", 10), [coding], td.create(name, FILTERS[name]))
    with open_video(Path("0.mkv")) as reader:
        frames = list(reader.frames())
    assert frames[3].qp[0].min() > 8 and frames[3].qp[1].max() < 4
    assert gain.min() > -0.02


def test_ten_bits_and_interlacing_read_the_same_qp():
    for prepare, flags in (("null", ""), (DEEP, ""), (FIELDS, "-flags +ildct+ilme")):
        # x264 counts its QP from the finest step of each depth.
        qp = 34 + 12 * (prepare == DEEP)
        make(f"{PICTURE} -vf {prepare} {flags} -c:v libx264 -qp {qp} -i_qfactor 1 a.mp4")
        with open_video(Path("a.mp4")) as reader:
            assert torch.allclose(next(reader.frames()).qp, torch.full((3, 4), 16.0))


def test_fields_that_differ_are_not_blended():
    combed = torch.full((1, 1, 32, 32), 100.0)
    combed[..., :16:2, :] += 2
    combed[..., 24:, :] += 4
    model, qp = td.Fuzzy(dering=False), torch.full((1, 2, 2, 2), 20.0)
    clips = (Clip([combed], (1, 1), qp, "I", interlaced=interlaced) for interlaced in (False, True))
    (as_frame,), (as_fields,) = (next(filter_runs(model, [c])).filtered.planes for c in clips)
    assert not torch.equal(as_frame[..., :8, :], combed[..., :8, :])
    assert torch.equal(as_fields[..., :8, :], combed[..., :8, :])
    assert torch.equal(as_fields[..., 16:, :], as_frame[..., 16:, :])


def test_a_qp_far_above_the_streams_own_gets_a_note():
    make(f"{PICTURE} -c:v mpeg4 -q:v 4 a.avi")
    assert "--qp is far above" in restore("a.avi", "out.mkv", qp=20)
    assert restore("a.avi", "out.mkv", qp=4) == ""
