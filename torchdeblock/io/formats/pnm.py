"""Netpbm's gray and colour files, as text or binary and of any depth, and PAM."""

import re
from dataclasses import replace

import numpy as np

from torchdeblock.core.limits import check_size
from torchdeblock.io.content import Bytes
from torchdeblock.io.picture import PEAK_16, SEVERAL_PICTURES, Picture, from_samples

SIGNATURES = (b"P2", b"P3", b"P5", b"P6", b"P7")
_COMMENT = rb"#[^\r\n]*+"
_HEADER = re.compile(rb"P\d" + rb"(?:\s|%s)++(\d{1,9})" % _COMMENT * 3 + rb"(?:%s)?\s" % _COMMENT)
_PAM_HEADER = re.compile(rb"P7\s.{0,4096}?ENDHDR\n", re.DOTALL)


def read(data: Bytes, max_megapixels: float) -> Picture:
    kind = data[:2]
    header = (_PAM_HEADER if kind == b"P7" else _HEADER).match(data[:65536])
    if header is None:
        raise ValueError("no header")
    if kind == b"P7":
        fields = dict(re.findall(rb"^([A-Z]+) +(\d+)", header[0], re.MULTILINE))
        names = (b"WIDTH", b"HEIGHT", b"MAXVAL", b"DEPTH")
        width, height, peak, depth = (int(fields.get(name, 0)) for name in names)
    else:
        width, height, peak = map(int, header.groups())
        depth = 3 if kind in (b"P3", b"P6") else 1
    inks = kind == b"P7" and b"TUPLTYPE CMYK" in header[0]
    if not (width and height and 0 < peak <= PEAK_16 and 0 < depth <= 4 + inks):
        raise ValueError("an impossible header")
    check_size(height, width, max_megapixels)
    count, body = height * width * depth, data[header.end() :]
    if kind in (b"P2", b"P3"):
        samples, rest = np.fromstring(re.sub(_COMMENT, b"", body), np.int32, sep=" "), b""
    else:
        dtype = np.dtype(">u2" if peak > 255 else "u1")
        samples = np.frombuffer(body, dtype, len(body) // dtype.itemsize)
        rest = body[count * dtype.itemsize :]
    if len(samples) < count:
        raise EOFError("the file ends early")
    picture = from_samples(samples[:count].reshape(height, width, depth), peak, inks=inks)
    picture = replace(picture, format="ppm")
    return picture.noting(SEVERAL_PICTURES) if rest.lstrip().startswith(SIGNATURES) else picture
