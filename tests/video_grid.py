"""The gain of restoring over plain decoding, in each plane, across codecs and settings.

The tests run a thinned grid. For the whole one, in a scratch folder:

    python tests/video_grid.py [--filter NAME] [--every N] CLIP...
"""

import argparse
import sys
from itertools import groupby
from pathlib import Path
from shlex import split
from typing import NamedTuple

import av
import numpy as np
from support import ffmpeg, photo, to_image

import torchdeblock as td
from torchdeblock.io.preset_file import shipped_presets
from torchdeblock.io.video.reader import open_video
from torchdeblock.presets.registry import filter_class
from torchdeblock.restoring.videos import restore_video
from torchdeblock.video.clip import ClipFilter

# What is done to a clip to make it the original of a coding.
PLAIN, DEEP, FULL, FIELDS = (
    "null",
    "format=yuv420p10le",
    "scale=out_range=pc,format=yuvj420p",
    "tinterlace=interleave_top,setfield=tff",
)
# ffmpeg's filters that make a clip of a photo. A camera's grain changes with each frame.
_VIEW = "crop=176:144:{},format=yuv420p"
MADE = {
    "pan": _VIEW.format("3*n:n"),
    "still": _VIEW.format("20:20"),
    "grainy pan": _VIEW.format("2*n:40") + ",noise=alls=10:allf=t",
    "grainy still": _VIEW.format("60:40") + ",noise=alls=8",
}


class Coding(NamedTuple):
    """With ``qp``, the decoded frames are restored from Y4M: with ``--qp``, or at 0 without."""

    group: str
    flags: str
    original: str = PLAIN
    qp: int | None = None


def codings(qps, some_qps, crfs, some_crfs, rates):
    """The main codecs at every value, and their variants at some."""
    fields, adaptive = "-flags +ildct+ilme -top 1", "-lumi_mask 0.2 -scplx_mask 0.3 -p_mask 0.2"
    for q in qps:
        yield Coding("MPEG-2", f"mpeg2video -qmin 1 -q:v {q}")
        yield Coding("MPEG-4", f"mpeg4 -qmin 1 -q:v {q} -g 300")
    for q in some_qps:
        fixed = f"-qmin 1 -q:v {q}"
        yield Coding("MPEG-2 and 4, B-frames", f"mpeg2video {fixed} -bf 2")
        yield Coding("MPEG-2 and 4, B-frames", f"mpeg4 {fixed} -bf 2 -mpeg_quant 1 -trellis 1")
        yield Coding("MPEG-1, H.263", f"mpeg1video {fixed}")
        yield Coding("MPEG-1, H.263", f"h263 {fixed}")
        yield Coding("MPEG-2, interlaced", f"mpeg2video {fixed} -bf 2 {fields}", FIELDS)
        yield Coding("MJPEG", f"mjpeg {fixed}", FULL)
        yield Coding("Y4M with --qp", f"mpeg4 {fixed} -bf 1", qp=q)
    for rate in rates:
        for codec in ("mpeg2video -bf 2", "mpeg4 -g 300"):
            yield Coding(
                "MPEG-2 and 4, rate control", f"{codec} -b:v {rate}k -bt {rate}k {adaptive}"
            )
        yield Coding("H.264, rate control", f"libx264 -b:v {rate}k")
    for crf in crfs:
        yield Coding("H.264", f"libx264 -crf {crf}")
        yield Coding("H.264, 10 bits", f"libx264 -crf {crf}", DEEP)
    for crf in some_crfs:
        yield Coding("H.264, no B-frames", f"libx264 -crf {crf} -profile:v baseline")
        yield Coding("H.264, constant QP", f"libx264 -qp {crf}")
        yield Coding("H.264, interlaced", f"libx264 -crf {crf} {fields}", FIELDS)


def silent_codings(crfs):
    """Those that give no QP."""
    for crf in crfs:
        quiet, index = "-x265-params log-level=none:pools=none", min(round(1.4 * crf), 63)
        yield Coding("HEVC", f"libx265 {quiet} -crf {crf}")
        yield Coding("VP9", f"libvpx-vp9 -cpu-used 5 -b:v 0 -crf {index}")
        yield Coding("AV1", f"libaom-av1 -usage realtime -cpu-used 8 -b:v 0 -crf {index}")
        yield Coding("Y4M without --qp", f"libx264 -crf {crf}", qp=0)
        yield Coding("Y4M without --qp", f"mpeg2video -qmin 1 -q:v {2 ** (crf / 10):.0f}", qp=0)
        yield Coding("Y4M without --qp", f"mpeg4 -qmin 1 -q:v {2 ** (crf / 10):.0f}", qp=0)


def video_presets():
    """Each shipped filter for video, with its preset."""
    found = {name: "video" for name in td.list_filters() if "video" in shipped_presets(name)}
    return found | {
        n: "tuned" for n in td.list_filters() if issubclass(filter_class(n), ClipFilter)
    }


def made_clip(name, frames):
    to_image(photo(240, 300)).save("photo.png")
    ffmpeg("-loop", 1, "-i", "photo.png", "-vf", MADE[name], "-frames:v", frames, "made.y4m")
    return "made.y4m"


def decoded(path):
    """Y, Cb and Cr of all frames, by PyAV alone."""
    with av.open(str(path)) as container:
        frames = list(container.decode(video=0))
    dtype = "<u2" if "10" in frames[0].format.name else "u1"
    return [
        np.stack([np.frombuffer(p, dtype).reshape(p.height, -1)[:, : p.width] for p in same])
        for same in zip(*(frame.planes for frame in frames), strict=True)
    ]


def gains(clip, wanted, model):
    """Each coding, with the three planes' gains in dB."""
    photos = td.create("learned")
    for original, same in groupby(sorted(wanted, key=lambda c: c.original), lambda c: c.original):
        group = list(same)
        ffmpeg("-i", clip, "-vf", original, "-strict", -1, "original.y4m")
        outputs = (split(f"-threads 1 -c:v {c.flags} {n}.mkv") for n, c in enumerate(group))
        ffmpeg("-i", "original.y4m", *(word for output in outputs for word in output))
        truth = decoded("original.y4m")
        for number, coding in enumerate(group):
            source = Path(f"{number}.mkv")
            if coding.qp is not None:
                ffmpeg("-i", source, "-vsync", 0, source := Path("decoded.y4m"))
            with open_video(source) as reader:
                chosen = photos if coding.group == "MJPEG" else model
                restore_video(reader, Path("out.y4m"), chosen, coding.qp or None)
            before, after = (
                [np.mean((a - b.astype(float)) ** 2) for a, b in zip(planes, truth, strict=True)]
                for planes in (decoded(source), decoded("out.y4m"))
            )
            yield coding, 10 * np.log10(np.add(before, 1e-9) / np.add(after, 1e-9))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="*")
    parser.add_argument("--filter", default="temporal", choices=video_presets())
    parser.add_argument("--every", type=int, default=1, help="give each clip every Nth coding")
    flags = parser.parse_args()
    whole = range(1, 32), (1, 2, 3, 5, 8, 14, 22, 31), range(46), (12, 20, 27, 33, 39, 45)
    model, rows = td.create(flags.filter, video_presets()[flags.filter]), {}
    silent = silent_codings(range(10, 46, 7)) if isinstance(model, ClipFilter) else ()
    wanted = [*codings(*whole, (30, 100, 400)), *silent]
    for turn, clip in enumerate([*flags.clips, *MADE]):
        if clip in MADE:
            made_clip(clip, 12)
        else:
            ffmpeg("-r", 25, "-i", clip, "-vf", "crop=176:144", "-frames:v", 16, "made.y4m")
        for coding, gain in gains("made.y4m", wanted[turn % flags.every :: flags.every], model):
            rows.setdefault(coding.group, []).append(gain)
            if gain.min() < -0.01:
                print(f"{clip}, {coding.flags}, {coding.group}: {gain.round(3)}", file=sys.stderr)
    print("| Coding | Points | Mean gain: Y, Cb, Cr | Worst: Y, Cb, Cr |\n|---|---|---|---|")
    for group, found in sorted(rows.items()):
        mean, worst = (", ".join(f"{g:+.3f}" for g in f(found, 0)) for f in (np.mean, np.min))
        print(f"| {group} | {len(found)} | {mean} | {worst} |")


if __name__ == "__main__":
    main()
