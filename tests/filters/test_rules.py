"""The rule-based filters against slow versions that follow their descriptions line by line."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import torch
from support import ffmpeg, photo

import torchdeblock as td
from torchdeblock.filters.h264 import LIMITS_BY_QP
from torchdeblock.layer import path
from torchdeblock.layer.plane import Plane


def blocky(height=48, width=64, quality=12):
    return td.JPEG(quality)(photo(height, width, colour=False))[0].numpy().astype(float)


@torch.no_grad()
def run(layer, u, chroma=False):
    pixels = torch.tensor(u, dtype=torch.float64)[None, None]
    return layer.double().restore([Plane(pixels, pixels, None, chroma)])[0].pixels[0, 0].numpy()


def fuzzy(window, centre, sigma):
    x, root = np.abs(window - centre), np.sqrt(np.e)
    weights = np.where(
        x <= (2 - root) * sigma, 1, np.where(x < 2 * sigma, (2 - x / sigma) / root, 0)
    )
    return (weights * window).sum() / weights.sum()


def fuzzy_deblock(u, qp, as_printed=False):
    for _ in range(2):
        out, padded = u.copy(), np.pad(u, ((4, 4), (0, 0)), mode="reflect")
        for edge, x in itertools.product(range(8, len(u), 8), range(u.shape[1])):
            v = u[edge - 5 : edge + 5, x]
            delta, chosen = np.abs(np.diff(v)), set()
            if (delta <= 2).sum() >= 6:
                if np.ptp(v if as_printed else v[1:9]) < 2 * qp[edge, x]:
                    chosen = set(range(1, 9))
            else:
                chosen |= {3, 4, 5} if delta[:4].max() < delta[4] else set()
                chosen |= {4, 5, 6} if delta[5:].max() < delta[4] else set()
            for y in (edge - 5 + i for i in chosen):
                sigma = qp.max() if as_printed else max(qp[edge - 1, x], qp[edge, x])
                out[y, x] = fuzzy(padded[y : y + 9, x], u[y, x], sigma)
        u, qp = out.T, qp.T
    return u


def fuzzy_dering(u):
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(u, 1, mode="edge"), (3, 3))
    d = np.abs(windows - u[..., None, None]).max((2, 3)).astype(int)
    histogram = np.bincount(d.ravel())
    count, mass = (
        histogram.cumsum() / d.size,
        (histogram * np.arange(len(histogram))).cumsum() / d.sum(),
    )
    gt = max(k for k in range(d.max()) if mass[k] <= count[k] < mass[k + 1])
    sobel = np.outer([1, 2, 1], [-1, 0, 1])
    edges = np.hypot((windows * sobel).sum((2, 3)), (windows * sobel.T).sum((2, 3))) >= gt
    high = (gt / 8) ** 2 / np.sqrt(2)
    out, padded, sigmas = u.copy(), np.pad(u, 4, mode="reflect"), set()
    for top, left in itertools.product(range(0, len(u), 8), range(0, u.shape[1], 8)):
        block = np.s_[top : top + 8, left : left + 8]
        near = edges[max(top - 8, 0) : top + 16, max(left - 8, 0) : left + 16].any()
        variance = windows[block].var((2, 3)).max()
        if edges[block].any() or (near and variance >= high):
            sigma = gt / 8
        elif near and variance >= max(gt / 16, high - 100):
            sigma = gt / 16
        else:
            continue
        sigmas.add(sigma)
        for y, x in np.argwhere(~edges[block]) + np.array([top, left]):
            out[y, x] = fuzzy(padded[y : y + 9, x : x + 9], u[y, x], sigma)
    assert len(sigmas) == 2
    return out


def test_fuzzy_deblocking():
    u = blocky()
    expected = fuzzy_deblock(u, np.full(u.shape, 15))
    np.testing.assert_allclose(run(td.Fuzzy(qp=15, dering=False), u), expected, atol=1e-4)


def test_fuzzy_deblocking_with_a_qp_map():
    u, qp = blocky(), np.random.default_rng(0).uniform(4, 30, (3, 4))
    expected = fuzzy_deblock(u, np.kron(qp, np.ones((16, 16))))
    np.testing.assert_allclose(run(td.Fuzzy(qp=qp, dering=False), u), expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"QP map of shape \(3, 4\)"):
        run(td.Fuzzy(qp=qp.T), u)


def test_fuzzy_deringing():
    u = blocky(96, 112)
    np.testing.assert_allclose(run(td.Fuzzy(qp=15, deblock=False), u), fuzzy_dering(u), atol=1e-4)


def test_fuzzy_as_printed():
    u, qp = blocky(96, 112), np.random.default_rng(0).uniform(4, 30, (6, 7))
    expected = fuzzy_deblock(u, np.kron(qp, np.ones((16, 16))), as_printed=True)
    found = run(td.Fuzzy(qp=qp, dering=False, as_printed=True), u)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_fuzzy_as_printed_takes_its_edge_threshold_after_deblocking():
    step = torch.tensor([100.0] * 8 + [120.0] * 8).expand(1, 1, 16, 16)
    plane, softened = (
        Plane(step, step, None),
        run(td.Fuzzy(qp=15, dering=False), step[0, 0].numpy()),
    )
    found = [td.Fuzzy(qp=15, as_printed=on).survey(plane)["edge_threshold"] for on in (False, True)]
    assert found == [19, np.abs(np.diff(softened)).max().round() - 1] and found[1] < 10


@torch.no_grad()
def test_a_qp_map_serves_an_image_that_is_large_enough_for_tiles():
    x = td.JPEG(12)(photo(32, 96, colour=False))
    layer = td.Fuzzy(qp=np.arange(1, 13).reshape(2, 6))
    assert torch.equal(path.run(layer, x, tile=16), layer(x))


@pytest.mark.parametrize("mode", ["isotropic", "anisotropic"])
@pytest.mark.parametrize("k0", [1, 3])
def test_diffusion_with_the_papers_smoothing(mode, k0):
    def gradient(u):
        smooth = scipy.ndimage.gaussian_filter(
            np.pad(u, 1, "edge"), 0.8**0.5, mode="nearest", radius=3
        )
        return (part[1:-1, 1:-1] for part in np.gradient(smooth))

    start, alpha = blocky(), 0.5 * (mode == "isotropic")
    u = start / 255
    limit = k0 * np.hypot(*gradient(u)).mean()
    for _ in range(3):
        (gy, gx), p = gradient(u), np.pad(u, 1, "edge")
        uxx, uyy = np.diff(p, 2, 1)[1:-1], np.diff(p, 2, 0)[:, 1:-1]
        uxy, g2 = (p[2:, 2:] - p[2:, :-2] - p[:-2, 2:] + p[:-2, :-2]) / 4, gx**2 + gy**2
        along = (uxx * gy**2 - 2 * uxy * gx * gy + uyy * gx**2) / (g2 + 0.01 / 255**2)
        u = u + 0.2 * np.exp(-g2 / limit) * (alpha * (uxx + uyy) + (1 - 2 * alpha) * along)
    layer = td.Diffusion(mode=mode, t=0.3, k=k0, gradient_sigma=0.8**0.5)
    np.testing.assert_allclose(run(layer, start), u * 255, atol=1e-3)


@pytest.mark.parametrize("edges", ["both", "vertical", "horizontal"])
def test_luo_ward(edges):
    u = start = blocky()
    for turn in ("vertical", "horizontal"):
        out = u.copy()
        for y, x in itertools.product(range(0, len(u), 8), range(8, u.shape[1], 8)):
            a, b, c = (
                scipy.fft.dctn(u[y : y + 8, s : s + 8], norm="ortho") for s in (x - 8, x, x - 4)
            )
            if abs(a[0, 0] - b[0, 0]) < 350 and abs(a[0, 1] - b[0, 1]) < 120 and abs(c[3, 3]) < 60:
                for v in (0, 1, 3, 5, 7):
                    own, others = (0.6, 0.2) if v < 2 else (0.5, 0.25)
                    c[0, v] = own * c[0, v] + others * (a[0, v] + b[0, v])
                out[y : y + 8, x - 4 : x + 4] = scipy.fft.idctn(c, norm="ortho")
        u = out.T if edges in (turn, "both") else u.T
    np.testing.assert_allclose(run(td.LuoWard(blend=1, edges=edges), start), u, atol=1e-4)


def h264_line(line, edge, qp, strong, chroma):
    alpha, beta, tc0 = (row[qp] for row in LIMITS_BY_QP)
    p, q = line[edge - 4 : edge][::-1].tolist(), line[edge : edge + 4].tolist()
    if abs(p[0] - q[0]) >= alpha or abs(p[1] - p[0]) >= beta or abs(q[1] - q[0]) >= beta:
        return
    smooth = [not chroma and abs(side[2] - side[0]) < beta for side in (p, q)]
    tc = tc0 + (1 if chroma else sum(smooth))
    delta = np.clip((4 * (q[0] - p[0]) + p[1] - q[1] + 4) >> 3, -tc, tc)
    for a, b, out, sign, is_smooth in zip(
        (p, q), (q, p), (line[edge - 1 :: -1], line[edge:]), (1, -1), smooth, strict=True
    ):
        if not strong:
            out[0] = np.clip(a[0] + sign * delta, 0, 255)
            if is_smooth:
                out[1] += np.clip((a[2] + ((p[0] + q[0] + 1) >> 1) - 2 * a[1]) >> 1, -tc0, tc0)
        elif is_smooth and abs(p[0] - q[0]) < (alpha >> 2) + 2:
            out[0] = (a[2] + 2 * a[1] + 2 * a[0] + 2 * b[0] + b[1] + 4) >> 3
            out[1] = (a[2] + a[1] + a[0] + b[0] + 2) >> 2
            out[2] = (2 * a[3] + 3 * a[2] + a[1] + a[0] + b[0] + 4) >> 3
        else:
            out[0] = (2 * a[1] + a[0] + b[1] + 2) >> 2


@pytest.mark.parametrize(
    ("grid", "strong"), [(8, "macroblock"), (8, "none"), (8, "all"), (4, "macroblock"), (4, "none")]
)
@pytest.mark.parametrize("chroma", [False, True])
@pytest.mark.parametrize("qp", [24, 42])
def test_h264(grid, strong, chroma, qp):
    start = blocky(40, 56, quality=30)
    u, period = start.astype(int), 8 if chroma or strong == "all" else 16
    for view in (u, u.T):
        for line, edge in itertools.product(view, range(grid, view.shape[1], grid)):
            h264_line(line, edge, qp, strong != "none" and edge % period == 0, chroma)
    assert (u != start).any()
    assert np.array_equal(run(td.H264Deblock(qp=qp, grid=grid, strong=strong), start, chroma), u)


def x264_without_and_with_its_filter(qp, height, width):
    """Intra prediction reads unfiltered samples, so the two differ by the filter alone."""
    rgb = photo(height, width).numpy()
    Path("in.yuv").write_bytes(rgb[1].tobytes() + rgb[::2, ::2, ::2].tobytes())
    source = ("-f", "rawvideo", "-pix_fmt", "yuv420p", "-s", f"{width}x{height}", "-i", "in.yuv")
    ffmpeg(
        *source, "-c:v", "libx264", "-qp", qp, "-x264-params", "8x8dct=0:ipratio=1:psy=0", "out.264"
    )
    for skip in (("-skip_loop_filter", "all"), ()):
        frame = np.frombuffer(ffmpeg(*skip, "-i", "out.264", "-f", "rawvideo", "-"), np.uint8)
        luma, cb, _ = np.split(frame, [height * width, height * width * 5 // 4])
        yield luma.reshape(height, width), cb.reshape(height // 2, width // 2)


@pytest.mark.parametrize("qp", [18, 25, 29, 32, 39, 45, 51])
def test_h264_equals_ffmpegs_decoder_on_one_column_of_macroblocks(qp):
    plain, theirs = x264_without_and_with_its_filter(qp, 400, 16)
    # From 30 on, the stream's chroma has a lower QP than its luma.
    for chroma in (False, True)[: 1 + (qp < 30)]:
        assert (plain[chroma] != theirs[chroma]).any()
        assert np.array_equal(
            run(td.H264Deblock(qp=qp, grid=4), plain[chroma], chroma), theirs[chroma]
        )


def test_h264_differs_from_ffmpeg_only_by_the_order_of_the_edges():
    (plain, _), (theirs, _) = x264_without_and_with_its_filter(36, 256, 256)
    ours = run(td.H264Deblock(qp=36, grid=4), plain)
    assert np.square(ours - theirs).mean() < np.square(plain - theirs.astype(float)).mean() / 20


@pytest.mark.parametrize("name", ["lowpass", "zero-mask", "luo-ward", "apdct"])
def test_chroma_at_full_resolution_can_take_lumas_values(name):
    even, uneven = (td.create(name, "handcrafted", full_chroma="luma") for _ in range(2))
    for _, setting in uneven.settings():
        setting.bend.data[1] -= 1
    full, subsampled = (td.JPEG(50, layout).encode(photo()) for layout in ("444", "420"))
    assert torch.equal(uneven(full), even(full))
    assert not torch.equal(uneven(subsampled), even(subsampled))
