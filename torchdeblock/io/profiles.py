"""Colour profiles: applying one, and making one for PNG's gamma and primaries, and for cICP."""

import re
import struct
from dataclasses import replace

import numpy as np

from torchdeblock.io.metadata import Metadata

_D65 = (0.3127, 0.3290)
_BT709, _BT601 = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06), (0.63, 0.34, 0.31, 0.595, 0.155, 0.07)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
# White, red, green and blue as (x, y), by their code points in ITU-T H.273. 2 is "unspecified".
_PRIMARIES = {
    1: (*_D65, *_BT709),
    2: (*_D65, *_BT709),
    4: (0.310, 0.316, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.60, 0.15, 0.06),
    6: (*_D65, *_BT601),
    7: (*_D65, *_BT601),
    9: (*_D65, 0.708, 0.292, 0.170, 0.797, 0.131, 0.046),
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
}
_GAMMAS = {4: 2.2, 5: 2.8, 8: 1.0, 17: 2.6}
#: Viewers show pictures with the curves of BT.709 and its kin as they show sRGB.
SRGB_TRANSFERS = (1, 2, 6, 13, 14, 15)
_PQ, _HLG = 16, 18
_SIGNAL = np.linspace(0, 1, 256)
_SPACES = {1: "gray", 3: "rgb", 4: "cmyk"}
_HDR_TAG = re.compile(b"cicp\0{4}.[%c%c]" % (_PQ, _HLG), re.DOTALL)
# The light of a signal of one half, at gammas of 2.6 and 1.7.
_USUAL_MIDDLE = (0.5**2.6, 0.5**1.7)


def as_srgb(samples: np.ndarray, icc: bytes) -> np.ndarray | None:
    """Whole numbers ``(H, W, C)`` in sRGB. None for a broken profile, which a viewer ignores."""
    import imagecodecs  # Rarely needed.

    space, srgb = _SPACES[samples.shape[-1]], imagecodecs.cms_profile("srgb")
    samples = samples[..., 0] if samples.shape[-1] == 1 else samples
    try:
        return imagecodecs.cms_transform(samples, icc, srgb, colorspace=space, outcolorspace="rgb")
    except (RuntimeError, ValueError):
        return None


def with_fitting_profile(metadata: Metadata, channels: int) -> Metadata:
    """Some programs keep the RGB profile of a picture that they make gray. PNG forbids that."""
    if not metadata.icc or channels != 1 or metadata.icc[16:20] != b"RGB ":
        return metadata
    if (curve := _tone_curve(metadata.icc, 3)) is None:
        return replace(metadata, icc=None).losing("its damaged colour profile")
    return replace(metadata, icc=_profile(_PRIMARIES[1], curve, 1, None))


def with_profile(metadata: Metadata, channels: int) -> Metadata:
    """The metadata for a format other than PNG: a profile takes the place of ``png_colour``."""
    metadata = with_fitting_profile(metadata, channels)
    chunks, plain = dict(metadata.png_colour), replace(metadata, png_colour=())
    if b"mDCV" in chunks or b"cLLI" in chunks:
        plain = plain.losing("its HDR mastering levels")
    code_points = chunks.get(b"cICP")
    if metadata.icc or (b"sRGB" in chunks and not code_points):
        return plain
    try:
        points, curve = _of_code_points(code_points) if code_points else _of_gamma(chunks)
        usual = np.allclose(points, _PRIMARIES[1], atol=0.002) or channels == 1
        if usual and np.array_equal(curve, _srgb(_SIGNAL)):
            return plain
        return replace(plain, icc=_profile(points, curve, channels, code_points))
    except (KeyError, ValueError, RuntimeError, struct.error):
        return plain.losing("its colour space, which only PNG can hold, so its colours change")


def has_unusual_tones(metadata: Metadata, channels: int) -> bool:
    """Whether the tone curve is far from sRGB's, as that of linear light is, and is not HDR's."""
    icc = with_profile(metadata, channels).icc
    curve = _tone_curve(icc, channels) if icc and not _HDR_TAG.search(icc) else None
    return curve is not None and not _USUAL_MIDDLE[0] < curve[127:129].mean() < _USUAL_MIDDLE[1]


def _tone_curve(icc: bytes, channels: int) -> np.ndarray | None:
    """The light of each gray in ``_SIGNAL``."""
    grays = np.rint(_SIGNAL * 65535).astype(np.uint16)[None, :, None].repeat(channels, axis=2)
    shown = as_srgb(grays, icc)
    return None if shown is None else _srgb(shown[0, :, 1] / 65535)


def _of_gamma(chunks: dict[bytes, bytes]) -> tuple[tuple[float, ...], np.ndarray]:
    points: tuple[float, ...] = _PRIMARIES[1]
    if b"cHRM" in chunks:
        points = tuple(value / 1e5 for value in struct.unpack(">8I", chunks[b"cHRM"]))
    stated = int.from_bytes(chunks.get(b"gAMA", b"")) / 1e5
    # Programs write 1/2.2 for sRGB.
    is_srgb = not stated or abs(stated - 1 / 2.2) < 0.005
    return points, _srgb(_SIGNAL) if is_srgb else _SIGNAL ** (1 / stated)


def _of_code_points(code_points: bytes) -> tuple[tuple[float, ...], np.ndarray]:
    primaries, transfer, _, full_range = code_points
    signal = _SIGNAL if full_range else ((255 * _SIGNAL - 16) / 219).clip(0, 1)
    if transfer in SRGB_TRANSFERS:
        return _PRIMARIES[primaries], _srgb(signal)
    if transfer not in (_PQ, _HLG):
        return _PRIMARIES[primaries], signal ** _GAMMAS[transfer]
    # A profile's curve ends at white, so highlights roll off. Viewers that know HDR use the tag.
    light = _pq(signal) / _pq(0.58) if transfer == _PQ else (_hlg(signal) / _hlg(0.75)) ** 1.2
    return _PRIMARIES[primaries], np.where(light < 0.5, light, 1 - 0.25 / light.clip(min=0.5))


def _srgb(signal: np.ndarray) -> np.ndarray:
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def _pq(signal: np.ndarray | float) -> np.ndarray:
    power = np.power(signal, 32 / 2523)
    return (np.maximum(power - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * power)) ** (8192 / 1305)


def _hlg(signal: np.ndarray | float) -> np.ndarray:
    upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return np.where(signal <= 0.5, signal**2 / 3, upper)


def _profile(
    points: tuple[float, ...], curve: np.ndarray, channels: int, code_points: bytes | None
) -> bytes:
    import imagecodecs  # Rarely needed.

    table = np.rint(curve * 65535).astype(np.uint16)
    white, *primaries = ([x, y, 1.0] for x, y in zip(points[::2], points[1::2], strict=True))
    options = {"primaries": np.ravel(primaries).tolist()} if channels > 1 else {}
    space = "rgb" if channels > 1 else "gray"
    icc = imagecodecs.cms_profile(space, whitepoint=white, transferfunction=table, **options)
    # A fixed date, so that the same input gives the same file.
    icc = bytes(icc[:24] + struct.pack(">6H", 2000, 1, 1, 0, 0, 0) + icc[36:])
    return _with_code_points(icc, code_points) if code_points and channels > 1 else icc


def _with_code_points(icc: bytes, code_points: bytes) -> bytes:
    """The profile with ICC 4.4's ``cicp`` tag. Its row moves all data by 12 bytes."""
    end = 132 + 12 * int.from_bytes(icc[128:132])
    tags = [(name, at + 12, size) for name, at, size in struct.iter_unpack(">4sII", icc[132:end])]
    data = icc[end:] + bytes(-len(icc) % 4)
    tags.append((b"cicp", end + 12 + len(data), 12))
    table = len(tags).to_bytes(4) + b"".join(struct.pack(">4sII", *tag) for tag in tags)
    rest = icc[4:8] + b"\4\x40" + icc[10:128] + table + data + b"cicp" + bytes(4) + code_points
    return (len(rest) + 4).to_bytes(4) + rest
