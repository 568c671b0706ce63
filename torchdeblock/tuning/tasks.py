"""Which task a config asks for."""

from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.compressing import tables
from torchdeblock.core.errors import UsageError
from torchdeblock.data.damage import Damage, by_codec, by_tables, described
from torchdeblock.data.pairs import Pairs
from torchdeblock.filters.temporal import TemporalDeblock
from torchdeblock.presets.registry import filter_class
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.encoder import encoder_task
from torchdeblock.tuning.pictures import picture_task
from torchdeblock.tuning.settings import is_for_clips
from torchdeblock.tuning.task import Subject, Task, freeze


def make_task(config: TuneConfig) -> Task:
    """Check the names and values first, so that a mistake is reported before any data are read."""
    learns_tables, for_clips = config.filter == tables.NAME, is_for_clips(config)
    if learns_tables + config.before_jpeg + for_clips > 1:
        raise UsageError("choose one of --filter jpeg, --before-jpeg and a video codec")
    if config.post_filter and not learns_tables:
        raise UsageError("--post-filter goes with --filter jpeg; chain filters with + instead")
    names = (config.post_filter or "") if learns_tables else config.filter
    for name in () if "filter" in config.objects else filter(None, names.split("+")):
        filter_class(name)
    for subsampling in config.subsampling:
        chroma_ratio(subsampling)
    subject = Subject(config)
    criterion = Criterion(config.given("loss"), subject.device)
    if learns_tables or config.before_jpeg:
        return encoder_task(config, criterion)
    damages = described(config.given("damage"), config.subsampling[0])
    if not for_clips:
        return picture_task(subject, criterion, _picture_damages(config, damages))
    damages = [*(by_codec(config.codec, config.qp) if config.codec else ()), *damages]
    if not all(damage.codec for damage in damages) or "data" in config.objects:
        raise UsageError("a video codec needs files as its data, and no damage for pictures")
    return _video_task(subject, criterion, damages)


def _video_task(subject: Subject, criterion: Criterion, damages: list[Damage]) -> Task:
    """The model tells whether it takes neighbouring frames, and which of its parts can learn."""
    from torchdeblock.tuning import damage_estimator, temporal, video  # PyAV is optional.

    model = subject.specimen()
    if not isinstance(model, TemporalDeblock):
        return video.single_frames_task(subject, criterion, damages)
    freeze(model, subject.config.freeze)
    if any(parameter.requires_grad for parameter in model.network.parameters()):
        return temporal.network_task(subject, criterion, damages)
    return damage_estimator.estimator_task(subject, criterion, damages)


def _picture_damages(config: TuneConfig, listed: list[Damage]) -> list[Damage]:
    damages = [*by_tables("jpeg", config.quality, config.subsampling[0]), *listed]
    if "damaged" in config.objects or config.damaged:
        damages.append(Pairs(config.given("data"), config.given("damaged")))
    if not damages:
        raise UsageError("--quality or --damage needs at least one value")
    return list({damage.label: damage for damage in damages}.values())
