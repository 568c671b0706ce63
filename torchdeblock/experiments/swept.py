"""The filter that a sweep varies."""

import contextlib
import copy
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchdeblock.core.constructors import option_names
from torchdeblock.core.errors import UsageError, unknown
from torchdeblock.experiments.config import SweepConfig
from torchdeblock.experiments.variants import GIVEN, short_name
from torchdeblock.io.preset_file import shipped_presets
from torchdeblock.layer.filter import Filter
from torchdeblock.layer.setting import PLANES
from torchdeblock.layer.values import plain_parameters, settings_of
from torchdeblock.presets.registry import is_shipped
from torchdeblock.presets.store import HANDCRAFTED, create, from_preset, to_preset
from torchdeblock.reports.charts import TUNED

logger = logging.getLogger(__name__)


class Swept:
    """A filter by name or as a module, with any values for its parameters and options.

    A name is a setting, one plane of it as in ``sigma_range/luma``, a plain parameter, or an
    argument of the constructor.
    """

    def __init__(self, config: SweepConfig) -> None:
        self.config, self.given = config, config.given("filter")
        self.name = self.given if isinstance(self.given, str) else short_name(self.given)
        self.is_module = isinstance(self.given, nn.Module)
        self.base = self._made({})
        self.settings, self.parameters = settings_of(self.base), plain_parameters(self.base)
        self._options = option_names(type(self.base))

    def check(self, axes: Mapping[str, Sequence[Any]]) -> None:
        """Refuse a wrong name or value before any work."""
        planes = [f"{name}/{plane}" for name in self.settings for plane in PLANES]
        known = dict.fromkeys([*self.settings, *planes, *self.parameters, *self._options])
        for name, values in axes.items():
            if name not in known and not (isinstance(self.base, Filter) and name in dir(Filter)):
                raise unknown(f"parameter of {self.name}", name, known or ["none"])
            setting = self.settings.get(name.partition("/")[0])
            if name in planes and name.partition("/")[0] in axes:
                raise UsageError(f"{name} is swept twice, also for both planes; drop one")
            for value in values:
                self.at({name: value}, [32.0])
            if setting is not None and name in planes:
                low, high = setting.limits
                if not all(low <= x <= high for x in torch.tensor(values).flatten()):
                    logger.warning("note: %s acts only from %g to %g", name, low, high)

    @torch.no_grad()
    def at(self, values: Mapping[str, Any], steps: Sequence[float]) -> nn.Module:
        """The filter with these values. One plane's value holds where its Q_av is in ``steps``."""
        # Our constructors size a filter by a value, as diffusion does its steps by t.
        rebuilds = is_shipped(type(self.base)) or not self.is_module
        options = {
            name: value
            for name, value in values.items()
            if "/" not in name and name not in self.parameters
            if name not in self.settings or (rebuilds and name in self._options)
        }
        model = self._made(options)
        settings = settings_of(model)
        for key, value in values.items():
            name, _, plane = key.partition("/")
            if plane:
                chroma = plane == "chroma"
                settings[name].move_to(value, steps[-1 if chroma else 0], chroma)
            elif name in settings and not (name in options and settings[name].explicit):
                settings[name].fix(value)
            elif name in self.parameters:
                _fill(model.get_parameter(name), name, value)
        return model.eval()

    def references(self) -> dict[str, nn.Module]:
        """What the grid is compared with: the handcrafted values, and the preset that was given.

        The shipped preset stands in where the handcrafted values are all that was given.
        """
        if self.is_module:
            return {GIVEN: self.base}
        preset, options = self.config.preset, self.config.filter_options()
        shipped = [shipped_presets(name) for name in self.name.split("+")]
        models = {}
        if preset == HANDCRAFTED or all(TUNED in own or not own for own in shipped):
            with contextlib.suppress(UsageError):  # Its constructor may need a preset's options.
                models[HANDCRAFTED] = create(self.given, HANDCRAFTED, **options).eval()
        if preset != HANDCRAFTED and (preset != TUNED or any(shipped)):
            models[TUNED] = self.base
        elif any(shipped):
            models[f"{TUNED} (shipped)"] = create(self.given, TUNED, **options).eval()
        return models

    def value(self, model: nn.Module, key: str, steps: Sequence[float]) -> Any:
        """What a module has for a swept name. Without a plane, a setting gives luma's value."""
        name, _, plane = key.partition("/")
        if (setting := settings_of(model).get(name)) is not None:
            chroma = plane == "chroma"
            step = setting.bend.new_tensor(steps[-1 if chroma else 0])
            return setting.at(step, chroma).mean().item()
        found = plain_parameters(model).get(name, getattr(model, name, None))
        if isinstance(found, Tensor):
            return found.float().mean().item()
        plain = isinstance(found, bool | int | float | str)
        return found if plain else getattr(model, "options", {}).get(name)

    def unit(self, key: str) -> str:
        return getattr(self.settings.get(key.partition("/")[0]), "unit", "")

    def _made(self, options: dict[str, Any]) -> nn.Module:
        if not self.is_module:
            return create(self.given, self.config.preset, **self.config.filter_options() | options)
        if not options:
            return copy.deepcopy(self.given).eval()
        # A preset leaves out what describes the input.
        names = ("quality", "tables", "subsampling", "value_range")
        own = {name: getattr(self.given, name) for name in names if isinstance(self.given, Filter)}
        if own.get("quality") is not None:
            del own["tables"]
        own = {name: value for name, value in own.items() if value is not None}
        return from_preset(to_preset(self.given), Path(self.name), **own | options)


def _fill(parameter: Tensor, name: str, value: Any) -> None:
    try:
        parameter.copy_(torch.as_tensor(value))
    except (TypeError, ValueError, RuntimeError):
        shape = tuple(parameter.shape)
        raise UsageError(f"{name} takes a number or an array {shape}, got {value!r}") from None
