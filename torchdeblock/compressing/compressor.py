"""Compressing one picture after another with the same options."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdeblock.codec.coded import Coded
from torchdeblock.codec.sampling import FULL, SUBSAMPLINGS, Ratio, chroma_ratio
from torchdeblock.codec.tables import quality_tables
from torchdeblock.compressing.adaptation import AdaptiveEncoder
from torchdeblock.compressing.config import CompressOptions
from torchdeblock.compressing.encoder import Encoder
from torchdeblock.compressing.prefilter import ScaleSearch
from torchdeblock.compressing.scores import merit, misses_fine_colour, score_of, smallest_reaching
from torchdeblock.compressing.search import Encoded
from torchdeblock.compressing.source import Kept, Source, budget_for, read_source
from torchdeblock.compressing.tables import load_tables
from torchdeblock.core.errors import InputError
from torchdeblock.io.metadata import Metadata
from torchdeblock.jobs import ranks
from torchdeblock.jobs.batch import Job, Result
from torchdeblock.jobs.files import atomic_path
from torchdeblock.layer.tiles import decode_in_tiles

# A file may fall this far short of its budget without a note.
_PROMISED = 0.015
_COLUMNS = {"psnr": ("PSNR", 3), "ms-ssim": ("MS-SSIM", 4), "ssimulacra2": ("SSIMULACRA 2", 2)}
_SCALE_COLUMNS = ("t", "Q0", "Q_P", "Q_PP")


class Compressor:
    def __init__(self, options: CompressOptions) -> None:
        self.options, self.ratio = options, chroma_ratio(options.subsampling or "420")
        self.device = ranks.choose_device(options.device)
        self.tables = load_tables(options.table_name, options.loss_name)
        self.quality_steps = None if options.quality is None else quality_tables(options.quality)
        perceptual = options.loss_name == "ssimulacra2" or options.score is not None
        self.metrics = ["psnr", "ssimulacra2" if perceptual else "ms-ssim"]

    @property
    def header(self) -> list[str]:
        """The names of a result's cells."""
        scores = [kind + _COLUMNS[name][0] for name in self.metrics for kind in ("", "plain ")]
        scale = _SCALE_COLUMNS if self.options.prefilter else ()
        return ["bytes", "bits/pixel", "ratio", *scores, *scale, "layout"]

    def __call__(self, job: Job) -> Result:
        data, result = self.compress(read_source(job.source, self.options))
        with atomic_path(job.target) as temporary:
            temporary.write_bytes(data)
        return result

    @torch.no_grad()
    def compress(self, source: Source) -> tuple[bytes, Result]:
        """The file, and its notes and cells."""
        source = replace(source, pixels=source.pixels.to(self.device))
        options, pixels, notes = self.options, source.pixels, list(source.notes)
        plain_encoder = Encoder(
            pixels, load_tables("standard"), self.ratio, metadata=source.metadata
        )
        plain, budget = None, budget_for(pixels, options)
        if self.quality_steps is not None:
            plain = plain_encoder.with_steps(self.quality_steps, price=0)
            budget = len(plain.data)
        file, scale_cells = self._best_file(source, budget, plain, notes)
        if options.subsampling and len(pixels) == 1:
            notes.append("is gray, so --subsampling is ignored")
        size = len(file.data)
        notes += source.notes_on(size)
        if not plain or size < len(plain.data) * (1 - _PROMISED):
            plain = _at_most(plain_encoder, size)
        ours = self._scores(pixels if isinstance(file, Kept) else file.coded, pixels)
        theirs = self._scores(plain.coded, pixels) if plain else [""] * len(ours)
        rate = (str(size), f"{8 * size / pixels[0].numel():.3f}", f"{pixels.numel() / size:.1f}")
        scores = [cell for pair in zip(ours, theirs, strict=True) for cell in pair]
        cells = (*rate, *scores, *scale_cells, _layout_name(file.coded))
        return file.data, Result("done", "; ".join(notes), cells)

    def _best_file(
        self, source: Source, budget: int, plain: Encoded | None, notes: list[str]
    ) -> tuple[Encoded | Kept, tuple[str, ...]]:
        """With a prefilter, also the cells for its scale. Adds to the notes."""
        options, kept, cells = self.options, source.kept, tuple[str, ...]()
        if options.score is not None:
            file, _, score = self._in_better_layout(source, budget, options.score)
            keeps = kept and (score < options.score or len(kept.data) <= len(file.data))
            if not budget or len((kept if kept and keeps else file).data) <= budget:
                if kept and keeps:
                    return _noting(kept, notes), ()
                if score >= options.score:
                    return file, ()
                raise InputError(
                    f"cannot reach a score of {options.score:g}; the highest is "
                    f"{math.floor(100 * score) / 100}: ask for that, or keep a lossless format"
                )
            notes.append(f"cannot reach a score of {options.score:g} within {budget} bytes")
        if kept and len(kept.data) <= budget:
            return _noting(kept, notes), ()
        if source.jpeg_size and source.jpeg_size < budget:
            notes.append(f"is a JPEG of {source.jpeg_size} bytes, so that is taken as the budget")
            budget, plain = source.jpeg_size, None
        changes = options.optimize or options.prefilter or options.progressive
        if plain and options.table_name == "standard" and not changes:
            return plain, ()
        if options.prefilter:
            file, cells = self._prefiltered(source, budget, options.prefilter)
        else:
            file = self._in_better_layout(source, budget)[0]
        if len(file.data) < budget * (1 - _PROMISED):
            used = f"uses only {len(file.data)} of {budget} bytes"
            notes.append(f"{used}, since no finer file fits or exists")
        return file, cells

    def _in_better_layout(
        self, source: Source, budget: int, goal: float | None = None
    ) -> tuple[Encoded, Ratio, float]:
        """The file for the ``goal`` score, or else the budget. A score not needed is NaN."""
        options, pixels = self.options, source.pixels
        trials: list[tuple[Encoded, Ratio, float]] = []
        for ratio in (self.ratio, FULL):
            encoder = self._encoder(pixels, ratio, source.metadata)
            if goal is not None:
                file, score = smallest_reaching(encoder, goal)
            elif found := _at_most(encoder, budget) if trials else encoder.within(budget):
                file, score = found, math.nan
            else:
                break
            trials.append((file, ratio, score))
            if options.subsampling or len(pixels) == 1 or ratio == FULL:
                break
            # With bytes to spare or a score out of reach, only 4:4:4 can do better.
            stuck = len(file.data) < budget * (1 - _PROMISED) if goal is None else score < goal
            if not (stuck or misses_fine_colour(file.coded, pixels, options.loss_name)):
                break
        if len(trials) > 1 and goal is None:
            measure = partial(score_of, pixels=pixels, loss=options.loss_name)
            trials = [(f, ratio, measure(f.coded)) for f, ratio, _ in trials]
        return max(trials, key=lambda trial: merit(trial[0], trial[2], goal))

    def _prefiltered(
        self, source: Source, budget: int, mode: str
    ) -> tuple[Encoded, tuple[str, ...]]:
        options, ratio = self.options, self._in_better_layout(source, budget)[1]
        encoder_for = partial(self._encoder, ratio=ratio, metadata=source.metadata)
        search = ScaleSearch(source.pixels, mode, encoder_for, budget, k0=options.k0 or 1.0)
        scale = "t1" if options.scale is None else options.scale
        named = {"t1": search.t1, "t2": search.t2}.get(scale)
        trial = named() if named else search.at(float(scale))
        return trial.encoded, tuple(f"{x:.3f}" for x in (trial.t, search.q0, trial.q_p, trial.q_pp))

    def _encoder(self, pixels: Tensor, ratio: Ratio, metadata: Metadata) -> Encoder:
        options = self.options
        kind: Callable[..., Encoder]
        if options.loss_name == "ssimulacra2" and options.optimize:
            kind = partial(AdaptiveEncoder, fit_tables=options.table_name == "learned")
        else:
            kind = partial(Encoder, loss=options.loss_name, optimize=options.optimize)
        return kind(pixels, self.tables, ratio, progressive=options.progressive, metadata=metadata)

    def _scores(self, result: Coded | Tensor, pixels: Tensor) -> list[str]:
        decoded = decode_in_tiles(result) if isinstance(result, Coded) else result
        return [f"{score_of(decoded, pixels, m):.{_COLUMNS[m][1]}f}" for m in self.metrics]


def _at_most(encoder: Encoder, size: int) -> Encoded | None:
    try:
        return encoder.within(size)
    except InputError:
        return None


def _noting(kept: Kept, notes: list[str]) -> Kept:
    if kept.copy:
        notes.clear()  # They tell what a new file would lack.
    how = "copied as it is" if kept.copy else "only packed anew, without loss"
    notes.append(f"is a JPEG that is small enough already, so it is {how}")
    return kept


def _layout_name(coded: Coded) -> str:
    names = {ratio: ":".join(name) for name, ratio in SUBSAMPLINGS.items()}
    return names.get(coded.ratios[1], "other") if len(coded.ratios) > 1 else "gray"
