"""Diffusion before JPEG at equal file sizes: the paper's table, curves against t, and edge maps."""

import io
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torchdeblock import metrics
from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.compressing.encoder import Encoder
from torchdeblock.compressing.prefilter import ScaleSearch
from torchdeblock.compressing.tables import load_tables
from torchdeblock.core.errors import UsageError
from torchdeblock.data.edits import from_pillow
from torchdeblock.data.originals import Images
from torchdeblock.experiments.config import EvaluateConfig
from torchdeblock.experiments.folder import Folder
from torchdeblock.experiments.spreading import spread
from torchdeblock.filters.diffusion import MODES
from torchdeblock.io.picture import Picture, to_pillow
from torchdeblock.jobs.spreadsheets import write_csv
from torchdeblock.layer.filter import check_choice
from torchdeblock.metrics.edges import edge_map
from torchdeblock.reports.latex import booktabs
from torchdeblock.reports.plots import Sheet, literal, picture_sheet
from torchdeblock.reports.shown import Table

Row = dict[str, Any]

_CURVE_SCALES = (0.0, 0.1, 0.2, 0.4, 0.8, 1.2, 1.6, 2.4, 3.2)
_CURVES = ("Q_P", "Q_PP", "edge validity")
_UNLISTED = ("curve", "edge maps")
_EDGE_COLOURS = np.array([[255, 255, 255], [200, 200, 200], [213, 94, 0], [0, 0, 0]], np.uint8)


class PrefilterStudy:
    """Making one runs it. Its rows are for single files."""

    def __init__(self, config: EvaluateConfig) -> None:
        for mode in config.prefilter:
            check_choice("prefilter", mode, tuple(MODES))
        if not config.bpp or not all(0 < rate < 100 for rate in config.bpp):
            raise UsageError("--bpp needs rates above 0, such as 0.25")
        if not config.k0 or not all(0 < k0 < math.inf for k0 in config.k0):
            raise UsageError("--k0 needs values above 0, such as 1 3")
        images = Images(config.given("data"), jpegs="note")
        cases = [(number, rate) for number in range(len(images)) for rate in config.bpp]
        self._cases = spread(partial(_case, config, images), cases, images, list[Row])
        self.failures = len(cases) - len(self._cases)
        if not self._cases:
            raise UsageError("no file could be compressed; check --data and --bpp")
        images.report()

    def rows(self, by_file: bool = True) -> list[Row]:
        rows = (row for case in self._cases for row in case)
        return [{key: row[key] for key in row if key not in _UNLISTED} for row in rows]

    def table(self) -> Table:
        rows = self.rows()
        cells = [[f"{v:.2f}" if isinstance(v, float) else v for v in row.values()] for row in rows]
        return Table(list(rows[0]), cells)

    def latex(self) -> str:
        header, lines, _ = self.table()
        return booktabs(header, [lines])

    def figure(self) -> Figure:
        """The curves of the first file at the first rate."""
        return _curves(self._cases[0])

    def write_files(self, path: Path) -> None:
        folder, keys = Folder(path), ("file", "bpp", "mode", "K0")
        write_csv(path / "results.csv", self.rows())
        rows = (row for case in self._cases for row in case)
        points = ({key: row[key] for key in keys} | point for row in rows for point in row["curve"])
        write_csv(path / "curves.csv", points)
        for case in self._cases:
            name = f"{Path(case[0]['file']).stem}-{case[0]['bpp']:g}"
            folder.plot(f"scale-{name}", _curves(case))
            folder.plot(f"edges-{name}", _edge_maps(case))
        folder.close(self.figure(), self.latex())


@torch.no_grad()
def _case(config: EvaluateConfig, images: Images, number: int, rate: float) -> list[Row]:
    encoder_for = partial(
        Encoder, tables=load_tables("standard"), ratio=chroma_ratio(config.subsampling)
    )
    pixels = images.read(number)
    budget = int(rate * pixels[0].numel() / 8)
    searches = {
        (mode, f"{k0:g}" if MODES[mode][1] else ""): ScaleSearch(
            pixels, mode, encoder_for, budget, k0
        )
        for mode in config.prefilter
        for k0 in (config.k0 if MODES[mode][1] else [1.0])
    }
    reference = metrics.psnr(_jpeg_2000(pixels, budget), pixels).item()
    plain = next(iter(searches.values())).at(0.0).encoded.coded.decode()
    rows, shared_maps = [], [edge_map(image).numpy() for image in (pixels, plain)]
    for (mode, k0), search in searches.items():
        best, last = search.t1(), search.t2()
        curve = [_point(search, t) for t in _CURVE_SCALES]
        row = {
            "file": Path(images.name(number)).name,
            "bpp": rate,
            "mode": mode,
            "K0": k0,
            "Q0": search.q0,
        }
        row |= {"t1": best.t, "Q_P(t1)": best.q_p, "Q_PP(t1)": best.q_pp}
        row |= {"t2": last.t, "Q_P(t2)": last.q_p, "Q_PP(t2)": last.q_pp}
        row |= {
            "edges(0)": curve[0]["edge validity"],
            "edges(t2)": _point(search, last.t)["edge validity"],
        }
        maps = [*shared_maps, edge_map(last.encoded.coded.decode()).numpy()]
        rows.append(row | {"JPEG 2000": reference, "curve": curve, "edge maps": maps})
    return rows


def _point(search: ScaleSearch, t: float) -> Row:
    trial = search.at(t)
    edges = metrics.edge_validity(trial.encoded.coded.decode(), search.pixels).item()
    return {"t": t, **dict(zip(_CURVES, (trial.q_p, trial.q_pp, edges), strict=True))}


def _jpeg_2000(pixels: Tensor, budget: int) -> Tensor:
    data = io.BytesIO()
    options = {"irreversible": True, "no_jp2": True, "mct": len(pixels) // 3}
    layers = [pixels.numel() / budget]
    to_pillow(Picture(pixels)).save(data, "JPEG2000", quality_layers=layers, **options)
    return from_pillow(Image.open(data))


def _curves(rows: Sequence[Row]) -> Figure:
    figure = Sheet(figsize=(12, 4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3), _CURVES, strict=True):
        for row in rows:
            axes.plot(
                _CURVE_SCALES, [point[name] for point in row["curve"]], "o-", label=_label(row)
            )
        axes.axhline(rows[0]["curve"][0][name], color="black", linestyle="--", label="plain JPEG")
        if name == "Q_P":
            axes.axhline(rows[0]["JPEG 2000"], color="gray", linestyle=":", label="JPEG 2000")
            axes.legend()
        axes.set(xlabel="t", ylabel=name)
    figure.suptitle(_title(rows[0]))
    return figure


def _edge_maps(rows: Sequence[Row]) -> Figure:
    true, plain, _ = rows[0]["edge maps"]
    panels = [("original", true), (f"plain JPEG: {rows[0]['edges(0)']:.2f}", plain)]
    panels += [(f"{_label(row)}: {row['edges(t2)']:.2f}", row["edge maps"][2]) for row in rows]
    figure = picture_sheet([title for title, _ in panels], size=(4, 4.3), margin=(0, 0.5))
    for axes, (_, found) in zip(figure.axes, panels, strict=True):
        axes.imshow(_EDGE_COLOURS[2 * found + true])
    key = "true edge points in black, false ones in orange, lost ones in gray"
    figure.suptitle(f"{_title(rows[0])}: edge validity at t2\n{key}")
    return figure


def _label(row: Row) -> str:
    return row["mode"] + (f", K0 = {row['K0']}" if row["K0"] else "")


def _title(row: Row) -> str:
    return literal(f"{row['file']} at {row['bpp']:g} bits per pixel")
