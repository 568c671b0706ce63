"""``LearnedDeblock``, which hands each plane to the luma or the chroma network."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdeblock.codec.dct import BLOCK
from torchdeblock.codec.sampling import FULL
from torchdeblock.core.compat import PreparesLoading
from torchdeblock.core.errors import UsageError
from torchdeblock.core.lifetime import load_weights, trainable_later
from torchdeblock.core.migrations import match_learned_options
from torchdeblock.filters.learned.bands import band_margin, without_bands
from torchdeblock.filters.learned.chroma import ChromaNetwork
from torchdeblock.filters.learned.fringes import without_fringes
from torchdeblock.filters.learned.gamut import hold_at_gamut
from torchdeblock.filters.learned.layers import checked_levels
from torchdeblock.filters.learned.luma import LumaNetwork
from torchdeblock.io.preset_file import read_preset, shipped_presets
from torchdeblock.layer.filter import Filter, check_choice, check_whole
from torchdeblock.layer.plane import Plane

Design = Mapping[str, Any]


class LearnedDeblock(Filter, PreparesLoading):
    """A network that restores a JPEG within its quantization intervals, for any table.

    Each stage corrects the pixels with convolutions, then places every DCT coefficient inside its
    interval, so the result holds nothing that the file contradicts. Restored luma guides the
    restoration and upsampling of chroma. Under ``torch.autocast`` the convolutions run in half
    precision and the transforms do not.

    A network has no handcrafted values: with no arguments this is the shipped preset ``fast``.

    Args:
        luma: with ``chroma``, the design of an untrained network instead:
            ``{"stages": n, "levels": [[width, blocks down, blocks up, kernel size], ...]}``.
        chroma: the same for the chroma network.
        views: 2 also restores luma upside down and takes the mean, in twice the time.
        deband: also turn the wide bands of slow gradients, such as skies, into smooth ramps. The
            shipped presets do.
        defringe: keep subsampled chroma from passing to the opposite colour, as on thin white lines
            over blue. The shipped presets do.
    """

    reads_table = True
    debanding: Tensor | None

    def __init__(
        self,
        *,
        luma: Design | None = None,
        chroma: Design | None = None,
        views: int = 1,
        deband: bool | None = None,
        defringe: bool | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        check_whole("views", views, 1, 2)
        check_choice("deband", deband, (None, False, True))
        check_choice("defringe", defringe, (None, False, True))
        self.views = views
        weights = None
        if luma is None and chroma is None:
            fast = read_preset(shipped_presets("learned")["fast"])
            luma, chroma, weights = fast.options["luma"], fast.options["chroma"], fast.weights
            deband = fast.options["deband"] if deband is None else deband
            defringe = fast.options["defringe"] if defringe is None else defringe
            if "fade" not in options and "fade" in fast.options:
                self.fade = fast.options["fade"]
        self.options |= {"luma": luma, "chroma": chroma, "views": views}
        self.luma = LumaNetwork(*_checked("luma", luma, most_levels=3))
        self.chroma = ChromaNetwork(*_checked("chroma", chroma, most_levels=2))
        self.deband, self.defringe = bool(deband), bool(defringe)
        self.options["defringe"] = self.defringe
        if weights is not None:
            load_weights(self, weights)

    @property
    def deband(self) -> bool:
        """Whether bands are smoothed. A state dict tells by holding the key ``debanding``."""
        return self.debanding is not None

    @deband.setter
    def deband(self, wanted: bool) -> None:
        # A float, because an average of models takes the mean of every buffer.
        with trainable_later():
            mark = torch.ones((), device=self._device()) if wanted else None
        self.register_buffer("debanding", mark)
        self.options |= {"deband": wanted}

    def before_loading(self, state: dict[str, Any], prefix: str) -> None:
        match_learned_options(self, state, prefix)
        if (key := f"{prefix}debanding") in state and not state[key].is_floating_point():
            state[key] = state[key].float()  # With assign=True, a stored boolean would stay one.

    @property
    def reach(self) -> int:
        return self.luma.reach + self.chroma.reach

    def margin(self, ratio: int) -> int:
        # The chroma network's reach is in pixels already, but for its projections.
        networks = self.reach + BLOCK * ((ratio - 1) * len(self.chroma.stages) + ratio)
        return max(networks, band_margin(ratio)) if self.deband else networks

    def filter_plane(self, plane: Plane) -> Tensor:
        change, indices = plane.pixels - plane.decoded, plane.indices()
        restored = self.luma(change, indices, plane.steps)
        if self.views == 2:
            # Intervals are convex, so the mean of two results stays inside them.
            turned = self.luma(change.flip(-2, -1), _upside_down(indices), plane.steps)
            restored = (restored + turned.flip(-2, -1)) / 2
        return restored + plane.middle

    def filter_planes(self, planes: Sequence[Plane]) -> list[Plane]:
        # Recovering the indices from pixels is costly, so it is done once for all that follows.
        planes = [replace(plane, stored_indices=plane.indices()) for plane in planes]
        restored = [
            plane if plane.chroma else replace(plane, pixels=self.filter_plane(plane))
            for plane in planes
        ]
        in_colour = any(plane.chroma for plane in planes)
        if in_colour:
            restored[1:3] = self.chroma(restored[0], restored[1:3])
        subsampled = any(plane.ratio != FULL for plane in planes)
        if in_colour and subsampled and self.defringe:
            restored[1:3] = without_fringes(restored[1], restored[2])
        if self.deband:
            restored = without_bands(restored)
        if in_colour and not subsampled:
            restored[:3] = hold_at_gamut(restored[:3])
        return restored


def _upside_down(indices: Tensor) -> Tensor:
    """The indices of a plane turned by 180°: a mirror negates the odd frequencies."""
    signs = 1 - 2 * (torch.arange(BLOCK, device=indices.device) % 2)
    return indices.flip(-4, -3) * (signs[:, None] * signs)


def _checked(name: str, design: Design | None, most_levels: int) -> tuple[int, list[list[int]]]:
    if not isinstance(design, Mapping) or not {"stages", "levels"} <= design.keys():
        raise UsageError(
            f"the option {name!r} must be like {{'stages': 1, 'levels': [[32, 1, 1, 3]]}}"
        )
    check_whole(f"{name}'s stages", design["stages"], 1, 16)
    return design["stages"], checked_levels(name, design["levels"], 1, most_levels)
