"""Video of any name, through pipes, with a chosen encoder, and the forecast of a long run."""

import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from support import photo, psnr, to_image
from video_support import PICTURE, SOUND, inspect, make, samples

import torchdeblock as td
from torchdeblock.restoring import forecast

QUICK = ("--filter", "fuzzy")
needs_fifos = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="no named pipes here")


@pytest.fixture
def clip():
    return make(f"{PICTURE} -vf scale=96:64,setsar=4/3 -c:v mpeg4 -q:v 12 a.avi")


def test_videos_and_pictures_in_a_folder_are_known_by_their_content(cli):
    Path("in").mkdir()
    codings = {
        "a.wmv": "-c:v wmv2",
        "b.MOD": "-f vob",
        "c.rm": "-c:v rv20",
        "d.ogv": "-c:v libtheora",
        "e.dv": "-s 720x576 -pix_fmt yuv420p",
        "f.jpg": "-f avi",
        "g": "-f 3g2 -c:v mpeg4",
    }
    make(" ".join([PICTURE, *(f"-frames:v 2 {how} in/{name}" for name, how in codings.items())]))
    make(f"{SOUND} in/song.wma")
    Path("in/go.mod").write_text("module example\n")
    to_image(photo(16, 16)).save("in/h.mp4", "PNG")
    status, _, errors = cli("restore", "in", "-o", "out", *QUICK)
    assert status == 0 and "go.mod, song.wma" in errors
    assert sorted(path.name for path in Path("out").iterdir()) == [
        *(f"{name}.mkv" for name in "abcdefg"),
        "h.png",
    ]
    assert td.restore("in/a.wmv", "a.y4m", filter="fuzzy") is None
    assert torch.equal(samples("a.y4m"), samples("out/a.mkv"))


@pytest.mark.parametrize(
    ("encoder", "output", "codec"),
    [
        ("libx265 crf=30 preset=ultrafast", "out.mp4", "hevc"),
        ("libsvtav1 preset=12 crf=55", "out.mkv", "av1"),
        ("libx264 crf=30", "out.mkv", "h264"),
    ],
)
def test_a_chosen_encoder_is_used_and_its_loss_is_stated(cli, clip, encoder, output, codec):
    status, _, notes = cli("restore", clip, "-o", output, "--encoder", encoder, *QUICK)
    assert status == 0 and inspect(output)["streams"][0]["codec_name"] == codec
    assert sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_FIFO
    cli("restore", clip, "-o", "exact.y4m", *QUICK)
    ours, exact = (samples(p).reshape(10, -1)[:, : 96 * 64] for p in (output, "exact.y4m"))
    measured = psnr(ours[None], exact[None])
    assert measured < 45 and f"with loss ({measured:.1f} dB" in notes and "keep" not in notes


@pytest.mark.parametrize(
    ("encoder", "output", "words"),
    [
        ("x265", "out.mkv", "did you mean 'libx265'"),
        ("aac", "out.mkv", "unknown video encoder"),
        ("libx264 -crf 18", "out.mkv", "write it like"),
        ("libx264 cfr=18", "out.mkv", "no setting cfr"),
        ("libx264 crf=high", "out.mkv", "refuses its settings"),
        ("libx264 pix_fmt=rgb48", "out.mkv", "unknown pix_fmt"),
        ("libx264", "out.y4m", "raw frames"),
        ("prores_ks", "out.mp4", "cannot hold"),
    ],
)
def test_a_wrong_encoder_is_refused_and_leaves_nothing(cli, clip, encoder, output, words):
    status, _, errors = cli("restore", clip, "-o", output, "--encoder", encoder, *QUICK)
    assert status and words in errors and list(Path().iterdir()) == [Path(clip)]


def test_between_two_programs_only_the_video_comes_out(cli, clip):
    command = [sys.executable, "-m", "torchdeblock", "restore", "-", "-o", "-", *QUICK]
    run = subprocess.run(command, input=Path(clip).read_bytes(), capture_output=True, check=True)
    cli("restore", clip, "-o", "out.y4m", *QUICK)
    assert run.stdout == Path("out.y4m").read_bytes() and not Path("-").exists()
    assert inspect("out.y4m")["streams"][0]["sample_aspect_ratio"] == "4:3"


@needs_fifos
def test_fifos_are_read_and_written_and_never_replaced(cli, clip):
    for name in ("source", "target", "pipe.mkv", "pipe.jpg"):
        os.mkfifo(name)
    with ThreadPoolExecutor() as pool:
        pool.submit(Path("source").write_bytes, Path(clip).read_bytes())
        received = pool.submit(Path("target").read_bytes)
        assert cli("restore", "source", "-o", "target", *QUICK)[:2] == (0, "")
    cli("restore", clip, "-o", "out.y4m", *QUICK)
    assert received.result() == Path("out.y4m").read_bytes()
    to_image(photo(16, 16)).save("a.png")
    assert cli("restore", clip, "-o", "pipe.mkv", "--overwrite", *QUICK)[0]
    assert cli("restore", "a.png", "-o", "pipe.jpg", "--overwrite", *QUICK)[0]
    with pytest.raises(OSError, match="pipe"):
        td.write_jpeg(td.JPEG(50).encode(photo(16, 16)), "pipe.jpg")
    assert all(Path(name).is_fifo() for name in ("source", "target", "pipe.mkv", "pipe.jpg"))


@needs_fifos
def test_a_reader_that_closes_the_pipe_ends_the_run_quietly(cli):
    def read_a_little():
        with Path("target").open("rb") as pipe:
            return pipe.read(9)

    os.mkfifo("target")
    make(f"{PICTURE} -s 176x144 -c:v mpeg4 a.avi")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(read_a_little)
        status, output, errors = cli("restore", "a.avi", "-o", "target", *QUICK)
    assert (status, output, received.result()) == (0, "", b"YUV4MPEG2")
    assert not re.search("error|note|pipe", errors, re.IGNORECASE)


def test_a_long_run_is_forecast_and_refused_if_the_disk_is_too_small(cli, monkeypatch):
    # It begins with black, by which the size would be far too small.
    make("-f lavfi -i testsrc2=s=64x48:d=9.6 -vf fade=in:st=1.6:d=0.1 -c:v mpeg4 -q:v 12 a.mkv")
    monkeypatch.setattr(forecast, "_LONG", 0)
    monkeypatch.setattr(forecast, "_bytes", lambda count: f"{count:.0f} B")
    flags = ("--strength", 0, "--encoder", "ffv1", *QUICK)
    status, _, notes = cli("restore", "a.mkv", "-o", "out.mkv", *flags)
    size = Path("out.mkv").stat().st_size
    stated = re.search(r"expect about \d+ min and (\d+) B\n", notes)
    assert status == 0 and int(stated[1]) == pytest.approx(size, rel=0.15)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size // 2))
    status, _, errors = cli("restore", "a.mkv", "-o", "new/out.mkv", *flags)
    assert status == 1 and f"{size // 2} B free" in errors and not Path("new").exists()
