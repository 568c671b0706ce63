"""The damages that a run's options ask for, and which options apply to them."""

from collections.abc import Mapping, Sequence

from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.core.errors import UsageError
from torchdeblock.data.damage import DamageCondition, Synthetic, by_codec, by_tables, described
from torchdeblock.data.pairs import Pairs
from torchdeblock.jobs import run_options
from torchdeblock.jobs.options import Scope
from torchdeblock.jobs.run_options import MIXED_DAMAGE, RunOptions


def damages_of(
    options: RunOptions, subsampling: str, tables: Mapping[str, Sequence[float]]
) -> list[DamageCondition]:
    """Each damage once. ``tables`` are the values for :func:`by_tables`, which clips ignore."""
    chroma_ratio(subsampling)
    damages = described(options.given("damage"), subsampling, options.level)
    if options.for_clips:
        damages[:0] = by_codec(options.codec, options.qp) if options.codec else []
        if not all(damage.codec for damage in damages) or "data" in options.objects:
            raise UsageError(MIXED_DAMAGE)
    else:
        damages[:0] = (d for kind in tables for d in by_tables(kind, tables[kind], subsampling))
        if options.damaged or "damaged" in options.objects:
            damages.append(Pairs(options.given("data"), options.given("damaged")))
    return list({damage.label: damage for damage in damages}.values())


def scopes_of(damages: Sequence[DamageCondition]) -> dict[Scope, bool]:
    """For ``note_idle``. A run with no damages codes JPEGs of its own at a given rate."""
    clips = any(damage.codec for damage in damages)
    return {
        run_options.DAMAGED: bool(damages),
        run_options.CLIPS: clips,
        run_options.PICTURES: not clips,
        run_options.MADE_DAMAGE: all(isinstance(damage, Synthetic) for damage in damages),
        run_options.JPEG: not damages or any(damage.codes_jpeg for damage in damages),
        run_options.TABLES: any(d.codes_jpeg and d.tables is not None for d in damages),
        run_options.QUALITIES: sum(damage.axis == "quality" for damage in damages) > 1,
    }
