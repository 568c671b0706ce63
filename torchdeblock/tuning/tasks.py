"""Which task a config asks for."""

import logging

from torchdeblock.codec.sampling import chroma_ratio
from torchdeblock.compressing import tables
from torchdeblock.core.errors import UsageError
from torchdeblock.data.conditions import damages_of
from torchdeblock.data.damage import DamageCondition
from torchdeblock.filters.temporal import TemporalDeblock
from torchdeblock.layer.filter import Filter
from torchdeblock.tuning.config import TuneConfig
from torchdeblock.tuning.criterion import Criterion
from torchdeblock.tuning.encoder import encoder_task
from torchdeblock.tuning.no_originals import task_without_originals
from torchdeblock.tuning.pictures import picture_task
from torchdeblock.tuning.task import Subject, Task, freeze
from torchdeblock.video.loop import radius_of

logger = logging.getLogger(__name__)


def make_task(config: TuneConfig) -> Task:
    """Check the names and values first, so that a mistake is reported before any data are read."""
    learns_tables = config.filter == tables.NAME
    if learns_tables + config.before_jpeg + config.for_clips > 1:
        raise UsageError("choose one of --filter jpeg, --before-jpeg and a video codec")
    if config.post_filter and not learns_tables:
        raise UsageError("--post-filter goes with --filter jpeg; chain filters with + instead")
    for subsampling in config.subsampling:
        chroma_ratio(subsampling)
    subject = Subject(config)
    criterion = Criterion(config.given("loss"), subject.device)
    if learns_tables or config.before_jpeg:
        return encoder_task(config, criterion)
    if config.without_originals:
        return task_without_originals(subject, criterion)
    damages = damages_of(config, config.subsampling[0], {"jpeg": config.quality})
    if not damages:
        raise UsageError("--quality or --damage needs at least one value")
    return (_video_task if config.for_clips else picture_task)(subject, criterion, damages)


def _video_task(subject: Subject, criterion: Criterion, damages: list[DamageCondition]) -> Task:
    """The model tells whether it takes neighbouring frames, and which of its parts can learn."""
    from torchdeblock.tuning import damage_estimator, temporal, video  # PyAV is optional.

    model = subject.specimen()
    if not isinstance(model, Filter):
        raise UsageError(
            f"{type(model).__name__} is not a td.Filter, so it cannot follow a codec's QP; "
            "derive it from one, or tune it on a damage for pictures"
        )
    if not isinstance(model, TemporalDeblock):
        if radius_of(model):
            logger.warning(
                "note: a chain is fitted on single frames, though this one reads their neighbours "
                "too; tune its filters one by one to fit for that"
            )
        return video.single_frames_task(subject, criterion, damages)
    freeze(model, subject.config.freeze)
    if any(parameter.requires_grad for parameter in model.network.parameters()):
        return temporal.network_task(subject, criterion, damages)
    return damage_estimator.estimator_task(subject, criterion, damages)
