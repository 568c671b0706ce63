"""``restore`` with its default filter for video, on pieces, and when it is interrupted."""

from pathlib import Path

import numpy as np
import pytest
import torch
from support import data, one_error_line
from video_grid import decoded, made_clip
from video_support import PICTURE, SOUND, inspect, make, samples, times

import torchdeblock as td
from torchdeblock.io.video import open_video
from torchdeblock.io.video.writer import VideoWriter
from torchdeblock.video.clip import Clip, joined
from torchdeblock.video.loop import filter_runs

COARSE = "-c:v mpeg4 -q:v 12"


def test_bus_gains_and_does_not_flicker_and_its_original_is_unchanged(cli):
    make(f"-i {data('video/bus.y4m')} -frames:v 16 bus.y4m")
    make(f"-i bus.y4m {COARSE} -g 300 a.avi")
    assert cli("restore", "a.avi", "bus.y4m", "-o", "out")[0] == 0
    original = decoded("bus.y4m")
    assert all(map(np.array_equal, decoded("out/bus.y4m"), original))
    before, after = (
        decoded(path)[0] - original[0].astype(float) for path in ("a.avi", "out/a.mkv")
    )
    assert 10 * np.log10(np.mean(before**2) / np.mean(after**2)) > 0.7
    assert np.mean(np.diff(after, axis=0) ** 2) < np.mean(np.diff(before, axis=0) ** 2)


def read_whole(name):
    """A video's planes, QP maps and frame types."""
    with open_video(Path(name)) as reader:
        frames = list(reader.frames())
    planes = [torch.stack(same)[:, None] for same in zip(*(f.planes for f in frames), strict=True)]
    return planes, torch.stack([f.qp for f in frames]), "".join(f.type for f in frames)


def test_streaming_gives_the_whole_clips_result_from_a_bounded_window(monkeypatch):
    make(f"-f lavfi -i testsrc2=s=48x32:d=3.2 {COARSE} -bf 2 a.mkv")
    planes, qp, types = read_whole("a.mkv")
    clip_changes, held = td.TemporalDeblock.clip_changes, []
    with torch.no_grad():
        changes = clip_changes(
            td.create("temporal"), Clip(planes, (2, 2), qp, types, "mpeg4"), range(80)
        )

    def watched(model, clip, wanted):
        held.append(max([len(clip), *map(len, clip.memory.values())]))
        return clip_changes(model, clip, wanted)

    monkeypatch.setattr(td.TemporalDeblock, "clip_changes", watched)
    td.restore("a.mkv", "out.y4m")
    for written, plane, change in zip(decoded("out.y4m"), planes, changes, strict=True):
        assert np.abs(written - (plane + change)[:, 0].clamp(0, 255).numpy()).max() < 0.52
    assert max(held) <= 50


@pytest.mark.parametrize("names", [("temporal", "fuzzy"), ("fuzzy", "temporal")])
def test_a_chain_keeps_the_neighbouring_frames(names):
    """It gives what its members give one after the other, each on the whole clip."""
    make(f"-f lavfi -i testsrc2=s=48x32:d=1.8 {COARSE} a.mkv")
    plain, qp, types = read_whole("a.mkv")
    members, planes = [td.create(name) for name in names], plain
    with torch.no_grad():
        for member in members:
            runs = filter_runs(member, [Clip(planes, (2, 2), qp, types, "mpeg4")])
            planes = joined([run.filtered for run in runs]).planes
    td.restore("a.mkv", "out.y4m", filter=td.Chain(*members, strength=0.75))
    for written, old, new in zip(decoded("out.y4m"), plain, planes, strict=True):
        assert np.abs(written - old.lerp(new, 0.75)[:, 0].clamp(0, 255).numpy()).max() < 0.52


@pytest.mark.parametrize("option", [{"project": True}, {"fade": 8}])
def test_such_a_chain_names_the_options_that_it_ignores(option):
    clip = Clip([torch.full((2, 1, 32, 32), 128.0)], (1, 1), torch.full((2, 2, 2, 2), 10.0), "IP")
    with pytest.warns(UserWarning, match="ignores its own project"), torch.no_grad():
        list(filter_runs(td.create("temporal+fuzzy", **option), [clip]))


def test_a_filter_without_parameters_restores_video():
    class Flat(td.Filter):
        def filter_plane(self, plane):
            return torch.full_like(plane.pixels, 100)

    td.restore(make(f"-f lavfi -i testsrc2=s=48x32:d=0.2 {COARSE} a.mkv"), "out.y4m", filter=Flat())
    assert all((plane == 100).all() for plane in decoded("out.y4m"))


def test_interlaced_video_is_restored_by_fields():
    """What the lower fields show leaves the upper ones as they are."""
    source, uppers = made_clip("pan", 4), []
    for level in (60, 180):
        weave = f"geq=lum='if(mod(Y,2),{level},lum(X,Y))':cb=128:cr=128:i=n,setfield=tff"
        td.restore(make(f'-i {source} -vf "{weave}" a.y4m'), f"{level}.y4m", qp=10)
        uppers.append(decoded(f"{level}.y4m")[0][:, ::2])
    assert np.array_equal(*uppers) and not np.array_equal(uppers[0], decoded("a.y4m")[0][:, ::2])


@pytest.mark.parametrize(
    ("name", "coding"),
    [
        ("a.mp4", "h264 -g 20"),
        ("a.avi", "mpeg4 -bf 2"),
        ("a.ts", "mpeg2video -bf 2 -output_ts_offset 900"),
        ("a.264", "h264 -g 20"),
    ],
)
def test_a_piece_has_exactly_its_frames_and_their_sound(cli, name, coding):
    sound = "" if name == "a.264" else "-f lavfi -i sine=r=48000:d=7 -c:a mp2"
    make(f"-f lavfi -i testsrc2=s=32x32:d=7 {sound} -c:v {coding} {name}")
    flags = ("--start", 3.98, "--duration", 0.4, "--strength", 0, "--filter", "fuzzy")
    status, _, notes = cli("restore", name, "-o", "out.mkv", *flags)
    assert status == 0 and "damaged" not in notes
    whole, piece = (samples(path, flags="-an").reshape(-1, 1536) for path in (name, "out.mkv"))
    assert torch.equal(piece, whole[100:110])
    found = inspect("out.mkv")
    assert times(found)[0] < 0.05 and float(found["format"]["duration"]) < 0.46
    assert not sound or len(times(found, "audio")) in (16, 17)


def test_a_piece_that_cannot_be_is_refused(cli):
    make(f"{PICTURE} {COARSE} a.mkv")
    one_error_line(cli("restore", "a.mkv", "-o", "out.mkv", "--start", 9), "--start", status=1)
    one_error_line(cli("restore", "a.mkv", "-o", "out.mkv", "--duration", 0), "--duration")
    one_error_line(cli("restore", "a.mkv", "-o", "out.mkv", "--start", "nan"), "--start")
    assert not Path("out.mkv").exists()


@pytest.mark.parametrize("ending", ["mkv", "mp4"])
def test_ctrl_c_leaves_a_playable_partial_file_and_overwrites_nothing(cli, monkeypatch, ending):
    write = VideoWriter.write

    def interrupted(self, frame):
        if self.frames == 6:
            raise KeyboardInterrupt
        write(self, frame)

    make(f"{PICTURE} {SOUND} {COARSE} -c:a ac3 a.mkv")
    Path(f"out.partial.{ending}").write_text("mine")
    monkeypatch.setattr(VideoWriter, "write", interrupted)
    status, _, notes = cli("restore", "a.mkv", "-o", f"out.{ending}")
    kept = f"out.partial-2.{ending}"
    assert status == 130 and kept in notes and Path(f"out.partial.{ending}").read_text() == "mine"
    assert {path.name for path in Path().iterdir()} == {"a.mkv", f"out.partial.{ending}", kept}
    assert len(inspect(kept)["pictures"]) == 6 and times(inspect(kept), "audio")


def test_it_trains_from_nothing_on_a_clip(cli):
    flags = ("--data", made_clip("pan", 8), "--damage", "mpeg4:20", "--batch", 4, "--crop", 32)
    run = cli("tune", "--config", "temporal-tuned", *flags, "--steps", 40, "--validations", 1)
    row = next(line for line in run[1].splitlines() if line.startswith("| psnr  "))
    before, after = map(float, row.split("|")[3].split("->"))
    assert run[0] == 0 and after > before + 0.05
