"""Several filters run as one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from torchdeblock.core.errors import UsageError
from torchdeblock.core.value_range import ValueRange
from torchdeblock.layer import fading
from torchdeblock.layer.filter import Filter, Statistics
from torchdeblock.layer.plane import Plane


class Chain(Filter):
    """Run filters one after another on the same planes, so that each sees the file's tables.

    The chain's own ``quality``, ``tables`` and ``strength`` apply, and not its members'. Each
    member keeps its ``fade``. Without a ``value_range`` of its own it takes the members'.
    ``create("wiener+bilateral")`` makes one by name.
    """

    def __init__(self, *members: Filter, **options: Any) -> None:
        super().__init__(**options)
        if len(members) < 2 or any(isinstance(member, Chain) for member in members):
            raise UsageError("a chain takes two or more filters that are not chains themselves")
        for member in members:
            if not isinstance(member, Filter):
                raise UsageError(
                    f"{type(member).__name__} is not a td.Filter, so it cannot share a chain's "
                    "planes; join the modules with nn.Sequential"
                )
        self.options.pop("members", None)
        self.filters = nn.ModuleList(members)
        self.needs_blocks = any(member.needs_blocks for member in members)
        self.dims = max(member.dims for member in members)

    @property
    def members(self) -> list[Filter]:
        return [member for member in self.filters if isinstance(member, Filter)]

    def _range_in_use(self) -> ValueRange | None:
        ranges = {member.value_range for member in self.members} - {None}
        if self._value_range is None and len(ranges) > 1:
            raise UsageError(
                "the filters of this chain have different value ranges; give the chain the "
                "value_range of its input"
            )
        return self._value_range or next(iter(ranges), None)

    @property
    def needs_table(self) -> bool:
        return self.projection is not None or any(member.needs_table for member in self.members)

    @property
    def takes_any_channels(self) -> bool:
        return not self.needs_table and all(member.takes_any_channels for member in self.members)

    def margin(self, ratio: int) -> int:
        return sum(member.margin(ratio) for member in self.members)

    @property
    def surveys(self) -> bool:
        return any(member.surveys for member in self.members)

    def survey(self, plane: Plane) -> Statistics:
        return {key: value for m in self.members for key, value in m.survey(plane).items()}

    def filter_planes(self, planes: Sequence[Plane]) -> list[Plane]:
        surveys = [plane.statistics for plane in planes]
        for member in self.members:
            planes = member.restore(planes, surveys)
        return list(planes)

    def _faded(self, before: Plane, after: Plane) -> Plane:
        plane = super()._faded(before, after)
        members = fading.largest([fading.weight_of(before, m.fade) for m in self.members])
        if members is None:
            return plane
        return replace(plane, share=members if plane.share is None else members * plane.share)

    def __repr__(self) -> str:
        shown = self.shown_options()
        parts = [*map(repr, self.members), *(f"{key}={value!r}" for key, value in shown.items())]
        return f"Chain({', '.join(parts)})"
